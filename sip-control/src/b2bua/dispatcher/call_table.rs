//! All calls of a B2BUA, with the indexes that find them and the timers that wake them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::{
    b2bua::{
        call::Call,
        procedures::{replacement, retry::RetryKey},
        session::{Leg, Session},
        types::{CallKey, Side},
    },
    dialog::DialogId,
    message::{Method, Request},
    syntax::Identity,
    time::{Time, Timers},
    transaction::Inbound,
};

/// What the indexes must know of a call after each of its steps.
pub struct CallStatus {
    timeout: Option<Time>,
    is_settled: bool,
    awaited_retry: Option<RetryKey>,
    is_kept_without_session: bool,
    is_finished: bool,
}

impl CallStatus {
    pub fn of(call: &Call, timeout: Option<Time>) -> Self {
        Self {
            timeout,
            is_settled: call.session().is_settled(),
            awaited_retry: call.awaits_retry().then(|| call.retry_key()).flatten(),
            is_kept_without_session: call.is_kept_without_session(),
            is_finished: call.is_finished(),
        }
    }
}

/// The calls by their keys. Every index names only calls that are in it.
#[derive(Default)]
pub struct CallTable {
    calls: HashMap<CallKey, Box<Call>>,
    by_subscriber: BTreeMap<Identity, BTreeSet<CallKey>>,
    /// The refused calls that wait for their first request to come again.
    by_retry: HashMap<RetryKey, CallKey>,
    /// Those whose peers or translator have something to learn.
    unsettled: BTreeSet<CallKey>,
    /// Dialogs that are no calls, but are kept for a request that may still come.
    sessionless: HashSet<CallKey>,
    /// Those that have had a step since the program last asked. `None` until it first does.
    changed: Option<BTreeSet<CallKey>>,
    timers: Timers<CallKey>,
}

fn subscribers(call: &Call) -> impl Iterator<Item = &Identity> {
    call.session().legs().iter().filter_map(Leg::identity)
}

impl CallTable {
    pub fn get(&self, key: CallKey) -> Option<&Call> {
        self.calls.get(&key).map(Box::as_ref)
    }

    /// A change that bears on an index needs [`Self::update`] afterwards.
    pub fn get_mut(&mut self, key: CallKey) -> Option<&mut Call> {
        self.calls.get_mut(&key).map(Box::as_mut)
    }

    pub fn session(&self, key: CallKey) -> Option<&Session> {
        self.get(key).map(Call::session)
    }

    pub fn keys(&self) -> impl Iterator<Item = CallKey> {
        self.calls.keys().copied()
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.calls.values().map(|call| call.session())
    }

    /// For changes that bear on no index.
    pub fn sessions_mut(&mut self) -> impl Iterator<Item = &mut Session> {
        self.calls.values_mut().map(|call| call.session_mut())
    }

    /// Up to `most` calls whose sessions `is_wanted` accepts.
    pub fn find(&self, most: usize, is_wanted: impl Fn(&Session) -> bool) -> Vec<CallKey> {
        self.sessions().filter(|session| is_wanted(session)).map(Session::key).take(most).collect()
    }

    /// Without the dialogs that have no session.
    pub fn call_count(&self) -> usize {
        self.calls.len() - self.sessionless.len()
    }

    pub fn sessionless_count(&self) -> usize {
        self.sessionless.len()
    }

    pub fn unsettled(&self) -> impl Iterator<Item = CallKey> {
        self.unsettled.iter().copied()
    }

    pub fn of_subscriber(&self, subscriber: &Identity) -> Vec<CallKey> {
        self.by_subscriber.get(subscriber).into_iter().flatten().copied().collect()
    }

    /// The calls of the subscribers with this user name, in any domain.
    pub fn of_user(&self, user: &str) -> impl Iterator<Item = CallKey> {
        let first = Identity { user: user.to_owned(), host: None };
        let named = self.by_subscriber.range(first..).take_while(move |(it, _)| it.user == user);
        named.flat_map(|(_, keys)| keys).copied()
    }

    /// The call whose tag a request has in its To header.
    pub fn named_in(&self, request: &Inbound<Request>) -> Option<&Call> {
        self.get(CallKey::of_tag(request.envelope.to.tag()?)?)
    }

    /// The leg of an established call that `id` names.
    pub fn leg_named(&self, id: &DialogId) -> Option<(CallKey, Side)> {
        let key = CallKey::of_tag(&id.local_tag)?;
        Some((key, replacement::side_named_by(self.session(key)?, id)?))
    }

