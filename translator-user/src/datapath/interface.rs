//! All that the engine asks of the kernel.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use translator_common::{Candidates, Errand, Exit, Marker, Reason, Route};
use trim_core::{
    media::{LegSpec, Protocol},
    time::Time,
};

use super::{layout::Layout, losses::Losses};
use crate::kernel::{Hook, LegId, Port, Slots};

/// The length of a frame's Ethernet header, whose source address is a [`Marker`].
pub const ETHERNET_LEN: usize = 14;

/// The fast path, as the engine sees it. The engine is generic over it, so no call is indirect.
pub trait Datapath {
    /// The clock by which the deadlines in the slots are judged.
    fn now(&self) -> Time;

    /// Which addresses and ports belong to which slot.
    fn layout(&self) -> &Layout;

    /// The routes, latches and counters of the bindings. Packets change them at any time.
    fn slots(&self) -> &Slots;

    /// Switches every packet of a binding to `route` in one step. The default route frees the slot.
    fn publish(&mut self, slot: u32, route: Route);

    /// Says whose packets are handed over when a leg does not know their sender.
    fn set_candidates(&mut self, leg: LegId, candidates: Candidates);

    /// The first slot behind an address, if packets to that address are translated.
    fn first_slot_at(&self, address: IpAddr) -> Option<u32>;

    /// Whether no program on this host has one of the slot's ports open.
    fn are_ports_free(&self, slot: u32, protocol: Protocol) -> bool;

    /// The way out for a leg's packets.
    fn exit(&self, spec: &LegSpec, path_mtu: Option<u16>) -> Exit;

    /// The next frame that has been handed over, if one is waiting.
    fn read_frame<'a>(&mut self, buffer: &'a mut [u8]) -> Option<&'a [u8]>;

    /// Hands an IP packet back. When this returns, it has been passed on or counted as lost.
    fn write_packet(&mut self, marker: Marker, packet: &[u8]);

    /// Sends a translated packet through the host's stack, for a leg under an IPsec policy.
    fn send_through_host(&mut self, packet: &[u8]);

    /// How many packets the fast path has dealt with for this reason.
    fn counter(&self, reason: Reason) -> u64;

    /// The packets that were lost on their way to or from the fast path.
    fn losses(&self) -> &Losses;

    /// The interfaces that packets are taken from, by name.
    fn interfaces(&self) -> BTreeMap<String, Hook>;

    /// The port of a live binding that has this address.
    fn port_at(&self, local: SocketAddr) -> Option<Port> {
        let (offset, index) = self.layout().locate(local.port())?;
        let slot = self.first_slot_at(local.ip())? + offset;
        (self.slots().route(slot).protocol != 0).then_some(Port { slot, index })
    }

    /// Sends a packet that needs no translation, by the leg that has the local port `from`.
    fn send_from(&mut self, from: u16, packet: &[u8]) {
        self.write_packet(Marker { errand: Errand::Send, detail: from }, packet);
    }

    /// The address that packets leave a port from.
    fn local_end(&self, port: Port) -> SocketAddr {
        SocketAddr::new(self.slots().leg(port.leg()).local.into(), self.layout().number(port))
    }
}
