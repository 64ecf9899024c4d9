//! Why the media that is bound for a leg is being buffered.

use std::net::IpAddr;

use crate::time::Time;

/// The reasons for buffering a leg's media. Each begins and ends by itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Buffering {
    /// A device is between two networks. This lasts until it names its new address.
    outage_since: Option<Time>,
    /// The operator or the peer has asked for a pause, which ends then at the latest.
    paused_until: Option<Time>,
    /// The address that the peer is leaving, while the far side buffers in our place.
    delegated_for: Option<IpAddr>,
}

impl Buffering {
    pub fn restored(
        outage_since: Option<Time>,
        paused_until: Option<Time>,
        delegated_for: Option<IpAddr>,
    ) -> Self {
        Self { outage_since, paused_until, delegated_for }
    }

    /// Whether our own translator buffers.
    pub fn is_active(self) -> bool {
        self.outage_since.is_some() || self.paused_until.is_some()
    }

    pub fn is_in_outage(self) -> bool {
        self.outage_since.is_some()
    }

    pub fn outage_since(self) -> Option<Time> {
        self.outage_since
    }

    pub fn paused_until(self) -> Option<Time> {
        self.paused_until
    }

    pub fn delegated_for(self) -> Option<IpAddr> {
        self.delegated_for
    }

    /// A repeated request does not make the outage younger.
    pub fn begin_outage(&mut self, now: Time) {
        self.outage_since.get_or_insert(now);
    }

    /// Returns when it began.
    pub fn end_outage(&mut self) -> Option<Time> {
        self.outage_since.take()
    }

    /// A repeated request does not make the pause longer.
    pub fn pause(&mut self, until: Time) {
        self.paused_until.get_or_insert(until);
    }

    /// Returns whether there was a pause.
    pub fn end_pause(&mut self) -> bool {
        self.paused_until.take().is_some()
    }

    /// Returns whether a pause has just ended.
    pub fn expire_pause(&mut self, now: Time) -> bool {
        self.paused_until.take_if(|until| *until <= now).is_some()
    }

    /// The far side has been asked to buffer what it sends to `address`.
    pub fn delegate(&mut self, address: IpAddr) {
        self.delegated_for = Some(address);
    }

    /// Returns the address for which the far side has been buffering.
    pub fn end_delegation(&mut self) -> Option<IpAddr> {
        self.delegated_for.take()
    }

    /// What goes on when another device takes the leg: the old one's outage does not.
    pub fn for_successor(self) -> Self {
        Self { paused_until: self.paused_until, ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, at};

    #[test]
    fn a_pause_and_an_outage_each_keep_the_media_buffered() {
        let mut buffering = Buffering::default();
        buffering.begin_outage(at(1));
        buffering.pause(at(9));
        assert_eq!(buffering.end_outage(), Some(at(1)));
        assert!(buffering.is_active());
        assert!(!buffering.expire_pause(at(8)));
        assert!(buffering.expire_pause(at(9)));
        assert!(!buffering.is_active());
    }

    #[test]
    fn repeated_requests_cannot_keep_media_buffered_for_ever() {
        let mut buffering = Buffering::default();
        for second in 1..5 {
            buffering.begin_outage(at(second));
            buffering.pause(at(second + 10));
        }
        assert_eq!(buffering.outage_since(), Some(at(1)));
        assert_eq!(buffering.paused_until(), Some(at(11)));
    }

    #[test]
    fn what_the_far_side_buffers_we_do_not() {
        let mut buffering = Buffering::default();
        buffering.delegate(ALICE.parse().unwrap());
        assert!(!buffering.is_active());
        assert_eq!(buffering.end_delegation(), ALICE.parse().ok());
    }
}
