//! A registrar (RFC 3261 section 10), with Path (RFC 3327).

mod q_value;
mod third_party;
mod update;

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    time::Duration,
};

pub use q_value::QValue;
use serde::{Deserialize, Serialize};
pub use third_party::is_third_party;

use crate::{
    flow::{Flow, Nat, Peer},
    message::{HeaderName, Request, Response, Status},
    syntax::{Identity, NameAddr, Uri, unescape},
    time::{Time, Timers},
    transaction::Inbound,
};

/// Most contacts under one user name. A further one displaces the oldest.
pub const MAX_CONTACTS: usize = 16;
/// Most registered user names.
pub const MAX_USERS: usize = 1_000_000;
/// The Contact parameter with which a device names itself.
pub const DEVICE_PARAMETER: &str = "trim-device";
/// Longest registration, and the one given when none is asked for.
pub const MAX_EXPIRY: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    pub identity: Identity,
    pub contact: NameAddr,
    pub path: Vec<NameAddr>,
    /// The flow that the REGISTER came by.
    pub flow: Flow,
    /// Whether that flow leads to the contact itself.
    pub is_direct: bool,
    pub nat: Option<Nat>,
    /// The core that holds the registration, and has only told us of it.
    pub core: Option<Uri>,
    /// The way from that core to the device.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path_from_core: Vec<NameAddr>,
    pub expires: Time,
    call_id: String,
    pub cseq: u32,
}

impl Registration {
    /// The flow that requests for this contact take; `None` when we cannot speak to its next hop.
    pub fn route(&self) -> Option<Flow> {
        if self.is_direct {
            return Some(self.flow.clone());
        }
        Some(Flow {
            local: self.flow.local,
            peer: Peer::of(&self.path.first().unwrap_or(&self.contact).uri)?,
        })
    }

    /// The contact's `q` parameter.
    pub fn q(&self) -> QValue {
        self.contact.params.get("q").and_then(|q| q.parse().ok()).unwrap_or(QValue::HIGHEST)
    }

    /// Such as `urn:uuid:…`.
    pub fn instance(&self) -> Option<&str> {
        Some(self.contact.params.get("+sip.instance")?.trim_matches(['"', '<', '>']))
    }

    /// The name that the device gives itself, or else its instance, or else its contact's address.
    pub fn device(&self) -> String {
        let named = self
            .contact
            .params
            .get(DEVICE_PARAMETER)
            .map(|name| name.trim_matches('"'))
            .or(self.instance());
        let address =
            || Peer::of(&self.contact.uri).map(|peer| format!("{}:{}", peer.host, peer.port));
        named.map(str::to_owned).or_else(address).unwrap_or_else(|| self.contact.uri.to_string())
    }

    /// Whether the `gr` parameter of a GRUU (RFC 5627) means this device.
    pub fn has_name(&self, name: &str) -> bool {
        let name = unescape(name);
        self.device() == name
            || self.instance().is_some_and(|instance| instance.eq_ignore_ascii_case(&name))
    }

    /// Whether `contact` leads to the same address and port as this one's.
    pub fn is_at(&self, contact: &Uri) -> bool {
        let place = |uri: &Uri| Peer::of(uri).map(|peer| (peer.host, peer.port));
        place(contact).is_some() && place(contact) == place(&self.contact.uri)
    }

    /// A device keeps its instance when its address changes (RFC 5626).
    fn is_same_device(&self, contact: &NameAddr) -> bool {
        let instance = contact.params.get("+sip.instance");
        instance.is_some() && instance == self.contact.params.get("+sip.instance")
            || contact.uri.is_equivalent(&self.contact.uri)
    }
}

/// A device registered again over another flow.
#[derive(Debug, PartialEq, Eq)]
pub struct Relocation {
    pub from: Flow,
    pub to: Flow,
    pub nat: Option<Nat>,
}

#[derive(Default)]
pub struct Registrar {
    /// By user name, oldest first.
    users: HashMap<String, Vec<Registration>>,
    expiries: Timers<String>,
    /// `None` unless a journal is kept.
    changed: Option<Vec<(String, Change)>>,
    touched: Option<BTreeSet<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Registered,
    Expired,
}

impl Registrar {
    /// From now on, [`Self::take_changes`] must be called after every input.
    pub fn keep_journal(&mut self) {
        self.changed.get_or_insert_default();
    }

    /// Passes on each user name that has changed, with all that is now registered under it.
    pub fn take_changes(&mut self, mut take: impl FnMut(&str, Option<&Vec<Registration>>, Change)) {
        for (user, change) in self.changed.iter_mut().flat_map(|changed| changed.drain(..)) {
            take(&user, self.users.get(&user), change);
        }
    }

