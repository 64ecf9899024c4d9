//! A registrar (RFC 3261 section 10), with Path (RFC 3327).

mod q_value;
mod registration;
mod third_party;
mod update;

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    net::IpAddr,
};

use crate::{
    flow::Flow,
    message::{HeaderName, Request, Response, Status},
    syntax::{Identity, Uri},
    time::{Time, Timers},
    transaction::Inbound,
};

pub use q_value::QValue;
pub use registration::{DEVICE_PARAMETER, MAX_CONTACTS, MAX_EXPIRY, Registration, Relocation};
pub use third_party::is_third_party;

/// Most registered user names.
pub const MAX_USERS: usize = 1_000_000;

/// Keeps the contacts of users, and lets them expire.
#[derive(Default)]
pub struct Registrar {
    /// By user name, oldest first.
    users: HashMap<String, Vec<Registration>>,
    expiries: Timers<String>,
    /// `None` unless a journal is kept.
    changed: Option<Vec<(String, Change)>>,
    touched: Option<BTreeSet<String>>,
}

/// Why a user's registrations have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A contact was added, refreshed, moved or removed.
    Registered,
    /// A contact was not refreshed in time.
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

    /// Each user name with its registrations, oldest first.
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

    /// Every registration, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Registration> {
        self.users.values().flatten()
    }

    /// When the next registration expires.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.expiries.next()
    }

    /// Removes the registrations that have expired by `now`.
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
