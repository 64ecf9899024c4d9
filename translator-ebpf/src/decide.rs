//! The core that every hook shares: find a packet's binding and decide its fate.

use translator_common::{
    Address, AddressRole, Admission, ECN_BITS, Endpoint, Latch, Leg, PortIndex, PortPolicy,
    PortState, Reason, Slot, rtp::Renumbering,
};

use crate::{
    frame::{ETHERNET_LEN, Frame},
    headers::Headers,
    maps,
    next_hop::Way,
};

/// Where a packet entered.
#[derive(Clone, Copy, PartialEq)]
pub enum Entry {
    Wire,
    Application,
    Daemon,
}

impl Entry {
    #[inline(always)]
    pub fn reaches(self, role: AddressRole) -> bool {
        self == Self::Daemon || (self == Self::Application) == (role == AddressRole::Inside)
    }
}

/// A binding, as seen from one of its ports.
pub struct Bound {
    slot: &'static Slot,
    generation: u64,
    port: PortIndex,
}

/// The addresses that a packet leaves with.
pub struct Translation {
    pub source: Endpoint,
    pub destination: Endpoint,
    pub traffic_class: u8,
}

impl Bound {
    #[inline(always)]
    pub fn find(address: &Address, port: u16, entry: Entry) -> Option<Self> {
        let (index, port) = maps::settings().locate(port)?;
        let lane = maps::lane(address)?;
        if !lane.serves(port) || !entry.reaches(lane.role) {
            return None;
        }
        let slot = maps::slot(lane.first_slot + index)?;
        let generation = slot.generation.get();
        maps::load_barrier();
        Some(Self { slot, generation, port })
    }

    /// The binding that a packet is addressed to.
    #[inline(always)]
    pub fn of(headers: &Headers, entry: Entry) -> Option<Self> {
        Self::find(&headers.destination.address, headers.destination.port, entry)
            .filter(|bound| bound.carries(headers))
    }

    /// Whether the host must first check the packet against its IPsec policies.
    #[inline(always)]
    pub fn comes_through_host(&self) -> bool {
        self.near_leg().has(Leg::THROUGH_HOST)
    }

    /// A free slot has the protocol 0, and carries nothing.
    #[inline(always)]
    pub fn carries(&self, headers: &Headers) -> bool {
        headers.protocol != 0 && self.slot.route(self.generation).protocol == headers.protocol
    }

