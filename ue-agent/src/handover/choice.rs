//! Which of the usable links to be on.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};
use sip_control::{
    flow::{Flow, Peer},
    media::Access,
    time::Time,
};

use crate::CommandError;

/// How long a link that failed is passed over.
const REST: Duration = Duration::from_secs(30);

/// A way to a proxy that exists now. An interface has one for each proxy address that it can reach.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub name: String,
    pub access: Access,
    /// Where the agent listens for SIP on it.
    pub sip: SocketAddr,
    pub proxy: Peer,
}

impl Link {
    pub(crate) fn flow(&self) -> Flow {
        Flow { local: self.sip, peer: self.proxy.clone() }
    }

    pub(super) fn no_answer(&self) -> CommandError {
        CommandError::NoAnswer { interface: self.name.clone(), proxy: self.proxy.to_string() }
    }
}

pub struct Choice {
    /// Both in order of preference.
    pub interfaces: Vec<String>,
    pub links: Vec<Link>,
    /// It overrides the order of preference.
    pub chosen: Option<String>,
    /// What `chosen` was before a choice that has not worked yet.
    chosen_before: Option<String>,
    resting: Vec<(Link, Time)>,
    has_been_up: bool,
}

impl Choice {
    pub fn new(interfaces: Vec<String>) -> Self {
        Self {
            interfaces,
            links: Vec::new(),
            chosen: None,
            chosen_before: None,
            resting: Vec::new(),
            has_been_up: false,
        }
    }

    pub fn rank(&self, interface: &str) -> Option<usize> {
        self.interfaces.iter().position(|known| known == interface)
    }

    pub fn can_use(&self, interface: &str) -> bool {
        self.links.iter().any(|link| link.name == interface)
    }

    /// Returns whether there is a new one among them.
    pub fn set_links(&mut self, links: Vec<Link>) -> bool {
        if links.is_empty() && !self.has_been_up {
            return false;
        }
        let best_new =
            links.iter().find(|link| !self.links.contains(link)).map(|link| self.rank(&link.name));
        // After a restart all links are new, and none is news.
        let has_been_up = std::mem::replace(&mut self.has_been_up, true);
        if has_been_up
            && best_new
                .zip(self.chosen.as_ref())
                .is_some_and(|(new, chosen)| new < self.rank(chosen))
        {
            self.chosen = None;
        }
        self.resting.retain(|(link, _)| links.contains(link));
        self.links = links;
        best_new.is_some()
    }

    pub fn choose(&mut self, interface: String) {
        if !self.has_rested_link(&interface) {
            self.resting.retain(|(link, _)| link.name != interface);
        }
        self.chosen_before = self.chosen.replace(interface);
    }

    /// The calls have arrived where the last choice sent them.
    pub fn confirm(&mut self) {
        self.chosen_before = None;
    }

    /// Returns whether the link's interface has another one to try.
    pub fn rest(&mut self, now: Time, link: &Link) -> bool {
        self.resting.retain(|(known, _)| known != link);
        self.resting.push((link.clone(), now + REST));
        let has_another = self.has_rested_link(&link.name);
        if !has_another {
            self.chosen = self.chosen_before.take().filter(|before| self.has_rested_link(before));
        }
        has_another
    }

    /// The other links that are worth a try.
    pub fn alternatives(&self, to: &Link) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(move |link| *link != to && !self.is_resting(link))
    }

    pub fn is_resting(&self, link: &Link) -> bool {
        self.rests_until(link).is_some()
    }

    fn rests_until(&self, link: &Link) -> Option<Time> {
        self.resting.iter().find(|(known, _)| known == link).map(|(_, until)| *until)
    }

    fn has_rested_link(&self, interface: &str) -> bool {
        self.links.iter().any(|link| link.name == interface && !self.is_resting(link))
    }

    /// The first link that is not resting, or else the one tried longest ago. On one interface,
    /// `current` stays.
    pub fn select(&self, current: Option<&Link>) -> Option<Link> {
        let order = |link: &&Link| {
            let is_chosen = Some(&link.name) == self.chosen.as_ref();
            (!is_chosen, self.rests_until(link), self.rank(&link.name), Some(*link) != current)
        };
        self.links.iter().min_by_key(order).cloned()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.resting.iter().map(|(_, until)| *until).min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.resting.retain(|(_, until)| *until > now);
    }
}
