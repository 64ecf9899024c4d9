//! Every AS has all registrations. Where two change one user at once, the order in Redis decides.

use std::collections::{BTreeSet, HashSet};

use sip_control::registrar::Change;
use state_store::Record;

use crate::Server;

/// Most users in one write.
const BATCH: usize = 1000;

#[derive(Default)]
pub struct Users {
    /// Changed here, and not yet sent.
    unsaved: BTreeSet<String>,
    /// Sent, and not yet heard back. What is heard of them before that is older.
    unechoed: HashSet<String>,
    /// While all users are read from Redis: those whose state is settled.
    seen: Option<HashSet<String>>,
}

fn restore(server: &mut Server, user: &str, record: Option<&Record>) {
    if let Err(error) = server.replace_user(user, record) {
        tracing::error!(user, "cannot read a registration from Redis: {error}");
    }
}

impl Users {
    pub fn note_changes(&mut self, server: &mut Server) {
        // Each AS sees an expiry by itself.
        server.registrar.take_changes(|user, _, cause| {
            if cause == Change::Registered {
                self.unsaved.insert(user.to_owned());
                self.seen.iter_mut().for_each(|seen| _ = seen.insert(user.to_owned()));
            }
        });
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn take_batch(&mut self, server: &Server) -> Vec<(String, Option<Record>)> {
        let entry = |user: String| {
            let mut entries: Vec<_> = server.registrar.of_user(&user).collect();
            entries.reverse();
            let record = (!entries.is_empty()).then(|| Record::of(&entries));
            self.unechoed.insert(user.clone());
            (user, record)
        };
        std::iter::from_fn(|| self.unsaved.pop_first()).take(BATCH).map(entry).collect()
    }

    pub fn hear(&mut self, user: String, record: Option<&Record>, is_echo: bool, server: &mut Server) {
        self.note_changes(server);
        if is_echo {
            self.unechoed.remove(&user);
        }
        if !self.unechoed.contains(&user) && !self.unsaved.contains(&user) {
            restore(server, &user, record);
        }
        self.seen.iter_mut().for_each(|seen| _ = seen.insert(user.clone()));
    }

    /// What was sent over the last connection may not have arrived.
    pub fn start_reading(&mut self) {
        self.unsaved.extend(self.unechoed.drain());
        self.seen = Some(self.unsaved.iter().cloned().collect());
    }

    pub fn read(&mut self, users: Vec<(String, Record)>, server: &mut Server) {
        self.note_changes(server);
        for (user, record) in users {
            if self.seen.as_mut().is_some_and(|seen| seen.insert(user.clone())) {
                restore(server, &user, Some(&record));
            }
        }
    }

    /// Users that Redis lacks have left meanwhile, unless it has lost its data.
    pub fn finish_reading(&mut self, has_lost_data: bool, server: &mut Server) {
        self.note_changes(server);
        let Some(seen) = self.seen.take() else { return };
        let ours = server.registrar.by_user().map(|(user, _)| user);
        let lacking: Vec<String> = ours.filter(|user| !seen.contains(*user)).cloned().collect();
        if has_lost_data {
            self.unsaved.extend(lacking);
        } else {
            lacking.iter().for_each(|user| restore(server, user, None));
        }
    }
}