    /// The user names that may have changed since this was last called. The first call starts the
    /// watch.
    pub fn take_touched(&mut self) -> BTreeSet<String> {
        std::mem::take(self.touched.get_or_insert_with(|| self.users.keys().cloned().collect()))
    }

    /// Replaces what is registered under a user name. It does not count as a change.
    pub fn restore(&mut self, user: String, entries: Vec<Registration>) {
        self.touched.iter_mut().for_each(|touched| _ = touched.insert(user.clone()));
        self.expiries.set(user.clone(), entries.iter().map(|entry| entry.expires).min());
        if entries.is_empty() {
            self.users.remove(&user);
        } else {
            self.users.insert(user, entries);
        }
    }

    pub fn by_user(&self) -> impl Iterator<Item = (&String, &Vec<Registration>)> {
        self.users.iter()
    }

    /// Applies an authorized REGISTER for `identity`.
    pub fn register(
        &mut self,
        now: Time,
        identity: &Identity,
        request: &Inbound<Request>,
    ) -> (Response, Option<Relocation>) {
        let mut entries = self.users.get(&identity.user).cloned().unwrap_or_default();
        if entries.is_empty() && self.users.len() >= MAX_USERS {
            return (
                Response::refusal(Status::SERVICE_UNAVAILABLE, "too many registrations"),
                None,
            );
        }
        let relocation = match update::apply(&mut entries, now, identity, request) {
            Ok(relocation) => relocation,
            Err(refusal) => return (refusal, None),
        };
        let mut response = Response::new(Status::OK);
        for entry in
            entries.iter().filter(|entry| entry.identity == *identity && entry.expires > now)
        {
            // Rounded up, because 0 would say that the contact is gone.
            let left = (entry.expires - now).as_millis().div_ceil(1000).to_string();
            let mut contact = entry.contact.clone().with_param("expires", &left);
            if let Some(instance) =
                entry.instance().filter(|_| request.message.headers.supports("gruu"))
            {
                contact.params.set(
                    "pub-gruu",
                    &format!("\"{}\"", request.envelope.to.uri.of_device(instance)),
                );
            }
            response.headers.push(HeaderName::Contact, contact);
        }
        response.headers.extend(request.message.headers.named(HeaderName::Path).cloned());
        self.store(now, identity.user.clone(), entries, Change::Registered);
        (response, relocation)
    }

    /// Moves the device that registered from `from`, without a REGISTER.
    pub fn relocate(
        &mut self,
        now: Time,
        identity: &Identity,
        from: IpAddr,
        flow: &Flow,
        contact: &Uri,
    ) {
        let mut entries = self.users.get(&identity.user).cloned().unwrap_or_default();
        let is_there = |known: &&mut Registration| {
            known.identity == *identity
                && known.is_direct
                && known.flow.peer.host.ip() == Some(from)
        };
        if let Some(known) = entries.iter_mut().rfind(is_there) {
            known.flow = flow.clone();
            known.contact.uri = contact.clone();
            self.store(now, identity.user.clone(), entries, Change::Registered);
        }
    }

    /// The registrations under a user name in any domain, newest first.
    pub fn of_user(&self, user: &str) -> impl Iterator<Item = &Registration> {
        self.users.get(user).into_iter().flatten().rev()
    }

    /// As [`Self::of_user`], in the order that calls try them: by falling q, and newest first
    /// within one q.
    pub fn targets(&self, user: &str) -> Vec<&Registration> {
        let mut targets: Vec<_> = self.of_user(user).collect();
        targets.sort_by_key(|target| Reverse(target.q()));
        targets
    }

    /// Removes the registrations under a user name that `keep` refuses, and returns how many they
    /// were.
    pub fn retain(&mut self, user: &str, keep: impl Fn(&Registration) -> bool) -> usize {
        let removed = self.of_user(user).filter(|entry| !keep(entry)).count();
        if removed > 0 {
            let mut entries = self.users.remove(user).unwrap_or_default();
            entries.retain(keep);
            self.store(Time::ZERO, user.to_owned(), entries, Change::Registered);
        }
        removed
    }

    pub fn iter(&self) -> impl Iterator<Item = &Registration> {
        self.users.values().flatten()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.expiries.next()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(user) = self.expiries.pop_due(now) {
            let entries = self.users.remove(&user).unwrap_or_default();
            self.store(now, user, entries, Change::Expired);
        }
    }

    fn store(&mut self, now: Time, user: String, mut entries: Vec<Registration>, change: Change) {
        entries.retain(|entry| entry.expires > now);
        self.changed.iter_mut().for_each(|changed| changed.push((user.clone(), change)));
        self.restore(user, entries);
    }
}
