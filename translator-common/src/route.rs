//! Where a binding's packets go, and whose packets it takes.

use crate::{Address, Endpoint, PortIndex, rtp::Renumbering};

/// Which source ports a leg accepts from its signalled address.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortPolicy(u8);

impl PortPolicy {
    /// Only the signalled port.
    pub const EXACT: Self = Self(0);
    /// The first port seen, then only that one. A TCP SYN or the signalled port takes over.
    pub const LATCH: Self = Self(1);
    /// Any port; replies go to the latest.
    pub const FOLLOW: Self = Self(2);
    /// Any port; replies go to the signalled one.
    pub const ANY: Self = Self(3);
    /// The latched port. The signalled one latches by itself while there is none; the daemon judges
    /// all others.
    pub const JUDGED: Self = Self(4);
}

/// A port learnt from traffic. It counts only for the epoch of the leg that it was learnt in,
/// so that a move forgets it in the same atomic step.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latch(u32);

impl Latch {
    /// A latch on `port` that counts until the leg moves.
    #[inline(always)]
    pub const fn new(leg: &Leg, port: u16) -> Self {
        Self((leg.epoch as u32) << 16 | port as u32)
    }

    /// The port, or 0 when there is none for this leg.
    #[inline(always)]
    pub const fn port(self, leg: &Leg) -> u16 {
        if (self.0 >> 16) as u16 == leg.epoch { self.0 as u16 } else { 0 }
    }
}

/// A fixed way out, for a device that must use one radio whatever its routes prefer.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exit {
    /// 0 asks the host's routing table instead.
    pub ifindex: u32,
    /// The largest packet that the link and the path take; 0 leaves it to the route.
    pub mtu: u32,
    /// The neighbour that takes the packets on that interface.
    pub next_hop: Address,
}

impl Exit {
    /// Whether a packet of this length must be fragmented.
    #[inline(always)]
    pub const fn is_too_small_for(&self, length: u32) -> bool {
        self.mtu != 0 && length > self.mtu
    }
}

/// One side of a binding.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Leg {
    /// The source address of packets sent on this leg.
    pub local: Address,
    /// The peer's address, or none.
    pub remote: Address,
    /// The signalled RTP and RTCP ports; 0 when not known.
    pub ports: [u16; 2],
    /// A number that changes with each move of the peer, and so outdates its [`Latch`].
    pub epoch: u16,
    /// Which of the peer's ports may send.
    pub policy: PortPolicy,
    /// Any of [`Self::EXPECT_MOVE`] and the constants that follow it.
    pub flags: u8,
    /// The TOS byte for packets to the peer, if the leg has [`Self::SETS_CLASS`].
    pub traffic_class: u8,
    /// The way out to the peer.
    pub exit: Exit,
}

impl Leg {
    /// Packets from unknown senders go to the daemon, as their signalling may be on its way.
    pub const EXPECT_MOVE: u8 = 1;
    /// RTCP shares the RTP port here, and has its own on the other leg.
    pub const RTCP_MUX: u8 = 2;
    /// Packets for this leg get the DSCP of its `traffic_class`.
    pub const SETS_CLASS: u8 = 4;
    /// The leg sends RTP in the clear, and its last header and report are noted.
    pub const RTP: u8 = 8;
    /// Its RTP is changed by the route's `renumbering`, and the binding's RTCP by the daemon.
    pub const RENUMBERS: u8 = 16;
    /// Another device has taken the leg. The daemon gets its packets until the first from there.
    pub const SPLICING: u8 = 32;
    /// An IPsec policy covers the leg, so its packets come and go by the daemon's sockets.
    pub const THROUGH_HOST: u8 = 64;

