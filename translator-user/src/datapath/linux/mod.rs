//! The datapath of a real host: the eBPF programs, the TAP device and the host's own stack.

mod addresses;
mod free_ports;
mod host_stack;

use std::{
    collections::BTreeMap,
    net::IpAddr,
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
    time::Duration,
};

use addresses::InstalledAddresses;
use daemon_support::host::{Link, Network, Routing};
use host_stack::HostStack;
use translator_common::{
    Address, Candidates, Errand, Exit, LOOPBACK_IFINDEX, MAX_INTERFACES, Marker, Reason, Route,
    Settings,
};
use trim_core::{
    media::{LegSpec, Protocol},
    time::Time,
};

use super::{
    interface::Datapath,
    layout::Layout,
    losses::{Loss, Losses},
};
use crate::{
    Attach, Config, Error, Mode, TUNNEL_INTERFACE,
    error::Doing,
    forwarding::Datagram,
    kernel::{Hook, LegId, Logger, Port, Predecessor, Programs, Slots, Tap, unused_programs},
    preflight,
};

/// Fits any access network: IPv6's smallest MTU, less the IPv6 and TCP headers.
const DEVICE_MSS: u16 = 1220;
/// For an access link that has just gone: IPv6's smallest MTU.
const FALLBACK_MTU: u32 = 1280;
/// How often to look for the changes that the kernel does not report.
const HOST_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const MAX_DATAGRAM_LEN: usize = 1 << 16;

pub struct LinuxDatapath {
    config: Config,
    layout: Layout,
    programs: Programs,
    host_stack: HostStack,
    tap: Tap,
    addresses: InstalledAddresses,
    network: Arc<Network>,
    routing: Routing,
    next_host_check: Time,
    /// Empty until a leg is under an IPsec policy.
    datagram_buffer: Vec<u8>,
    losses: Losses,
}

/// The clock of the eBPF programs.
fn monotonic_time() -> Time {
    Time::ZERO + nix::time::ClockId::CLOCK_MONOTONIC.now().map_or(Duration::ZERO, Duration::from)
}

fn configured_links<'a>(config: &Config, network: &'a Network) -> Vec<&'a Link> {
    config.interfaces.iter().filter_map(|name| network.link(name)).collect()
}

fn check_interfaces(config: &Config, network: &Network) -> Result<(), Error> {
    if !(1..=MAX_INTERFACES as usize).contains(&config.interfaces.len()) {
        return Err(Error::Config(format!("give from 1 to {MAX_INTERFACES} interfaces")));
    }
    for name in config.interfaces.iter().filter(|name| *name != TUNNEL_INTERFACE) {
        match (preflight::interface(network, name), &config.mode) {
            (Ok(_), _) => {}
            // A modem or a tether may be plugged in later.
            (Err(error), Mode::Device { .. }) => {
                tracing::warn!("waiting for {name} to appear: {error}");
            }
            (Err(error), Mode::Anchor { .. }) => return Err(error),
        }
    }
    Ok(())
}

fn settings(layout: &Layout, tap: &Tap) -> Settings {
    let is_device = layout.is_device();
    Settings {
        tap_ifindex: tap.ifindex,
        mss_limit: if is_device { DEVICE_MSS } else { 0 },
        log_drops: tracing::enabled!(tracing::Level::DEBUG).into(),
        first_anchor: if is_device { Address::NONE } else { layout.addresses_of(0)[0].into() },
        ..layout.port_settings()
    }
}

