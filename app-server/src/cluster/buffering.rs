//! A device's calls may be at several ASs, so its buffering request goes to all, and is answered
//! when all of them buffer.

use std::{collections::HashMap, time::Duration};

use sip_control::{
    time::{Time, Timers},
    transaction::ServerId,
};

/// Longer than an AS waits for its own calls.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(6);

/// Confirmations may come before Redis has said how many ASs there are.
#[derive(Default)]
struct Count {
    /// Including this AS, which confirms nothing.
    receivers: Option<i64>,
    confirmations: i64,
}

/// Another AS that waits for our confirmation.
#[derive(Debug, PartialEq)]
pub struct Requester {
    pub name: String,
    /// That AS's id for its request.
    pub id: ServerId,
}

/// The buffering requests that wait for other ASs, and those for which others wait.
#[derive(Default)]
pub struct BufferingRequests {
    sent: HashMap<ServerId, Count>,
    deadlines: Timers<ServerId>,
    /// By our own id for each.
    received: HashMap<ServerId, Requester>,
}

impl BufferingRequests {
    pub fn note_sent(&mut self, now: Time, id: ServerId) {
        self.sent.insert(id, Count::default());
        self.deadlines.set(id, Some(now + CONFIRMATION_TIMEOUT));
    }

    /// Takes how many ASs have got a request. Returns whether that ends the wait.
    pub fn note_receivers(&mut self, id: ServerId, receivers: i64) -> bool {
        self.update(id, |count| count.receivers = Some(receivers))
    }

    /// Takes the confirmation of one AS. Returns whether that ends the wait.
    pub fn note_confirmation(&mut self, id: ServerId) -> bool {
        self.update(id, |count| count.confirmations += 1)
    }

    fn update(&mut self, id: ServerId, change: impl FnOnce(&mut Count)) -> bool {
        let Some(count) = self.sent.get_mut(&id) else { return false };
        change(count);
        let is_complete = count.receivers.is_some_and(|all| count.confirmations + 1 >= all);
        if is_complete {
            self.sent.remove(&id);
            self.deadlines.set(id, None);
        }
        is_complete
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.deadlines.next()
    }

    /// Ends the wait for a request that is overdue.
    pub fn pop_overdue(&mut self, now: Time) -> Option<ServerId> {
        let id = self.deadlines.pop_due(now)?;
        self.sent.remove(&id);
        Some(id)
    }

    /// Ends every wait, since no confirmation comes without Redis.
    pub fn give_up_all(&mut self) -> impl Iterator<Item = ServerId> {
        self.deadlines = Timers::default();
        self.sent.drain().map(|(id, _)| id)
    }

    pub fn note_received(&mut self, own_id: ServerId, requester: Requester) {
        self.received.insert(own_id, requester);
    }

    /// Who must be told, now that the buffering with our id is in place.
    pub fn take_requester(&mut self, own_id: ServerId) -> Option<Requester> {
        self.received.remove(&own_id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at_ms, server_id};

    #[test]
    fn the_wait_ends_once_with_the_last_report_whatever_their_order() {
        let id = server_id(1);
        for position_of_count in 0..3 {
            let mut requests = BufferingRequests::default();
            requests.note_sent(at_ms(0), id);
            let ends = [0, 1, 2, 3].map(|position| {
                if position == position_of_count {
                    requests.note_receivers(id, 3)
                } else {
                    requests.note_confirmation(id)
                }
            });
            assert_eq!(ends, [false, false, true, false]);
            assert_eq!(requests.poll_timeout(), None);
        }
    }

    #[test]
    fn a_wait_that_has_timed_out_or_lost_redis_does_not_end_again() {
        let [first, second] = [1, 2].map(server_id);
        let mut requests = BufferingRequests::default();
        requests.note_sent(at_ms(0), first);
        requests.note_sent(at_ms(1000), second);
        assert_eq!(requests.pop_overdue(at_ms(5999)), None);
        assert_eq!(requests.pop_overdue(at_ms(6000)), Some(first));
        assert_eq!(Vec::from_iter(requests.give_up_all()), [second]);
        assert!(!requests.note_receivers(first, 1) && !requests.note_receivers(second, 1));
        assert_eq!(requests.poll_timeout(), None);
    }
}
