//! The translator's state, and everything that it does outside the kernel.

mod addresses;
mod bindings;
mod host_stack;
mod inheritance;
mod leases;
mod path_mtu;
mod probes;
mod queues;
mod receptions;
mod reopening;
mod report;
mod saving;
mod senders;
mod splicing;
mod stream_history;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use addresses::Addresses;
use bindings::{Binding, LegOrder};
use daemon_support::host::{Network, Routing};
use host_stack::HostStack;
use report::Loss;
pub use saving::CHECKPOINT_POLL;
use state_store::Store;
use translator_common::{
    Address, Errand, MAX_INTERFACES, Marker, PORTS_PER_SLOT, PortIndex, Settings,
};
use trim_core::{
    media::BindingId,
    time::{Time, Timers, earliest},
};

use crate::{
    Config, Error, Mode, Options,
    buffer::Buffer,
    control::{BindingOwner, Drain, ExtendedReply, ExtendedRequest, Feature, Reply, Request},
    error::Doing,
    kernel::{Logger, Predecessor, Programs, Slots, Tap, unused_programs},
    packet::{self, Reassembly, Summary},
    preflight,
};

/// Fits any access network: IPv6's smallest MTU, less the IPv6 and TCP headers.
const DEVICE_MSS: u16 = 1220;
/// Frames read in one go, so that control requests get their turn.
const READ_BATCH: usize = 1024;
/// Timers run and packets released in one go. It is less than a read, because the TAP device's
/// queue is the smaller one.
const TIMER_BATCH: usize = 256;
const ETHERNET_LEN: usize = 14;
/// Most bytes from unconfirmed senders: in all, and for one binding.
const UNCONFIRMED_LIMITS: (usize, usize) = (32 << 20, 4 << 20);

/// A port of a binding, and the packets that arrive on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Port {
    slot: u32,
    index: PortIndex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Queue(Port),
    Unconfirmed(Port),
    /// Packets wait to see whether the latched sender stays silent.
    Silence(Port),
    Probe(u32),
    /// Of a slot and a leg.
    PathMtu(u32, usize),
    Host,
    Routes,
    Policies,
    Leases,
    Sampling,
    Commit,
}

pub struct Engine {
    config: Config,
    options: Options,
    settings: Settings,
    pub programs: Programs,
    slots: Slots,
    pub tap: Tap,
    network: Arc<Network>,
    routing: Routing,
    host_stack: HostStack,
    addresses: Addresses,
    bindings: HashMap<u32, Binding>,
    slot_of: BTreeMap<BindingId, u32>,
    /// Least recently used first, so that a port rests before it serves again.
    free_slots: VecDeque<u32>,
    last_id: u64,
    last_reception: u64,
    sampling: splicing::Sampling,
    started: u64,
    drain: Drain,
    /// When each AS was last heard.
    present: BTreeMap<String, Time>,
    store: Option<Store>,
    must_commit: bool,
    /// During a take-over: the packets that have come for these ports.
    arrivals: HashMap<Port, u32>,
    freed: leases::Freed,
    held: Buffer<Port>,
    unconfirmed: Buffer<Port>,
    /// Taken out while it is in use.
    read_buffer: Option<Box<[u8]>>,
    tap_is_drained: bool,
    reassembly: Reassembly,
    fragment_id: u32,
    losses: BTreeMap<Loss, u64>,
    timers: Timers<Timer>,
    /// Shortest first: each queue that empties gives its stream back to the kernel, which leaves
    /// more time for the rest.
    due_queues: BTreeSet<(usize, Port)>,
    /// Watched bindings whose probes go unanswered.
    pub silent: Vec<BindingId>,
}

/// The clock of the eBPF programs.
pub fn now() -> Time {
    Time::ZERO + nix::time::ClockId::CLOCK_MONOTONIC.now().map_or(Duration::ZERO, Duration::from)
}