    /// Whether any of these flags is set.
    #[inline(always)]
    pub const fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// Whether `source` is the sender that the leg has now, so that its packet changes nothing.
    #[inline(always)]
    pub fn is_current(&self, port: PortIndex, latch: Latch, source: &Endpoint) -> bool {
        if source.address != self.remote || source.port == 0 {
            return false;
        }
        let is_known_port = match latch.port(self) {
            0 => source.port == self.ports[port.component()] && self.policy != PortPolicy::JUDGED,
            latched => source.port == latched,
        };
        is_known_port || self.policy == PortPolicy::ANY
    }

    /// The port to send to, or 0 while it is not known.
    #[inline(always)]
    pub const fn remote_port(&self, port: PortIndex, latch: Latch) -> u16 {
        match latch.port(self) {
            0 => self.ports[port.component()],
            latched => latched,
        }
    }
}

/// Where a leg's peer was before a move. Its packets are accepted, and change nothing.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Former {
    /// The address that the peer has left.
    pub address: Address,
    /// Its RTP and RTCP port there.
    pub ports: [u16; 2],
    /// The end of the grace time, in nanoseconds of the monotonic clock.
    pub until: u64,
}

/// Everything that a handover changes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Route {
    /// IP protocol number; 0 in a free slot.
    pub protocol: u8,
    /// Leg A and leg B.
    pub legs: [Leg; 2],
    /// The last two places of each leg's peer, newest first. A handover can follow a route
    /// optimization at once.
    pub former: [[Former; 2]; 2],
    /// What to change in the RTP that each leg sends.
    pub renumbering: [Renumbering; 2],
}

/// Whether a packet's sender may use a binding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Accept, and change nothing.
    Accept,
    /// Accept, and send to its port from now on.
    AcceptAndLatch,
    /// The sender is not the leg's peer, as far as the route knows.
    Stranger,
}

impl Route {
    /// Whether `source` is where the leg of `port` was until a moment ago.
    #[inline(always)]
    pub fn is_former(&self, port: PortIndex, source: &Endpoint, now: u64) -> bool {
        let [newer, older] = &self.former[port.leg()];
        let matches = |former: &Former| {
            former.address == source.address
                && former.ports[port.component()] == source.port
                && now < former.until
        };
        matches(newer) || matches(older)
    }

