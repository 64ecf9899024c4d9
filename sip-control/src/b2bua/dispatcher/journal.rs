//! Which calls must be written to the store, and when.
//!
//! A call is stored before any of its messages leaves and before any of its bindings is freed.
//! [`Entry::can_wait`] names the few messages that need not wait, because a call that is restored
//! from before them gets to send them again.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{call_table::CallTable, owner::Owner};
use crate::{
    b2bua::{
        call::{Call, CallTransactions},
        session::{Action, State},
        types::CallKey,
    },
    message::HeaderName,
    time::{Time, earliest},
    transaction::{ClientId, Saved, ServerId, Transactions},
};

/// What can wait is written at the next multiple of this but one, so that many calls share a
/// commit.
const INTERVAL: Duration = Duration::from_millis(125);
/// The most calls that are written in one go although nothing waits for them.
const BATCH: usize = 1000;

/// A call with its open transactions, for a store. Serialize it, and deserialize a [`SavedCall`].
#[derive(Serialize)]
pub struct Snapshot<'a> {
    call: &'a Call,
    transactions: Saved<Owner>,
}

/// A call that has been read from a store, for [`B2bua::restore`](crate::b2bua::B2bua::restore).
#[derive(Deserialize)]
pub struct SavedCall {
    pub(super) call: Box<Call>,
    pub(super) transactions: Saved<Owner>,
}

/// How one call differs from what the store has of it.
#[derive(Default)]
struct Entry {
    is_stored: bool,
    is_changed: bool,
    /// It must be stored before the outputs of its last step leave.
    is_urgent: bool,
    /// After the last step.
    was_established: bool,
    /// The transactions that have sent something since it was last stored. A crash may come before
    /// their messages leave.
    clients: Vec<ClientId>,
    servers: Vec<ServerId>,
    /// The INVITEs whose 2xx the store has as passed on and not yet acknowledged.
    relayed_answers: Vec<ClientId>,
}

impl Entry {
    fn just_stored(call: &Call) -> Self {
        Self {
            is_stored: true,
            was_established: call.session().is_confirmed(),
            relayed_answers: call.session().acks().relayed().collect(),
            ..Self::default()
        }
    }

    /// Whether a call that is restored from before this action would come to take it again.
    fn can_wait(&self, call: &Call, action: &Action) -> bool {
        match action {
            Action::Confirm(_) => true,
            // We repeat our 2xx, and the caller repeats its ACK.
            Action::Acknowledge(id, ..) => self.relayed_answers.contains(id),
            // We repeat our request, and the far end repeats its response.
            Action::Respond(_, response, _) if !response.status.is_final() => {
                let is_reliable = response.headers.get(HeaderName::RSeq).is_some();
                response.body.is_empty() && !is_reliable && !call.is_forked()
            }
            Action::Respond(_, response, _) => {
                response.status.is_success()
                    && call.session().has_ended()
                    && !call.is_kept_without_session()
            }
            _ => false,
        }
    }

    fn note_sender(&mut self, action: &Action) {
        match action {
            Action::Request(id, ..)
            | Action::Acknowledge(id, ..)
            | Action::Cancel(id)
            | Action::CancelWith(id, _) => self.clients.push(*id),
            Action::Respond(id, ..) => self.servers.push(*id),
            _ => {}
        }
    }

    /// From here on the store is taken to have the call.
    fn snapshot<'a>(
        &mut self,
        call: &'a Call,
        transactions: &mut Transactions<Owner>,
    ) -> Snapshot<'a> {
        let earlier = std::mem::replace(self, Self::just_stored(call));
        let CallTransactions { mut clients, mut servers } = call.transactions();
        for id in earlier.clients {
            if !clients.contains(&id) {
                clients.push(id);
            }
        }
        servers.extend(earlier.servers);
        servers.sort_unstable();
        servers.dedup();
        Snapshot { call, transactions: transactions.save(&clients, &servers) }
    }
}

/// The changes that the store has not had yet.
#[derive(Default)]
pub struct Journal {
    /// Until then no change is noted.
    is_kept: bool,
    entries: HashMap<CallKey, Entry>,
    urgent: Vec<CallKey>,
    later: VecDeque<(Time, CallKey)>,
    /// They have ended with messages that a crash must not lose, so they are stored once more.
    finished: Vec<(Box<Call>, Entry)>,
    removed: Vec<CallKey>,
    removals_due: Option<Time>,
}

fn soon(now: Time) -> Time {
    (now + INTERVAL).rounded_up(INTERVAL)
}

