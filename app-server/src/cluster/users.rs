//! Every AS has all registrations. Each change of a user has a version, and the highest wins, here
//! and in Redis.
//!
//! So an AS that finds Redis behind writes what it knows again, and undoes no later change by
//! another.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::Duration,
};

use sip_control::{
    registrar::{Change, MAX_USERS},
    time::Time,
};
use state_store::Record;

use super::message::Version;
use crate::server::Server;

/// Most users in one write.
const BATCH: usize = 1000;
/// As long as the longest registration, so that a removal outlasts what it removed.
pub const VERSION_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const PRUNING_INTERVAL: Duration = Duration::from_secs(3600);
/// Beyond this, those of users without a registration are forgotten.
const MAX_VERSIONS: usize = 2 * MAX_USERS;

/// What is registered under one user name.
pub struct Entry {
    pub user: String,
    /// `None` when nothing is.
    pub record: Option<Record>,
    pub version: Version,
}

pub struct Write {
    pub entry: Entry,
    /// Until its last contact expires.
    pub lifetime: Duration,
}

/// The version of each user here, and which users Redis has yet to get.
#[derive(Default)]
pub struct Users {
    versions: HashMap<String, Version>,
    prune_at: Time,
    /// Those that Redis may lack the latest of.
    unsaved: BTreeSet<String>,
    /// While all users are read from Redis: those whose state is settled.
    seen: Option<HashSet<String>>,
}

fn milliseconds(time: Time) -> Version {
    (time - Time::ZERO).as_millis() as Version
}

impl Users {
    fn version_of(&self, user: &str) -> Version {
        self.versions.get(user).copied().unwrap_or(0)
    }

    /// Gives a new version to each user that has registered here since the last call.
    pub fn note_changes(&mut self, now: Time, server: &mut Server) {
        // Each AS sees an expiry by itself.
        server.registrar_mut().take_changes(|user, _, cause| {
            if cause == Change::Registered {
                let version = milliseconds(now).max(self.version_of(user) + 1);
                self.versions.insert(user.to_owned(), version);
                self.unsaved.insert(user.to_owned());
            }
        });
        let is_full = self.versions.len() >= MAX_VERSIONS;
        if is_full || now >= self.prune_at {
            self.prune_at = now + PRUNING_INTERVAL;
            let oldest = milliseconds(now).saturating_sub(VERSION_LIFETIME.as_millis() as Version);
            let is_in_use = |user: &str| {
                self.unsaved.contains(user) || server.registrar().of_user(user).next().is_some()
            };
            self.versions.retain(|user, version| *version >= oldest && !is_full || is_in_use(user));
        }
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn take_batch(&mut self, now: Time, server: &Server) -> Vec<Write> {
        let users: Vec<String> =
            std::iter::from_fn(|| self.unsaved.pop_first()).take(BATCH).collect();
        let write = |user: String| {
            let mut contacts: Vec<_> = server.registrar().of_user(&user).collect();
            contacts.reverse();
            let lifetime =
                contacts.iter().map(|contact| contact.expires - now).max().unwrap_or_default();
            let record = (!contacts.is_empty()).then(|| Record::of(&contacts));
            Write { entry: Entry { version: self.version_of(&user), user, record }, lifetime }
        };
        users.into_iter().map(write).collect()
    }

    fn accept(&mut self, Entry { user, record, version }: Entry, server: &mut Server) {
        if let Err(error) = server.replace_user(&user, record.as_ref()) {
            tracing::error!(user, "cannot read a registration from Redis: {error}");
        }
        self.unsaved.remove(&user);
        if version > self.version_of(&user) {
            self.versions.insert(user, version);
        }
    }

    /// Takes a write that Redis has accepted from any AS, this one too.
    pub fn receive(&mut self, now: Time, entry: Entry, server: &mut Server) {
        self.note_changes(now, server);
        let is_current = match entry.version {
            0 => !self.unsaved.contains(&entry.user),
            version => version >= self.version_of(&entry.user),
        };
        if is_current {
            if let Some(seen) = &mut self.seen {
                seen.insert(entry.user.clone());
            }
            self.accept(entry, server);
        }
    }

    pub fn start_reading(&mut self) {
        self.seen = Some(HashSet::new());
    }

    /// Takes some of the users that Redis has, and notes those where it is behind.
    pub fn read(&mut self, now: Time, entries: Vec<Entry>, server: &mut Server) {
        self.note_changes(now, server);
        for entry in entries {
            if !self.seen.as_mut().is_some_and(|seen| seen.insert(entry.user.clone())) {
                continue;
            }
            if entry.version >= self.version_of(&entry.user) {
                self.accept(entry, server);
            } else {
                self.unsaved.insert(entry.user);
            }
        }
    }

    /// Deals with the users that Redis did not have. It has lost those with a version, so they are
    /// written again. One without was removed by an AS of the first release, unless Redis has lost
    /// all its data.
    pub fn finish_reading(&mut self, now: Time, has_lost_data: bool, server: &mut Server) {
        self.note_changes(now, server);
        let Some(seen) = self.seen.take() else { return };
        let ours = server.registrar().by_user().map(|(user, _)| user).chain(self.versions.keys());
        for user in ours.filter(|user| !seen.contains(*user)).cloned().collect::<BTreeSet<_>>() {
            if has_lost_data || self.version_of(&user) > 0 {
                self.unsaved.insert(user);
            } else {
                self.accept(Entry { user, record: None, version: 0 }, server);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        server::Config,
        testing::{OWN, PHONE, address, at_ms, local_user, register},
    };

    const NOW_MS: u64 = 5000;

    /// An AS at which alice has just registered, and that has written this to Redis.
    fn after_registration() -> (Users, Server) {
        let mut server = Server::new(Config::new(vec![address(OWN)]), [0; 32]);
        server.enter_cluster();
        server.registrar_mut().register(at_ms(NOW_MS), &local_user("alice"), &register(PHONE, ""));
        let mut users = Users::default();
        users.note_changes(at_ms(NOW_MS), &mut server);
        assert_eq!(users.take_batch(at_ms(NOW_MS), &server)[0].entry.version, NOW_MS);
        (users, server)
    }

    fn removal(version: Version) -> Entry {
        Entry { user: "alice".to_owned(), record: None, version }
    }

    #[test]
    fn only_a_later_change_by_another_server_replaces_ours() {
        let (mut users, mut server) = after_registration();
        users.receive(at_ms(NOW_MS), removal(NOW_MS - 1), &mut server);
        assert_eq!(server.registrar().iter().count(), 1);
        users.receive(at_ms(NOW_MS), removal(NOW_MS + 1), &mut server);
        assert_eq!(server.registrar().iter().count(), 0);
    }

    #[test]
    fn a_user_is_written_again_if_redis_is_behind_or_lacks_it() {
        for in_redis in [vec![removal(NOW_MS - 1)], Vec::new()] {
            let (mut users, mut server) = after_registration();
            users.start_reading();
            users.read(at_ms(NOW_MS), in_redis, &mut server);
            users.finish_reading(at_ms(NOW_MS), false, &mut server);
            let batch = users.take_batch(at_ms(NOW_MS), &server);
            assert!(batch[0].entry.record.is_some());
            assert_eq!(batch[0].entry.version, NOW_MS);
        }
    }
}
