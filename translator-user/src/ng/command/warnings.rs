//! What a script should know about a command that has succeeded.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use super::request::Request;
use crate::ng::bencode::Value;

/// Most warnings in one reply, and most that are ever logged.
const MAX_IN_REPLY: usize = 4;
const MAX_LOGGED: usize = 64;

/// Kamailio does not show a reply's `warning`, so each is also logged once.
#[derive(Default)]
pub struct Warnings {
    logged: HashSet<String>,
}

impl Warnings {
    /// The reply's `warning`, if there is any. `of_description` is what editing the SDP has given.
    pub fn about(
        &mut self,
        request: &Request,
        networks: &HashMap<IpAddr, String>,
        of_description: Option<&str>,
    ) -> Option<Value> {
        let unnamed = request
            .direction
            .iter()
            .flatten()
            .filter(|name| !networks.values().any(|known| known == *name));
        let of_networks = unnamed
            .map(|name| format!("no --network is named {name:?}, so any address serves for it"));
        let of_flags =
            request.unknown.iter().map(|flag| format!("the unknown flag {flag:?} has no effect"));
        let all = of_description.map(str::to_owned).into_iter().chain(of_flags).chain(of_networks);
        let warnings: Vec<String> = all.take(MAX_IN_REPLY).collect();
        for warning in &warnings {
            if self.logged.len() < MAX_LOGGED && self.logged.insert(warning.clone()) {
                tracing::warn!(call_id = request.call_id, "ng: {warning}");
            }
        }
        (!warnings.is_empty()).then(|| warnings.join("; ").as_str().into())
    }
}