impl Journal {
    pub fn keep(&mut self) {
        self.is_kept = true;
    }

    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.later.front().map(|(at, _)| *at), self.removals_due])
    }

    /// Whether [`Self::take_changes`] has more to give, now or later.
    pub fn has_changes(&self) -> bool {
        !self.urgent.is_empty() || !self.finished.is_empty() || self.poll_timeout().is_some()
    }

    /// A step of `call` has given `actions`. With `must_store`, it cannot wait whatever they are.
    pub fn note_step(&mut self, now: Time, call: &Call, actions: &[Action], must_store: bool) {
        if !self.is_kept {
            return;
        }
        let key = call.session().key();
        let entry = self.entries.entry(key).or_default();
        let has_news = !actions.iter().all(|action| entry.can_wait(call, action));
        actions.iter().for_each(|action| entry.note_sender(action));
        let is_established = call.session().is_confirmed();
        let was_established = std::mem::replace(&mut entry.was_established, is_established);
        let was_changed = std::mem::replace(&mut entry.is_changed, true);
        entry.is_urgent |= must_store || has_news || was_established && !is_established;
        if entry.is_urgent {
            self.urgent.push(key);
        } else if !was_changed {
            self.later.push_back((soon(now), key));
        }
    }

    /// The call has had its last step.
    pub fn note_removal(&mut self, now: Time, call: Box<Call>) {
        let key = call.session().key();
        let Some(entry) = self.entries.remove(&key).filter(|_| self.is_kept) else { return };
        // A request that we refuse by ourselves is refused again when it is repeated.
        let has_begun = entry.is_stored || !entry.clients.is_empty();
        if has_begun && entry.is_urgent {
            self.finished.push((call, entry));
        } else if entry.is_stored {
            self.remove(now, key);
        }
    }

    fn remove(&mut self, now: Time, key: CallKey) {
        self.removed.push(key);
        self.removals_due.get_or_insert(soon(now));
    }

    /// `call` comes from the store, with these `transactions`. Its first step need not be stored
    /// unless that is urgent, and [`Self::finish_restoring`] must follow it.
    pub fn begin_restoring(&mut self, call: &Call, transactions: CallTransactions) {
        let CallTransactions { clients, servers } = transactions;
        let entry = Entry { clients, servers, is_changed: true, ..Entry::just_stored(call) };
        self.entries.insert(call.session().key(), entry);
    }

    pub fn finish_restoring(&mut self, key: CallKey) {
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.is_changed = entry.is_urgent;
        }
    }

    /// Has every one of `calls` written again, for a store that may have lost some.
    pub fn note_all(&mut self, now: Time, calls: &CallTable) {
        if !self.is_kept {
            return;
        }
        self.later = calls.keys().map(|key| (now, key)).collect();
        for key in calls.keys() {
            self.entries.entry(key).or_default().is_changed = true;
        }
    }

    /// Passes on each call that is due to be stored, and `None` for one that has gone.
    pub fn take_changes(
        &mut self,
        now: Time,
        calls: &CallTable,
        transactions: &mut Transactions<Owner>,
        mut take: impl FnMut(CallKey, Option<&Snapshot<'_>>),
    ) {
        let due = std::iter::from_fn(|| self.later.pop_front_if(|(at, _)| *at <= now)).take(BATCH);
        let mut has_written = !self.finished.is_empty();
        for key in self.urgent.drain(..).chain(due.map(|(_, key)| key)) {
            let Some((call, entry)) = calls.get(key).zip(self.entries.get_mut(&key)) else {
                continue;
            };
            // Inputs that wait for the translator are not stored, and their senders still repeat
            // them.
            let is_whole = call.session().state() != State::New
                && (entry.is_urgent || !call.has_waiting_inputs());
            if std::mem::take(&mut entry.is_changed) && is_whole {
                has_written = true;
                take(key, Some(&entry.snapshot(call, transactions)));
            }
        }
        if self.removals_due.take_if(|at| has_written || *at <= now).is_some() {
            self.removed.drain(..).for_each(|key| take(key, None));
        }
        for (call, mut entry) in std::mem::take(&mut self.finished) {
            let key = call.session().key();
            take(key, Some(&entry.snapshot(&call, transactions)));
            self.remove(now, key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::{
            session::testing::Bench,
            testing::{at, client_id, server_id},
        },
        message::{Response, Status},
    };

    struct Store {
        journal: Journal,
        calls: CallTable,
        key: CallKey,
    }

    impl Store {
        fn new() -> Self {
            let session = Bench::new().established();
            let mut store = Self {
                journal: Journal::default(),
                calls: CallTable::default(),
                key: session.key(),
            };
            store.calls.insert(Box::new(Call::for_pull(session, client_id(2))));
            store.journal.keep();
            store
        }

        fn respond(&mut self, status: Status) {
            let action = Action::Respond(server_id(1), Response::new(status), String::new());
            self.journal.note_step(at(0), self.calls.get(self.key).unwrap(), &[action], false);
        }

        /// For each change, whether it is a call and not its removal.
        fn changes(&mut self, now: Time) -> Vec<bool> {
            let mut changes = Vec::new();
            let take = |_, call: Option<&Snapshot<'_>>| changes.push(call.is_some());
            self.journal.take_changes(now, &self.calls, &mut Transactions::default(), take);
            changes
        }
    }

    #[test]
    fn an_answer_is_stored_at_once_and_ringing_within_a_quarter_of_a_second() {
        let mut store = Store::new();
        store.respond(Status::RINGING);
        assert!(store.changes(at(0)).is_empty());
        assert_eq!(store.changes(at(0) + 2 * INTERVAL), [true]);
        store.respond(Status::OK);
        store.respond(Status::OK);
        assert_eq!(store.changes(at(0)), [true]);
        assert!(!store.journal.has_changes());
    }

    #[test]
    fn a_call_that_ends_with_a_message_is_stored_once_more_before_it_is_removed() {
        let mut store = Store::new();
        store.respond(Status::OK);
        store.changes(at(0));
        store.respond(Status::REQUEST_TERMINATED);
        store.journal.note_removal(at(0), store.calls.remove(store.key).unwrap());
        assert_eq!(store.changes(at(0)), [true]);
        assert_eq!(store.changes(at(1)), [false]);
        assert!(store.journal.entries.is_empty());
    }
}
