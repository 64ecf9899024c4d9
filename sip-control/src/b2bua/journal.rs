//! Calls as data for a store, and which of them must be written when.
//!
//! A call is stored before any of its messages leaves and before any of its bindings is freed.
//! [`Saving::can_wait`] names the few messages that need not wait, because a call that is restored
//! from before them gets to send them again.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize, Serializer};

use super::{
    B2bua, CallKey, Owner,
    call::{Action, Call, Input, State},
    pending::Cause,
};
use crate::{
    message::{HeaderName, Status},
    time::{Time, earliest},
    transaction::{ClientId, Saved, ServerId, Transactions},
};

/// What can wait is written at the next multiple of this but one, so that many calls share a
/// commit.
const INTERVAL: Duration = Duration::from_millis(125);
/// Most calls that are written in one go although nothing waits for them.
const BATCH: usize = 1000;

#[derive(Default)]
pub(super) struct Saving {
    is_stored: bool,
    is_changed: bool,
    is_urgent: bool,
    /// After the last step.
    was_established: bool,
    /// The transactions that have spoken since it was last stored. A crash may come before their
    /// messages leave.
    clients: Vec<ClientId>,
    servers: Vec<ServerId>,
    /// The INVITEs whose 2xx the store has as passed on and not yet acknowledged.
    relayed_answers: Vec<ClientId>,
}

impl Saving {
    /// Has the call stored before the outputs of this step leave.
    pub fn hurry(&mut self) {
        self.is_urgent = true;
    }

    /// Whether a call that is restored from before this action would come to take it again.
    fn can_wait(&self, call: &Call, action: &Action) -> bool {
        match action {
            Action::Confirm(_) => true,
            // We repeat our 2xx, and the caller repeats its ACK.
            Action::Acknowledge(id, ..) => self.relayed_answers.contains(id),
            // We repeat our request, and the far end repeats its response.
            Action::Respond(_, response, _) if !response.status.is_final() => {
                response.body.is_empty()
                    && response.headers.get(HeaderName::RSeq).is_none()
                    && call.forks.is_empty()
            }
            Action::Respond(_, response, _) => {
                response.status.is_success()
                    && call.state == State::Ended
                    && !call.is_kept_without_session()
            }
            _ => false,
        }
    }

    fn note_speaker(&mut self, action: &Action) {
        match action {
            Action::Request(id, ..)
            | Action::Acknowledge(id, ..)
            | Action::Cancel(id)
            | Action::CancelWith(id, _) => {
                self.clients.push(*id);
            }
            Action::Respond(id, ..) => self.servers.push(*id),
            _ => {}
        }
    }
}

#[derive(Default)]
pub(super) struct Journal {
    urgent: Vec<CallKey>,
    later: VecDeque<(Time, CallKey)>,
    /// They have ended with messages that a crash must not lose, so they are stored once more.
    finished: Vec<Call>,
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
pub(super) fn plain_actions<S: Serializer>(
    actions: &[Action],
    serializer: S,
) -> Result<S::Ok, S::Error> {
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
        let has_news = !actions.iter().all(|action| call.saving.can_wait(call, action));
        let is_established = call.state == State::Confirmed;
        let saving = &mut call.saving;
        actions.iter().for_each(|action| saving.note_speaker(action));
        let was_established = std::mem::replace(&mut saving.was_established, is_established);
        let was_changed = std::mem::replace(&mut saving.is_changed, true);
        saving.is_urgent |= has_news || was_established && !is_established;
        if saving.is_urgent {
            self.urgent.push(call.key);
        } else if !was_changed {
            self.later.push_back((soon(now), call.key));
        }
    }

    pub fn note_removal(&mut self, now: Time, call: Call) {
        // A request that we refuse by ourselves is refused again when it is repeated.
        let has_begun = call.saving.is_stored || !call.saving.clients.is_empty();
        if has_begun && call.saving.is_urgent {
            self.finished.push(call);
        } else if call.saving.is_stored {
            self.remove(now, call.key);
        }
    }

    fn remove(&mut self, now: Time, key: CallKey) {
        self.removed.push(key);
        self.removals_due.get_or_insert(soon(now));
    }
}

fn soon(now: Time) -> Time {
    (now + INTERVAL).rounded_up(INTERVAL)
}

impl B2bua {
    /// From now on, what [`Self::take_changes`] gives must be stored before messages are sent or
    /// bindings are deleted.
    pub fn keep_journal(&mut self) {
        self.journal.get_or_insert_default();
    }

    pub(super) fn journal_at_once(&mut self, key: CallKey) {
        if let Some((journal, call)) = self.journal.as_mut().zip(self.calls.get_mut(&key)) {
            call.saving.hurry();
            journal.urgent.push(key);
        }
    }

    /// Gives a request's transaction to a call.
    pub(super) fn claim(&mut self, id: ServerId, key: CallKey) {
        self.transactions.claim(id, Owner::Call(key));
        if self.journal.is_some() {
            self.transactions.withhold_trying(id);
        }
    }