impl LinuxDatapath {
    /// Loads the programs. They get no packets before [`Self::attach`], so the slots can be filled
    /// first.
    pub async fn load(config: Config, network: Arc<Network>) -> Result<(Self, Logger), Error> {
        check_interfaces(&config, &network)?;
        let layout = Layout::new(&config, preflight::address)?;
        let tap = match &config.state_dir {
            Some(folder) => Tap::open(&Tap::name_for(folder))?,
            None => Tap::create()?,
        };
        let unused = unused_programs(config.attach, layout.is_device());
        let (mut programs, slots, logger) =
            Programs::load_without(&unused, settings(&layout, &tap), layout.slot_count())?;
        tap.configure(&config.mode, &network).await?;
        if config.state_dir.is_some() {
            programs.succeed(Predecessor::find(&network, &tap.name)?);
            tap.set_persistent(true)?;
        }
        let maps = programs.take_hop_maps()?;
        let mut host_stack = HostStack::new(slots, maps, tap.ifindex, config.ports.clone())?;
        if let Mode::Anchor { addresses, .. } = &config.mode {
            host_stack.find_vrfs(addresses, &config.interfaces);
        }
        let routing = Routing::open().doing("open netlink")?;
        let mut addresses = InstalledAddresses::default();
        addresses.sync(&mut programs, &layout, &configured_links(&config, &network))?;
        let datapath = Self {
            config,
            layout,
            programs,
            host_stack,
            tap,
            addresses,
            network,
            routing,
            next_host_check: Time::ZERO,
            datagram_buffer: Vec::new(),
            losses: Losses::default(),
        };
        Ok((datapath, logger))
    }

    /// The programs that an earlier process with the same state directory has left running.
    pub fn predecessor(&self) -> Option<&Predecessor> {
        self.programs.predecessor().filter(|predecessor| predecessor.is_running())
    }

    /// Attaches the programs in place of the predecessor's.
    pub fn attach(&mut self) -> Result<(), Error> {
        self.programs.attach_tap(&self.tap, self.layout.is_device())?;
        self.programs.attach_loopback(&self.network.links)?;
        self.set_network(self.network.clone())?;
        self.check_host();
        if self.host_stack.refresh_routes(monotonic_time) {
            self.forget_next_hops();
        }
        self.programs.retire_predecessor()
    }

    /// Follows the host's interfaces, addresses and routes. A leg's exit may differ afterwards.
    pub fn set_network(&mut self, network: Arc<Network>) -> Result<(), Error> {
        self.network = network;
        self.routing.forget();
        let links = configured_links(&self.config, &self.network);
        let mut outcome = self.addresses.sync(&mut self.programs, &self.layout, &links);
        self.programs.detach_all_but(&links);
        // One that has gone again must not keep the others waiting.
        for link in links {
            outcome = outcome.and(self.programs.attach(link, self.config.attach));
        }
        outcome
    }

    /// It is readable when [`Datapath::read_frame`] has a frame.
    pub fn tap_descriptor(&self) -> RawFd {
        self.tap.as_raw_fd()
    }

    /// It is readable when [`Self::read_sockets`] has work.
    pub fn sockets_descriptor(&self) -> RawFd {
        self.host_stack.sockets_descriptor()
    }

    /// Hands the programs what the host has decrypted. False when more may be waiting.
    pub fn read_sockets(&mut self) -> bool {
        self.datagram_buffer.resize(MAX_DATAGRAM_LEN, 0);
        self.host_stack.receive(&mut self.datagram_buffer, |datagram| {
            let write = |packet: Vec<u8>| self.tap.write(Marker::new(Errand::Arrive), &packet).ok();
            if datagram.to_packet().and_then(write).is_none() {
                self.losses.add(Loss::SlowPath, 1);
            }
        })
    }

    /// A link, a route, a rule or a neighbour has changed.
    pub fn handle_routing_change(&mut self) {
        self.forget_next_hops();
        self.host_stack.note_routing_change();
    }

    /// A link, its addresses or its settings have changed.
    pub fn handle_interface_change(&mut self) {
        let Mode::Anchor { addresses, .. } = &self.config.mode else { return };
        // Writing the host's `ip_forward` sets that of every interface.
        if let Err(error) = self.tap.allow_route_lookups(addresses) {
            tracing::warn!("{error}");
        }
        self.host_stack.find_vrfs(addresses, &self.config.interfaces);
        self.handle_routing_change();
    }

    /// An IPsec policy has come or gone.
    pub fn handle_policy_change(&mut self) {
        self.host_stack.note_policy_change();
    }

    pub fn poll_timeout(&self) -> Time {
        self.host_stack
            .poll_timeout()
            .map_or(self.next_host_check, |due| due.min(self.next_host_check))
    }