fn nanoseconds(time: Time) -> u64 {
    (time - Time::ZERO).as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Engine {
    pub async fn start(
        config: Config,
        options: Options,
        store: Option<Store>,
        network: Arc<Network>,
    ) -> Result<(Self, Logger), Error> {
        if !(1..=MAX_INTERFACES as usize).contains(&config.interfaces.len()) {
            return Err(Error::Config(format!("give from 1 to {MAX_INTERFACES} interfaces")));
        }
        let on_device = matches!(config.mode, Mode::Device { .. });
        for name in config.interfaces.iter().filter(|name| *name != crate::TUNNEL_INTERFACE) {
            match preflight::interface(&network, name) {
                // A modem or a tether may be plugged in later.
                Err(error) if on_device => tracing::warn!("waiting for {name} to appear: {error}"),
                outcome => drop(outcome?),
            }
        }
        // RTP wants even ports.
        let first_port = u32::from(*config.ports.start()).max(1).next_multiple_of(2);
        let slots_per_lane =
            (u32::from(*config.ports.end()) + 1).saturating_sub(first_port) / PORTS_PER_SLOT;
        if slots_per_lane == 0 {
            return Err(Error::Config(
                "the port range must hold at least four ports, from an even one".into(),
            ));
        }
        let addresses = Addresses::new(&config.mode, slots_per_lane)?;

        let tap = config
            .state_dir
            .as_deref()
            .map_or_else(Tap::create, |folder| Tap::open(&Tap::name_for(folder)))?;
        let settings = Settings {
            tap_ifindex: tap.ifindex,
            first_port,
            slots_per_lane,
            mss_limit: if on_device { DEVICE_MSS } else { 0 },
            log_drops: tracing::enabled!(tracing::Level::DEBUG).into(),
            first_anchor: if on_device { Address::NONE } else { addresses.of_slot(0)[0].into() },
        };
        let unused = unused_programs(config.attach, on_device);
        let (mut programs, slots, logger) =
            Programs::load_without(&unused, settings, addresses.slot_count())?;
        tap.configure(&config.mode, &network).await?;
        if store.is_some() {
            programs.predecessor = Some(Predecessor::find(&network, &tap.name)?);
            tap.set_persistent(true)?;
        }
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let mut engine = Self {
            host_stack: HostStack::new(&config, programs.take_hop_maps()?)?,
            settings,
            programs,
            slots,
            tap,
            network: network.clone(),
            routing: Routing::open().doing("open netlink")?,
            bindings: HashMap::new(),
            slot_of: BTreeMap::new(),
            free_slots: addresses.slots_interleaved().collect(),
            addresses,
            // From the clock, so that an id from before a restart names no binding.
            last_id: started,
            last_reception: started,
            sampling: Default::default(),
            started,
            drain: Drain::Off,
            present: BTreeMap::new(),
            store,
            must_commit: false,
            arrivals: HashMap::new(),
            freed: Default::default(),
            held: Buffer::new(config.buffer.total_bytes, config.buffer.subscriber_bytes),
            unconfirmed: Buffer::new(UNCONFIRMED_LIMITS.0, UNCONFIRMED_LIMITS.1),
            read_buffer: None,
            tap_is_drained: true,
            reassembly: Reassembly::default(),
            fragment_id: 0,
            losses: BTreeMap::new(),
            timers: Timers::default(),
            due_queues: BTreeSet::new(),
            silent: Vec::new(),
            config,
            options,
        };
        engine.take_over(network, on_device)?;
        Ok((engine, logger))
    }

    /// The programs are attached only once their maps are whole.
    fn take_over(&mut self, network: Arc<Network>, on_device: bool) -> Result<(), Error> {
        self.addresses.sync(
            &mut self.programs,
            self.config.interfaces.iter().filter_map(|name| network.link(name)),
        )?;
        let old_slots = self.restore()?;
        self.programs.attach_tap(&self.tap, on_device)?;
        self.programs.attach_loopback(&network.links)?;
        self.set_network(network)?;
        self.check_host(now());
        self.refresh_routes();
        self.programs.predecessor.iter_mut().try_for_each(Predecessor::retire)?;
        old_slots.inspect(|old| self.count_lost_in_restart(old));
        self.check_leases(now());
        self.save_settings();
        self.commit();
        Ok(())
    }

    /// Follows the host's interfaces, addresses and routes.
    pub fn set_network(&mut self, network: Arc<Network>) -> Result<(), Error> {
        self.network = network.clone();
        self.routing.forget();
        let links: Vec<_> =
            self.config.interfaces.iter().filter_map(|name| network.link(name)).collect();
        let mut outcome = self.addresses.sync(&mut self.programs, links.iter().copied());
        self.programs.detach_all_but(&links);
        // One that has gone again must not keep the others waiting.
        for link in links {
            outcome = outcome.and(self.programs.attach(link, self.config.attach));
        }
        self.refresh_exits();
        outcome
    }

    pub fn handle_request(&mut self, request: &ExtendedRequest) -> ExtendedReply {
        match request {
            ExtendedRequest::Features {} => ExtendedReply::Features(Feature::SUPPORTED.to_vec()),
            ExtendedRequest::Negotiate { binding, protocol, legs, signalling } => {
                let orders = [0, 1].map(|leg| {
                    Some(LegOrder { spec: legs[leg].clone(), signalling: signalling[leg] })
                });
                ExtendedReply::Basic(
                    self.update(*binding, Some(*protocol), orders).unwrap_or_else(Reply::Error),
                )
            }
            ExtendedRequest::Encrypted {} => ExtendedReply::Encrypted(self.encrypted()),
            ExtendedRequest::CreateOwned { owner, protocol, label, legs, lease_ms } => {
                let orders = legs.each_ref().map(LegOrder::from);
                let reply = self.create(owner.clone(), *protocol, label, orders, *lease_ms);
                ExtendedReply::Basic(reply.unwrap_or_else(Reply::Error))
            }
            ExtendedRequest::ListOwned { owner, after } => {
                ExtendedReply::Basic(self.list(Some(owner), *after))
            }
            ExtendedRequest::Basic(request) => {
                ExtendedReply::Basic(self.handle_basic_request(request))
            }
        }
    }

    fn handle_basic_request(&mut self, request: &Request) -> Reply {
        let reply = match request {
            Request::Create { protocol, label, a, b, lease_ms } => self.create(
                BindingOwner::CALLS,
                *protocol,
                label,
                [a, b].map(LegOrder::from),
                *lease_ms,
            ),
            Request::Update { binding, protocol, a, b } => {
                self.update(*binding, *protocol, [a, b].map(|leg| leg.as_ref().map(LegOrder::from)))
            }
            Request::Delete { binding } => self.delete(*binding),
            Request::Get { binding } => {
                self.find(*binding).map(|slot| Reply::Binding(Box::new(self.describe(slot))))
            }
            Request::List { after } => Ok(self.list(None, *after)),
            Request::Stats {} => Ok(Reply::Stats(self.stats())),
            Request::Renew { bindings } => Ok(self.renew(bindings)),
            Request::Receptions { after } => Ok(self.receptions(*after)),
            Request::Drain { mode } => {
                self.drain = *mode;
                self.save_settings();
                Ok(Reply::Done {})
            }
            Request::Presence { name } => Ok(self.note_presence(name)),
            Request::Hello { .. } => Ok(Reply::Done {}),
        };
        reply.unwrap_or_else(Reply::Error)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let next =
            earliest([self.timers.next(), self.must_commit.then(|| now() + CHECKPOINT_POLL)]);
        if self.due_queues.is_empty() { next } else { Some(Time::ZERO) }
    }

    pub fn handle_timeout(&mut self) {
        self.run_timers(now());
        let mut work = 0;
        while work < TIMER_BATCH
            && let Some((_, port)) = self.due_queues.pop_first()
        {
            let before = self.held.len(port);
            if self.bindings.contains_key(&port.slot) {
                self.service(now(), port);
            }
            work += 1 + before - self.held.len(port);
        }
    }

    fn run_timers(&mut self, due: Time) {
        for _ in 0..TIMER_BATCH {
            match self.timers.pop_due(due) {
                Some(Timer::Queue(port)) => _ = self.due_queues.insert((self.held.len(port), port)),
                Some(Timer::Unconfirmed(port)) => self.expire_unconfirmed(due, port),
                Some(Timer::Silence(port)) => self.judge_unconfirmed(due, port),
                Some(Timer::Probe(slot)) => self.send_probes(due, slot),
                Some(Timer::PathMtu(slot, leg)) => {
                    self.forget_path_mtu(slot, leg);
                    self.refresh_exits_of(slot);
                }
                Some(Timer::Host) => self.check_host(due),
                Some(Timer::Routes) => self.refresh_routes(),
                Some(Timer::Policies) => self.read_policies(),
                Some(Timer::Leases) => self.check_leases(due),
                Some(Timer::Sampling) => self.sample_streams(due),
                // Replies wait for this one, so it is left to the next `commit_if_urgent`.
                Some(Timer::Commit) if self.must_commit => {}
                Some(Timer::Commit) => self.commit_unless_busy(),
                None => return,
            }
        }
    }

    fn take_read_buffer(&mut self) -> Box<[u8]> {
        self.read_buffer.take().unwrap_or_else(|| vec![0; ETHERNET_LEN + (1 << 16) + 40].into())
    }

    /// Takes frames from the programs. False when more may be waiting.
    pub fn read_tap(&mut self) -> bool {
        let mut buffer = self.take_read_buffer();
        let drained = (0..READ_BATCH)
            .any(|_| self.tap.read(&mut buffer).map(|frame| self.handle_frame(frame)).is_none());
        self.read_buffer = Some(buffer);
        self.tap_is_drained = drained;
        drained
    }

    fn handle_frame(&mut self, frame: &[u8]) {
        let Some((link, packet)) = frame.split_first_chunk::<ETHERNET_LEN>() else { return };
        let marker = Marker::from_source_mac(std::array::from_fn(|at| link[6 + at]));
        if let Some(Marker { errand: Errand::PathMtu, detail: local_port }) = marker {
            return self.handle_too_big_report(now(), packet, local_port);
        }
        if let Some(Marker { errand: Errand::Send, .. }) = marker {
            return self.send_through_host(packet);
        }
        let Some(summary) = Summary::of(packet) else {
            if packet::is_fragment(packet)
                && let Some(whole) = self.reassembly.add(now(), packet)
                && Summary::of(&whole).and_then(|summary| self.port_of(&summary)).is_some()
            {
                self.inject(Marker::new(Errand::Arrive), &whole);
            }
            return;
        };
        match marker {
            Some(Marker { errand: Errand::Queue, .. }) => {
                self.handle_queued(now(), &summary, packet)
            }
            Some(Marker { errand: Errand::Probe, .. }) => self.handle_probe(now(), &summary),
            Some(Marker { errand: Errand::TooBig, detail: mtu }) => {
                self.handle_too_big(now(), &summary, packet, mtu)
            }
            _ => self.count_loss(Loss::NoSession, 1),
        }
    }

    fn inject(&mut self, marker: Marker, packet: &[u8]) {
        if self.tap.write(marker, packet).is_err() {
            self.count_loss(Loss::SlowPath, 1);
        }
    }

    /// The port of a live binding that a packet is addressed to.
    fn port_of(&self, packet: &Summary) -> Option<Port> {
        self.port_at(packet.destination)
    }

    fn port_at(&self, local: SocketAddr) -> Option<Port> {
        let (offset, index) = self.settings.locate(local.port())?;
        let slot = self.addresses.first_slot(local.ip())? + offset;
        self.bindings.contains_key(&slot).then_some(Port { slot, index })
    }

    fn local_port(&self, port: Port) -> u16 {
        let offset = port.slot % self.settings.slots_per_lane * PORTS_PER_SLOT;
        (self.settings.first_port + offset + port.index.offset() as u32) as u16
    }
}
