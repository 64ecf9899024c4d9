//! How far one device has come in its moves between networks.

use std::net::{IpAddr, SocketAddr};

use sip_control::{
    mih::Message,
    mobility::{Lease, Mac},
};

/// An address and bandwidth that a network keeps for the device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reservation {
    pub point: Mac,
    pub lease: Lease,
}

impl Reservation {
    pub fn address(&self) -> IpAddr {
        self.lease.address.addr()
    }
}

/// What follows from a device being at an address.
#[derive(Debug, PartialEq)]
pub struct Arrival {
    /// Whether it is the address that was reserved next, which must now be renewed.
    pub is_at_target: bool,
    /// The reservation that it has left, which must be released.
    pub left: Option<Reservation>,
}

/// A candidate query that waits for the candidates' networks.
struct Query {
    response: Message,
    from: SocketAddr,
    unanswered: usize,
}

/// A device's reservations, and its open candidate query.
#[derive(Default)]
pub struct Progress {
    /// Where it is, if we have brought it there.
    current: Option<Reservation>,
    /// Where it is to go.
    target: Option<Reservation>,
    /// Whether the target has its key, so that it may resume there without registering.
    has_context: bool,
    query: Option<Query>,
}

impl Progress {
    pub fn current(&self) -> Option<Reservation> {
        self.current
    }

    pub fn target(&self) -> Option<Reservation> {
        self.target
    }

    pub fn is_querying(&self) -> bool {
        self.query.is_some()
    }

    /// The device at `from` has sent `request`, and so many networks are now asked.
    pub fn start_query(&mut self, request: &Message, from: SocketAddr, networks: usize) {
        self.query = Some(Query { response: request.response(), from, unanswered: networks });
    }

    /// Takes one network's answer. After the last, gives the response to the device and where it
    /// goes.
    pub fn note_candidate(&mut self, point: Mac, has_room: bool) -> Option<(SocketAddr, Message)> {
        let query = self.query.as_mut()?;
        if has_room {
            query.response.points.push(point);
        }
        query.unanswered -= 1;
        let query = self.query.take_if(|query| query.unanswered == 0)?;
        Some((query.from, query.response))
    }

    pub fn note_reserved(&mut self, target: Reservation) {
        self.target = Some(target);
        self.has_context = false;
    }

    /// The network of `lease` has taken the device's key. False if that is no longer the target.
    pub fn note_context(&mut self, lease: Lease) -> bool {
        let is_target = self.target.is_some_and(|target| target.lease == lease);
        self.has_context |= is_target;
        is_target
    }

    pub fn may_resume_at(&self, address: IpAddr) -> bool {
        self.has_context && self.target.is_some_and(|target| target.address() == address)
    }

    pub fn note_arrival(&mut self, address: IpAddr) -> Arrival {
        let left = self.current.take_if(|current| current.address() != address);
        let reached = self.target.filter(|target| target.address() == address);
        self.current = reached.or(self.current);
        Arrival { is_at_target: reached.is_some(), left }
    }

    /// The device has used its transferred context, which is good only once.
    pub fn note_resumed(&mut self) {
        self.target = None;
        self.has_context = false;
    }
}

#[cfg(test)]
mod tests {
    use sip_control::mih::Kind;

    use super::*;
    use crate::testing::{PHONE, address};

    fn in_network(number: u8) -> Reservation {
        let lease = Lease {
            address: format!("10.{number}.0.9/24").parse().unwrap(),
            gateway: [10, number, 0, 1].into(),
            proxy: None,
        };
        Reservation { point: Mac([number; 6]), lease }
    }

    #[test]
    fn a_context_is_good_once_and_only_at_the_latest_target() {
        let [first, second] = [1, 2].map(in_network);
        let mut progress = Progress::default();
        progress.note_reserved(first);
        assert!(progress.note_context(first.lease));
        progress.note_reserved(second);
        assert!(!progress.note_context(first.lease));
        assert!(!progress.may_resume_at(first.address()));
        assert!(!progress.may_resume_at(second.address()));
        assert!(progress.note_context(second.lease));
        assert!(progress.may_resume_at(second.address()));
        progress.note_resumed();
        assert!(!progress.may_resume_at(second.address()));
    }

    #[test]
    fn a_reservation_is_released_once_when_the_device_is_elsewhere() {
        let [first, second] = [1, 2].map(in_network);
        let mut progress = Progress::default();
        progress.note_reserved(first);
        assert_eq!(
            progress.note_arrival(first.address()),
            Arrival { is_at_target: true, left: None }
        );
        progress.note_reserved(second);
        assert_eq!(progress.note_arrival(first.address()).left, None);
        assert_eq!(progress.note_arrival(second.address()).left, Some(first));
        assert_eq!(progress.note_arrival(second.address()).left, None);
        assert_eq!(progress.current(), Some(second));
    }

    #[test]
    fn a_query_is_answered_after_the_last_network_with_those_that_have_room() {
        let mut progress = Progress::default();
        let request = Message::request(Kind::CandidateQuery, "node", "", Vec::new());
        progress.start_query(&request, address(PHONE), 2);
        assert!(progress.note_candidate(Mac([1; 6]), true).is_none());
        let (_, response) = progress.note_candidate(Mac([2; 6]), false).unwrap();
        assert_eq!(response.points, [Mac([1; 6])]);
        assert!(!progress.is_querying());
    }
}