    /// The leg whose dialog a request is in, or replaces.
    pub fn leg_of(&self, request: &Inbound<Request>) -> Option<(CallKey, Side)> {
        if request.envelope.to.tag().is_some() {
            let call = self.named_in(request)?;
            return Some((call.session().key(), call.side_of(&request.envelope)?));
        }
        let is_invite = request.message.method == Method::Invite;
        self.leg_named(&DialogId::replaced_by(&request.message.headers).filter(|_| is_invite)?)
    }

    /// The refused call whose first request this is again.
    pub fn retried_by(&self, request: &Inbound<Request>) -> Option<&Call> {
        if self.by_retry.is_empty() {
            return None;
        }
        let key = self.by_retry.get(&RetryKey::of(request))?;
        self.get(*key).filter(|call| call.is_retried_by(request))
    }

    pub fn next_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    /// A call whose timer has run out.
    pub fn pop_due(&mut self, now: Time) -> Option<CallKey> {
        self.timers.pop_due(now)
    }

    pub fn insert(&mut self, call: Box<Call>) {
        let key = call.session().key();
        for subscriber in subscribers(&call) {
            self.by_subscriber.entry(subscriber.clone()).or_default().insert(key);
        }
        self.calls.insert(key, call);
    }

    /// Brings the indexes up to date after a step. Returns the call if that was its last.
    pub fn update(&mut self, key: CallKey, status: CallStatus) -> Option<Box<Call>> {
        if let Some(changed) = &mut self.changed {
            changed.insert(key);
        }
        if status.is_kept_without_session {
            self.sessionless.insert(key);
        } else if status.is_finished {
            return self.remove(key);
        }
        self.timers.set(key, status.timeout);
        if status.is_settled {
            self.unsettled.remove(&key);
        } else {
            self.unsettled.insert(key);
        }
        self.by_retry.extend(status.awaited_retry.map(|retry| (retry, key)));
        None
    }

    pub fn remove(&mut self, key: CallKey) -> Option<Box<Call>> {
        let call = self.calls.remove(&key)?;
        self.timers.set(key, None);
        self.unsettled.remove(&key);
        self.sessionless.remove(&key);
        if !self.by_retry.is_empty()
            && let Some(retry) = call.retry_key().filter(|it| self.by_retry.get(it) == Some(&key))
        {
            self.by_retry.remove(&retry);
        }
        for subscriber in subscribers(&call) {
            let keys = self.by_subscriber.get_mut(subscriber);
            if keys.is_some_and(|keys| keys.remove(&key) && keys.is_empty()) {
                self.by_subscriber.remove(subscriber);
            }
        }
        Some(call)
    }

    /// The calls that may have changed or gone since this was last called. At first that is all.
    pub fn take_changed(&mut self) -> BTreeSet<CallKey> {
        std::mem::take(self.changed.get_or_insert_with(|| self.calls.keys().copied().collect()))
    }

    /// This table takes the place of `old`, all of whose calls count as changed.
    pub fn inherit_changes(&mut self, old: &Self) {
        self.changed =
            old.changed.as_ref().map(|it| it.iter().copied().chain(old.keys()).collect());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, alice},
        testing::{at, client_id},
    };

    #[test]
    fn a_finished_call_leaves_every_index_and_is_reported_as_changed() {
        let session = Bench::new().established();
        let key = session.key();
        let mut table = CallTable::default();
        assert!(table.take_changed().is_empty());
        table.insert(Box::new(Call::for_pull(session, client_id(2))));
        let status = |is_finished: bool| CallStatus {
            timeout: Some(at(5)),
            is_settled: false,
            awaited_retry: None,
            is_kept_without_session: !is_finished,
            is_finished,
        };
        assert!(table.update(key, status(false)).is_none());
        assert_eq!(table.of_user("alice").collect::<Vec<_>>(), [key]);
        assert_eq!((table.call_count(), table.sessionless_count()), (0, 1));
        assert_eq!(table.next_timeout(), Some(at(5)));
        table.take_changed();

        assert!(table.update(key, status(true)).is_some());
        assert_eq!(table.take_changed(), BTreeSet::from([key]));
        assert!(table.of_subscriber(&alice()).is_empty() && table.by_subscriber.is_empty());
        assert_eq!((table.unsettled().count(), table.sessionless_count()), (0, 0));
        assert_eq!(table.next_timeout(), None);
    }
}