    /// Has every call written again, for a store that may have lost some.
    pub fn journal_all(&mut self, now: Time) {
        let Some(journal) = &mut self.journal else { return };
        journal.later = self.calls.keys().map(|key| (now, *key)).collect();
        self.calls.values_mut().for_each(|call| call.saving.is_changed = true);
    }

    /// Whether [`Self::take_changes`] has more to give, now or later.
    pub fn has_changes(&self) -> bool {
        let has_urgent =
            |journal: &Journal| !journal.urgent.is_empty() || !journal.finished.is_empty();
        self.journal
            .as_ref()
            .is_some_and(|journal| has_urgent(journal) || journal.poll_timeout().is_some())
    }

    /// Passes on each call that is due to be stored, and `None` for one that has gone.
    pub fn take_changes(
        &mut self,
        now: Time,
        mut take: impl FnMut(CallKey, Option<&Snapshot<'_>>),
    ) {
        let Some(journal) = &mut self.journal else { return };
        let due =
            std::iter::from_fn(|| journal.later.pop_front_if(|(at, _)| *at <= now)).take(BATCH);
        let mut has_written = !journal.finished.is_empty();
        for key in journal.urgent.drain(..).chain(due.map(|(_, key)| key)) {
            let Some(call) = self.calls.get_mut(&key) else { continue };
            // Inputs that wait for the translator are not stored, and their senders still repeat
            // them.
            let is_whole =
                call.state != State::New && (call.saving.is_urgent || !call.has_waiting_inputs());
            if std::mem::take(&mut call.saving.is_changed) && is_whole {
                has_written = true;
                take(key, Some(&call.snapshot(&mut self.transactions)));
            }
        }
        if journal.removals_due.take_if(|at| has_written || *at <= now).is_some() {
            journal.removed.drain(..).for_each(|key| take(key, None));
        }
        for mut call in std::mem::take(&mut journal.finished) {
            take(call.key, Some(&call.snapshot(&mut self.transactions)));
            journal.remove(now, call.key);
        }
    }

    /// Goes on with a call. It speaks from one of `own`; with none, from where it did.
    pub fn restore(&mut self, now: Time, saved: SavedCall, own: &[SocketAddr]) {
        let SavedCall { mut call, transactions } = saved;
        let key = call.key;
        if self.calls.contains_key(&key) {
            return;
        }
        let (clients, servers) = transactions.ids();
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
        call.saving = Saving { clients, servers, is_changed: true, ..call.just_stored() };
        call.history.resume(now);
        self.insert_call(call);
        self.step(now, key, |call, cx| {
            call.repeat_deletions(cx);
            lost.into_iter()
                .for_each(|id| call.handle(cx, Input::Failed(id, Status::SERVER_ERROR)));
        });
        self.calls.entry(key).and_modify(|call| call.saving.is_changed = call.saving.is_urgent);
    }
}

impl Call {
    fn just_stored(&self) -> Saving {
        Saving {
            is_stored: true,
            was_established: self.state == State::Confirmed,
            relayed_answers: self
                .unacknowledged
                .iter()
                .filter_map(|waiting| Some(waiting.relayed?.0))
                .collect(),
            ..Saving::default()
        }
    }

    fn snapshot(&mut self, transactions: &mut Transactions<Owner>) -> Snapshot<'_> {
        let (clients, servers) = self.transactions();
        self.saving = self.just_stored();
        Snapshot { transactions: transactions.save(&clients, &servers), call: self }
    }

    /// Those that it still has a use for.
    fn transactions(&self) -> (Vec<ClientId>, Vec<ServerId>) {
        let answered = self.unacknowledged.iter().filter_map(|waiting| Some(waiting.relayed?.0));
        let (inviting, invited) =
            self.transfer.as_ref().map(|transfer| transfer.transactions()).unwrap_or_default();
        let others = [
            self.last_acknowledged,
            inviting,
            self.pulling.and_then(|pulling| Some(pulling.answered?.0)),
        ];
        let mut clients: Vec<ClientId> = self
            .sent
            .iter()
            .map(|sent| sent.id)
            .chain(answered)
            .chain(others.into_iter().flatten())
            .collect();
        for id in &self.saving.clients {
            if !clients.contains(id) {
                clients.push(*id);
            }
        }
        let relayed = self.sent.iter().filter_map(|sent| match sent.cause {
            Cause::Relay { server, .. } => Some(server),
            _ => None,
        });
        let owed = self.legs.iter().flat_map(|leg| {
            [
                leg.deferred.as_ref().map(|offer| offer.server),
                leg.reservation.as_ref().map(|offer| offer.server),
            ]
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
        servers.extend(&self.saving.servers);
        servers.sort_unstable();
        servers.dedup();
        (clients, servers)
    }
}
