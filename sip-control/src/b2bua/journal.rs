//! Calls as data for a store, and which of them must be written when.
//!
//! What an established call has told a peer must be stored before the message leaves. Anything else can wait a moment:
//! to a call that is restored from just before it, it is a lost packet, which SIP repeats.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize, Serializer};

use super::{
    B2bua, CallKey, Owner,
    call::{Action, Call, Input, State},
    pending::Cause,
};
use crate::{
    message::Status,
    time::{Time, earliest},
    transaction::{ClientId, Saved, ServerId},
};

const DELAY: Duration = Duration::from_millis(250);
/// Most calls that are written in one go although nothing waits for them.
const BATCH: usize = 1000;

#[derive(Default)]
pub(super) struct Saving {
    is_stored: bool,
    is_changed: bool,
}

#[derive(Default)]
pub(super) struct Journal {
    urgent: Vec<CallKey>,
    later: VecDeque<(Time, CallKey)>,
    removed: Vec<CallKey>,
    removals_due: Option<Time>,
}

/// Serialise it, and deserialise a [`SavedCall`].
#[derive(Serialize)]
pub struct Snapshot<'a> {
    call: &'a Call,
    transactions: Saved<Owner>,
}

#[derive(Deserialize)]
pub struct SavedCall {
    call: Box<Call>,
    transactions: Saved<Owner>,
}

/// An unwanted answer is refused again when it is repeated.
pub(super) fn plain_actions<S: Serializer>(actions: &[Action], serializer: S) -> Result<S::Ok, S::Error> {
    actions
        .iter()
        .filter(|action| !matches!(action, Action::RefuseAnswer(..)))
        .collect::<Vec<_>>()
        .serialize(serializer)
}

impl Journal {
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.later.front().map(|(at, _)| *at), self.removals_due])
    }

    pub fn note_step(&mut self, now: Time, call: &mut Call, actions: &[Action]) {
        let is_news = |action: &Action| !matches!(action, Action::Acknowledge(..) | Action::Confirm(_));
        let was_changed = std::mem::replace(&mut call.saving.is_changed, true);
        if call.state == State::Confirmed && actions.iter().any(is_news) {
            self.urgent.push(call.key);
        } else if !was_changed {
            self.later.push_back((now + DELAY, call.key));
        }
    }

    pub fn note_removal(&mut self, now: Time, call: &Call) {
        if call.saving.is_stored {
            self.removed.push(call.key);
            self.removals_due.get_or_insert(now + DELAY);
        }
    }
}

impl B2bua {
    /// From now on, [`Self::take_changes`] must be called before messages are sent.
    pub fn keep_journal(&mut self) {
        self.journal.get_or_insert_default();
    }

    pub(super) fn journal_at_once(&mut self, key: CallKey) {
        self.journal.iter_mut().for_each(|journal| journal.urgent.push(key));
    }

    /// Has every call written again, for a store that may have lost some.
    pub fn journal_all(&mut self, now: Time) {
        let Some(journal) = &mut self.journal else { return };
        journal.later = self.calls.keys().map(|key| (now, *key)).collect();
        self.calls.values_mut().for_each(|call| call.saving.is_changed = true);
    }

    /// Whether [`Self::take_changes`] has more to give, now or later.
    pub fn has_changes(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| !journal.urgent.is_empty() || journal.poll_timeout().is_some())
    }

    /// Passes on each call that is due to be stored, and `None` for one that has gone.
    pub fn take_changes(&mut self, now: Time, mut take: impl FnMut(CallKey, Option<&Snapshot<'_>>)) {
        let Some(journal) = &mut self.journal else { return };
        let due = std::iter::from_fn(|| journal.later.pop_front_if(|(at, _)| *at <= now)).take(BATCH);
        let mut has_written = false;
        for key in journal.urgent.drain(..).chain(due.map(|(_, key)| key)) {
            let Some(call) = self.calls.get_mut(&key) else { continue };
            if std::mem::take(&mut call.saving.is_changed) && call.state != State::New {
                (call.saving.is_stored, has_written) = (true, true);
                let (clients, servers) = call.transactions();
                take(key, Some(&Snapshot { call, transactions: self.transactions.save(&clients, &servers) }));
            }
        }
        if journal.removals_due.take_if(|at| has_written || *at <= now).is_some() {
            journal.removed.drain(..).for_each(|key| take(key, None));
        }
    }

    /// Goes on with a call. It speaks from one of `own`; with none, from where it did.
    pub fn restore(&mut self, now: Time, saved: SavedCall, own: &[SocketAddr]) {
        let SavedCall { mut call, transactions } = saved;
        let key = call.key;
        if self.calls.contains_key(&key) {
            return;
        }
        self.transactions.restore(now, transactions, &Owner::Call(key), own);
        call.flows_mut().for_each(|flow| flow.rehome(own));
        let mut unsent = Vec::new();
        for action in &mut call.outbox {
            if let Action::Request(id, _, flow) | Action::Acknowledge(id, _, flow) = action {
                flow.rehome(own);
                unsent.push(*id);
            }
        }
        for (id, _) in &call.hold_requests {
            *self.holds.entry(*id).or_default() += 1;
        }
        // Their responses had come, and were waiting for the translator.
        let is_lost = |id: &ClientId| !unsent.contains(id) && !self.transactions.is_waiting(*id);
        let lost: Vec<ClientId> = call.sent.iter().map(|sent| sent.id).filter(is_lost).collect();
        call.media_retry_at = None;
        // The store has it as it is.
        call.saving = Saving { is_stored: true, is_changed: true };
        self.insert_call(call);
        self.step(now, key, |call, cx| {
            lost.into_iter().for_each(|id| call.handle(cx, Input::Failed(id, Status::SERVER_ERROR)));
        });
        self.calls.entry(key).and_modify(|call| call.saving.is_changed = false);
    }
}

impl Call {
    /// Those that it still has a use for.
    fn transactions(&self) -> (Vec<ClientId>, Vec<ServerId>) {
        let answered = self.unacknowledged.iter().filter_map(|waiting| Some(waiting.relayed?.0));
        let (inviting, invited) = self.transfer.as_ref().map(|transfer| transfer.transactions()).unwrap_or_default();
        let others = [self.last_acknowledged, inviting, self.pulling.and_then(|pulling| Some(pulling.answered?.0))];
        let clients =
            self.sent.iter().map(|sent| sent.id).chain(answered).chain(others.into_iter().flatten()).collect();
        let relayed = self.sent.iter().filter_map(|sent| match sent.cause {
            Cause::Relay { server, .. } => Some(server),
            _ => None,
        });
        let owed = self.legs.iter().flat_map(|leg| {
            [leg.deferred.as_ref().map(|offer| offer.server), leg.reservation.as_ref().map(|offer| offer.server)]
        });
        let unsent = self.outbox.iter().filter_map(|action| match action {
            Action::Respond(id, ..) => Some(*id),
            _ => None,
        });
        let mut servers: Vec<ServerId> = relayed.chain(owed.flatten()).chain(unsent).collect();
        servers.extend(self.unacknowledged.iter().map(|waiting| waiting.server));
        servers.extend(self.hangup.as_ref().and_then(|hangup| hangup.unanswered()));
        servers.extend(self.hold_requests.iter().map(|(id, _)| *id));
        servers.extend(self.last_accepted.iter().flatten().chain(&invited));
        servers.sort_unstable();
        servers.dedup();
        (clients, servers)
    }
}