    /// Judges a packet from `source` that arrived on `port`. `opens` is true for a TCP SYN.
    /// The clock is read only off the usual path.
    #[inline(always)]
    pub fn admit(
        &self,
        port: PortIndex,
        latch: Latch,
        source: &Endpoint,
        opens: bool,
        now: impl FnOnce() -> u64,
    ) -> Admission {
        let leg = &self.legs[port.leg()];
        let signalled_address = source.address == leg.remote;
        if source.port == 0 {
            return Admission::Stranger;
        }
        if leg.is_current(port, latch, source) {
            return Admission::Accept;
        }
        if signalled_address && source.port == leg.remote_port(port, latch) {
            return Admission::AcceptAndLatch;
        }
        let now = now();
        let is_former =
            |number: u16| self.is_former(port, &Endpoint { port: number, ..*source }, now);
        if is_former(source.port) {
            // A NAT may give a device its old port again. If this packet is only late, the next new
            // port takes over.
            let is_first = signalled_address
                && leg.remote_port(port, latch) == 0
                && leg.policy != PortPolicy::JUDGED;
            return if is_first { Admission::AcceptAndLatch } else { Admission::Accept };
        }
        let latched = latch.port(leg);
        let may_latch = leg.policy == PortPolicy::FOLLOW
            || leg.policy == PortPolicy::LATCH
                && (opens
                    || latched == 0
                    || source.port == leg.ports[port.component()]
                    || is_former(latched));
        if signalled_address && may_latch { Admission::AcceptAndLatch } else { Admission::Stranger }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTP: PortIndex = PortIndex::new(0, 0);
    const HERE: Address = Address::from_ipv4_word(1);
    const THERE: Address = Address::from_ipv4_word(2);

    fn route(policy: PortPolicy) -> Route {
        let mut route = Route::default();
        route.legs[0] =
            Leg { remote: HERE, ports: [4000, 4001], epoch: 7, policy, ..Leg::default() };
        route
    }

    fn judge(route: &Route, latch: Latch, address: Address, port: u16, now: u64) -> Admission {
        route.admit(RTP, latch, &Endpoint { address, port }, false, || now)
    }

    #[test]
    fn an_exact_leg_takes_only_the_signalled_address_and_port() {
        let route = route(PortPolicy::EXACT);
        assert_eq!(judge(&route, Latch::default(), HERE, 4000, 0), Admission::Accept);
        assert_eq!(judge(&route, Latch::default(), HERE, 4002, 0), Admission::Stranger);
        assert_eq!(judge(&route, Latch::default(), THERE, 4000, 0), Admission::Stranger);
    }

    #[test]
    fn a_latch_is_taken_once_and_only_from_the_signalled_address() {
        let route = route(PortPolicy::LATCH);
        assert_eq!(judge(&route, Latch::default(), THERE, 5000, 0), Admission::Stranger);
        assert_eq!(judge(&route, Latch::default(), HERE, 5000, 0), Admission::AcceptAndLatch);
        let latch = Latch::new(&route.legs[0], 5000);
        assert_eq!(judge(&route, latch, HERE, 5000, 0), Admission::Accept);
        assert_eq!(judge(&route, latch, HERE, 5002, 0), Admission::Stranger);
        let reconnect = Endpoint { address: HERE, port: 5002 };
        assert_eq!(route.admit(RTP, latch, &reconnect, true, || 0), Admission::AcceptAndLatch);
    }

    #[test]
    fn a_late_packet_from_before_a_move_is_accepted_in_grace_and_latches_nothing() {
        let mut route = route(PortPolicy::LATCH);
        route.former[0][0] = Former { address: HERE, ports: [3000, 3001], until: 10 };
        route.former[0][1] = Former { address: THERE, ports: [3000, 3001], until: 10 };
        assert_eq!(judge(&route, Latch::default(), HERE, 3000, 9), Admission::Accept);
        assert_eq!(judge(&route, Latch::default(), THERE, 3000, 9), Admission::Accept);
        assert_eq!(judge(&route, Latch::default(), THERE, 3000, 10), Admission::Stranger);
    }

    #[test]
    fn a_former_port_is_latched_while_no_other_is_known_and_gives_way_to_a_new_one() {
        let mut route = route(PortPolicy::LATCH);
        route.legs[0].ports = [0, 0];
        route.former[0][0] = Former { address: HERE, ports: [3000, 3001], until: 10 };
        assert_eq!(judge(&route, Latch::default(), HERE, 3000, 0), Admission::AcceptAndLatch);
        assert_eq!(
            judge(&route, Latch::new(&route.legs[0], 3000), HERE, 5000, 0),
            Admission::AcceptAndLatch
        );
        assert_eq!(
            judge(&route, Latch::new(&route.legs[0], 5000), HERE, 3000, 0),
            Admission::Accept
        );
    }

    #[test]
    fn a_judged_leg_latches_only_its_signalled_port_by_itself() {
        let route = route(PortPolicy::JUDGED);
        assert_eq!(judge(&route, Latch::default(), HERE, 4000, 0), Admission::AcceptAndLatch);
        assert_eq!(judge(&route, Latch::default(), HERE, 5000, 0), Admission::Stranger);
        let latch = Latch::new(&route.legs[0], 5000);
        assert_eq!(judge(&route, latch, HERE, 5000, 0), Admission::Accept);
        assert_eq!(judge(&route, latch, HERE, 4000, 0), Admission::Stranger);
    }

    #[test]
    fn a_move_forgets_the_latch() {
        let mut leg = route(PortPolicy::LATCH).legs[0];
        let latch = Latch::new(&leg, 5000);
        assert_eq!(leg.remote_port(RTP, latch), 5000);
        leg.epoch += 1;
        assert_eq!(leg.remote_port(RTP, latch), 4000);
    }
}