    pub fn handle_timeout(&mut self) {
        if self.next_host_check <= monotonic_time() {
            self.check_host();
        }
        if self.host_stack.handle_timeout(&self.layout, monotonic_time) {
            self.forget_next_hops();
        }
    }

    fn check_host(&mut self) {
        self.next_host_check = monotonic_time() + HOST_CHECK_INTERVAL;
        self.host_stack.check_ephemeral_ports(&self.layout);
        if self.config.attach != Attach::Tc {
            self.host_stack.probe_neighbours_of_xdp();
            if let Err(error) = self.programs.refresh_xdp_exits() {
                tracing::warn!("{error}");
            }
        }
    }

    fn forget_next_hops(&mut self) {
        if let Err(error) = self.programs.forget_next_hops() {
            tracing::warn!("{error}");
        }
    }
}

impl Datapath for LinuxDatapath {
    fn now(&self) -> Time {
        monotonic_time()
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn slots(&self) -> &Slots {
        self.host_stack.slots()
    }

    fn publish(&mut self, slot: u32, route: Route) {
        self.host_stack.publish(&self.layout, slot, route);
    }

    fn set_candidates(&mut self, leg: LegId, candidates: Candidates) {
        self.programs.set_candidates(leg.slot, leg.side, candidates);
    }

    fn first_slot_at(&self, address: IpAddr) -> Option<u32> {
        self.addresses.first_slot(address)
    }

    fn are_ports_free(&self, slot: u32, protocol: Protocol) -> bool {
        let of_access: Vec<IpAddr>;
        let addresses = if self.layout.is_device() {
            of_access = self.addresses.of_access().collect();
            &of_access
        } else {
            self.layout.addresses_of(slot)
        };
        let is_free = |port| free_ports::is_free(self.layout.number(port), protocol, addresses);
        Port::all(slot).into_iter().all(is_free)
    }

    fn exit(&self, spec: &LegSpec, path_mtu: Option<u16>) -> Exit {
        let path_mtu = path_mtu.map(u32::from);
        let Some((access, remote)) = spec.access.zip(spec.remote) else {
            let ifindex = if self.layout.is_device() { self.tap.ifindex } else { 0 };
            return Exit { ifindex, mtu: path_mtu.unwrap_or(0), ..Exit::default() };
        };
        // No link leads to a translator on this host.
        if self.network.links.iter().any(|link| link.addresses.contains(&remote.address)) {
            return Exit { ifindex: LOOPBACK_IFINDEX, ..Exit::default() };
        }
        let link = self.network.links.iter().find(|link| link.index == access.ifindex);
        let egress = self.routing.egress_from(access.ifindex, access.address, remote.address);
        let next_hop = egress.map_or(remote.address, |egress| egress.next_hop);
        let link_mtu = link.map_or(FALLBACK_MTU, |link| link.mtu);
        let route_mtu = egress.and_then(|egress| egress.mtu);
        let mtu = [route_mtu, path_mtu].into_iter().flatten().fold(link_mtu, u32::min);
        Exit { ifindex: access.ifindex, mtu, next_hop: next_hop.into() }
    }

    fn read_frame<'a>(&mut self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        self.tap.read(buffer)
    }

    fn write_packet(&mut self, marker: Marker, packet: &[u8]) {
        if self.tap.write(marker, packet).is_err() {
            self.losses.add(Loss::SlowPath, 1);
        }
    }

    fn send_through_host(&mut self, packet: &[u8]) {
        let send = |datagram: Datagram<'_>| {
            let port = self.port_at(datagram.source);
            port.is_some_and(|port| self.host_stack.send(port.slot, datagram))
        };
        if !Datagram::of(packet).is_some_and(send) {
            self.losses.add(Loss::Ipsec, 1);
        }
    }

    fn counter(&self, reason: Reason) -> u64 {
        self.programs.counter(reason)
    }

    fn losses(&self) -> &Losses {
        &self.losses
    }

    fn interfaces(&self) -> BTreeMap<String, Hook> {
        self.programs.hooks().map(|(name, hook)| (name.to_owned(), hook)).collect()
    }
}