    #[inline(always)]
    pub fn state(&self) -> &'static PortState {
        &self.slot.ports[self.port.offset()]
    }

    /// That of the near leg's RTP or RTCP port, whichever the packet came to.
    #[inline(always)]
    pub fn state_of(&self, is_rtcp: bool) -> &'static PortState {
        &self.slot.ports[self.port.with_component(is_rtcp).offset()]
    }

    /// That of the far leg's RTCP port.
    #[inline(always)]
    pub fn far_rtcp_state(&self) -> &'static PortState {
        &self.slot.ports[self.port.opposite().with_component(true).offset()]
    }

    /// Another socket cannot displace the one that the leg sends to.
    #[inline(always)]
    pub fn note_local_sender(&self, port: u16) {
        if !self.sends_to_local_sender(&self.near_leg().remote) {
            self.slot.local_sender(self.port).set(port);
        }
    }

    /// Whether the near leg is at `address`, and its port is that of the socket on this host that
    /// has sent here.
    #[inline(always)]
    pub fn sends_to_local_sender(&self, address: &Address) -> bool {
        let noted = self.slot.local_sender(self.port).get();
        let leg = self.near_leg();
        noted != 0
            && leg.remote == *address
            && noted == leg.remote_port(self.port, self.state().latch.get())
    }

    /// Whether the socket on this host with this port has sent to the far leg's ports.
    #[inline(always)]
    pub fn has_far_local_sender(&self, port: u16) -> bool {
        let noted =
            |is_rtcp| self.slot.local_sender(self.port.opposite().with_component(is_rtcp)).get();
        port == noted(false) || port == noted(true)
    }

    #[inline(always)]
    pub fn renumbering(&self) -> &'static Renumbering {
        &self.slot.route(self.generation).renumbering[self.port.leg()]
    }

    #[inline(always)]
    pub fn near_leg(&self) -> &'static Leg {
        &self.slot.route(self.generation).legs[self.port.leg()]
    }

    #[inline(always)]
    pub fn far_leg(&self) -> &'static Leg {
        &self.slot.route(self.generation).legs[self.port.opposite().leg()]
    }

    #[inline(always)]
    pub fn way_to_far_leg(&self) -> Way {
        Way::new(&self.slot.hops[self.port.opposite().leg()], self.generation)
    }

    /// Decides on a packet that nobody has judged yet.
    #[inline(always)]
    pub fn decide(
        &self,
        frame: &impl Frame,
        headers: &Headers,
        is_probe: bool,
        translation: &mut Translation,
    ) -> Result<(), Reason> {
        self.admit(headers)?;
        if is_probe {
            return Err(Reason::Probe);
        }
        let state = self.state();
        if state.has_backlog() && maps::now() < state.lease.get()
            || self.needs_daemon(frame, headers)
        {
            return Err(Reason::Queued);
        }
        self.translate(frame, headers, translation)?;
        maps::load_barrier();
        // The daemon moved the binding while it was being read, so let the daemon decide.
        if self.slot.generation.get() != self.generation {
            return Err(Reason::Queued);
        }
        Ok(())
    }

    #[inline(always)]
    fn admit(&self, headers: &Headers) -> Result<(), Reason> {
        let state = self.state();
        let leg = self.near_leg();
        let latch = state.latch.get();
        if leg.is_current(self.port, latch, &headers.source) {
            return Ok(());
        }
        let route = self.slot.route(self.generation);
        let is_candidate = self.is_candidate(headers);
        match route.admit(self.port, latch, &headers.source, headers.opens_connection(), maps::now)
        {
            // A former source, which may be the present one too: a NAT can keep its mapping across
            // a move.
            Admission::Accept
                if is_candidate && leg.policy == PortPolicy::JUDGED && latch.port(leg) == 0 =>
            {
                Err(Reason::Queued)
            }
            Admission::Accept => Ok(()),
            Admission::AcceptAndLatch => {
                state.latch.set(Latch::new(leg, headers.source.port));
                Ok(())
            }
            Admission::Stranger
                if (is_candidate || leg.has(Leg::EXPECT_MOVE))
                    && state.unconfirmed_full.get() == 0 =>
            {
                Err(Reason::Unconfirmed)
            }
            Admission::Stranger => {
                maps::add(&state.refused, 1);
                Err(Reason::WrongSource)
            }
        }
    }

    /// It finds the slot's number again, since keeping that would cost every packet a register.
    #[inline(always)]
    fn is_candidate(&self, headers: &Headers) -> bool {
        let Some((index, _)) = maps::settings().locate(headers.destination.port) else {
            return false;
        };
        let Some(lane) = maps::lane(&headers.destination.address) else { return false };
        maps::candidates(lane.first_slot + index)
            .is_some_and(|legs| legs[self.port.leg()].contains(&headers.source.address))
    }

    /// It fills `translation` and does not return one: the compiler would copy the padding of such
    /// a `Result` from a stack slot that has held a pointer, and the verifier of Linux 6.12 refuses
    /// that.
    #[inline(always)]
    pub fn translate(
        &self,
        frame: &impl Frame,
        headers: &Headers,
        translation: &mut Translation,
    ) -> Result<(), Reason> {
        let leg = self.far_leg();
        let mut out = self.port.opposite();
        if (leg.flags | self.near_leg().flags) & Leg::RTCP_MUX != 0 {
            out =
                out.with_component(!leg.has(Leg::RTCP_MUX) && headers.is_rtcp(frame, ETHERNET_LEN));
        }
        if leg.remote.is_none() {
            return Err(Reason::NoPeer);
        }
        if headers.hop_limit <= 1 {
            return Err(Reason::HopLimit);
        }
        let port = leg.remote_port(out, self.slot.ports[out.offset()].latch.get());
        if port == 0 {
            return Err(Reason::Queued);
        }
        let local_port = headers.destination.port - self.port.offset() as u16 + out.offset() as u16;
        translation.source.address = leg.local;
        translation.source.port = local_port;
        translation.destination.address = leg.remote;
        translation.destination.port = port;
        translation.traffic_class = if leg.has(Leg::SETS_CLASS) {
            leg.traffic_class & !ECN_BITS | headers.traffic_class & ECN_BITS
        } else {
            headers.traffic_class
        };
        Ok(())
    }

    /// Counts a packet that leaves as `segments` packets on the wire.
    #[inline(always)]
    pub fn count_forwarded(&self, headers: &Headers, segments: u32) {
        let header_bytes =
            u32::from(headers.ip_header_len) + u32::from(headers.transport_header_len);
        maps::add(&self.state().packets, u64::from(segments));
        maps::add(&self.state().bytes, u64::from(headers.payload_len() + header_bytes * segments));
    }
}
