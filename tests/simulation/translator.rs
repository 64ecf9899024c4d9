//! The real translator's engine, with checks on what a B2BUA asks of it.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use sip_control::{
    media::{BindingId, LegSignalling, LegSpec, MediaCommand, MediaReply, Protocol},
    time::Time,
};
use translator_common::PING;
use translator_user::{
    Config, Mode, Options,
    control::{BindingInfo, BindingOwner, ExtendedReply, ExtendedRequest, Reply, Request},
    memory::MemoryTranslator,
};

const FIRST_PORT: u16 = 10_000;
/// More than any test makes, so that no port serves twice and an id names its ports.
const CAPACITY: u16 = 1000;
/// An AS leases its bindings, so the translator repeats their final counters after a crash. Nothing
/// renews them here, so the lease outlasts every test.
const LEASE: Duration = Duration::from_secs(30 * 86_400);
const MEDIA: &[u8] = b"media";

/// The ends of a UDP packet.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

/// Its timers run only when it is used, since ticking through minutes of silence would cost the
/// seeded runs most of their time.
pub struct Translator {
    pub address: IpAddr,
    /// After a restart, a B2BUA may name a binding that it has freed.
    pub forgives: bool,
    engine: MemoryTranslator,
    lease: Option<Duration>,
    /// The time of its last use.
    now: Time,
    created: u64,
    /// The latest from each of its ports.
    probes: BTreeMap<u16, Ends>,
}

pub fn remote(leg: &LegSpec) -> Option<SocketAddr> {
    leg.remote.map(|remote| SocketAddr::new(remote.address, remote.port))
}

fn datagram(Ends { source, destination }: Ends, payload: &[u8]) -> Vec<u8> {
    let (IpAddr::V4(from), IpAddr::V4(to)) = (source.ip(), destination.ip()) else {
        panic!("the simulated media is IPv4");
    };
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4(from.octets(), to.octets(), 64);
    builder.udp(source.port(), destination.port()).write(&mut packet, payload).unwrap();
    packet
}

fn parse(packet: &[u8]) -> Option<(Ends, &[u8])> {
    let sliced = SlicedPacket::from_ip(packet).unwrap();
    let (NetSlice::Ipv4(ip), TransportSlice::Udp(udp)) = (sliced.net?, sliced.transport?) else {
        return None;
    };
    let source = (ip.header().source_addr(), udp.source_port()).into();
    let destination = (ip.header().destination_addr(), udp.destination_port()).into();
    Some((Ends { source, destination }, udp.payload()))
}

impl Translator {
    pub fn anchor(address: IpAddr) -> Self {
        let addresses = vec![address];
        Self::new(
            address,
            Mode::Anchor { addresses, advertised: HashMap::new(), networks: HashMap::new() },
        )
    }

    pub fn on_device(internal: IpAddr) -> Self {
        let peer = [192, 0, 0, 8].into();
        Self::new(peer, Mode::Device { internal, peer })
    }

    fn new(address: IpAddr, mode: Mode) -> Self {
        let lease = matches!(mode, Mode::Anchor { .. }).then_some(LEASE);
        let ports = FIRST_PORT..=FIRST_PORT + 4 * CAPACITY - 1;
        let config = Config { ports, ..Config::new(mode, Vec::new()) };
        Self {
            address,
            forgives: false,
            engine: MemoryTranslator::new(&config, Options::default()).unwrap(),
            lease,
            now: Time::ZERO,
            created: 0,
            probes: BTreeMap::new(),
        }
    }

    /// Carries out a command of an agent, which says nothing of signalling.
    pub fn apply(&mut self, now: Time, command: MediaCommand) -> MediaReply {
        self.apply_with(now, command, Default::default())
    }

    pub fn apply_with(
        &mut self,
        now: Time,
        command: MediaCommand,
        signalling: [LegSignalling; 2],
    ) -> MediaReply {
        self.now = now;
        let is_update = matches!(command, MediaCommand::Update { .. });
        if let MediaCommand::Delete { id: binding } = command {
            let is_live = matches!(self.ask(Request::Get { binding }), Reply::Binding(_));
            assert!(is_live || self.forgives, "a binding is freed once");
        }
        let reply = self.engine.carry_out(now, command, signalling, self.lease);
        match &reply {
            MediaReply::Created(_) => self.created += 1,
            MediaReply::Gone => assert!(self.forgives, "an update names a live binding"),
            MediaReply::Refused(cause) => assert!(!is_update, "an update is refused: {cause}"),
            _ => {}
        }
        reply
    }

    fn ask(&mut self, request: impl Into<ExtendedRequest>) -> Reply {
        match self.engine.handle_request(self.now, &request.into()) {
            ExtendedReply::Basic(reply) => reply,
            other => panic!("{other:?}"),
        }
    }

    fn create_for(&mut self, owner: BindingOwner) -> Reply {
        self.ask(ExtendedRequest::CreateOwned {
            owner,
            protocol: Protocol::Udp,
            label: String::new(),
            legs: Box::default(),
            lease_ms: None,
        })
    }

    /// Lets another owner take all free ports.
    pub fn fill(&mut self) {
        while let Reply::Created(_) = self.create_for("other".parse().unwrap()) {}
    }

    /// How many bindings calls have ever had. Their ids count from 0.
    pub fn created(&self) -> u64 {
        self.created
    }

    fn list(&self) -> Vec<BindingInfo> {
        self.engine.bindings_of(&BindingOwner::CALLS)
    }

    /// The bindings of calls.
    pub fn bindings(&self) -> BTreeMap<BindingId, [LegSpec; 2]> {
        self.list().into_iter().map(|info| (info.anchor.id, [info.a.spec, info.b.spec])).collect()
    }

    /// Frees the other bindings, as a lease or an agent's start does.
    pub fn retain(&mut self, is_kept: impl Fn(&BindingId) -> bool) {
        for binding in self.bindings().into_keys().filter(|id| !is_kept(id)) {
            self.ask(Request::Delete { binding });
        }
    }

    /// Brings a new translator to where one was that had made `created` bindings, and kept these.
    pub fn restore(&mut self, now: Time, created: u64, kept: &BTreeMap<BindingId, [LegSpec; 2]>) {
        let protocol = Protocol::Udp;
        for _ in 0..created {
            self.apply(now, MediaCommand::Create { label: String::new(), protocol });
        }
        self.retain(|id| kept.contains_key(id));
        for (&id, legs) in kept {
            self.apply(now, MediaCommand::Update { id, protocol, legs: legs.clone().into() });
        }
    }

    /// Takes what the engine has sent, and returns the last packet of media among it.
    fn collect(&mut self) -> Option<Ends> {
        let mut media = None;
        while let Some(packet) = self.engine.poll_transmit() {
            match parse(&packet) {
                Some((ends, MEDIA)) => media = Some(ends),
                Some((ends, payload)) if payload == PING => {
                    self.probes.insert(ends.source.port(), ends);
                }
                _ => {}
            }
        }
        media
    }

    /// The latest probe from each port of a device.
    pub fn probes(&mut self) -> Vec<Ends> {
        self.collect();
        self.probes.values().copied().collect()
    }

    pub fn receive_probe(&mut self, now: Time, probe: Ends) {
        self.now = now;
        self.engine.handle_packet(now, &datagram(probe, &PING));
    }

    /// Sends a packet through the engine, and returns how it leaves. It must come from where
    /// signalling says that the peer is, so that neither grace nor a latch hides a wrong binding.
    pub fn forward(&mut self, now: Time, packet: Ends) -> Result<Ends, String> {
        let Ends { source, destination } = packet;
        let own = self.address;
        let Some(BindingInfo { anchor, a, b, .. }) =
            self.list().into_iter().find(|info| info.anchor.ports.contains(&destination.port()))
        else {
            return Err(format!("{own}: no binding on port {}", destination.port()));
        };
        let [near, far] = if anchor.ports[0] == destination.port() { [a, b] } else { [b, a] };
        let is_signalled = |leg: &LegSpec, peer: SocketAddr| {
            remote(leg).is_some_and(|named| named == peer || named == (peer.ip(), 0).into())
        };
        self.now = now;
        self.engine.handle_packet(now, &datagram(packet, MEDIA));
        let is_right = |sent: &Ends| {
            is_signalled(&near.spec, source)
                && is_signalled(&far.spec, sent.destination)
                && !far.spec.hold
        };
        let sent = self.collect();
        sent.filter(is_right)
            .ok_or_else(|| format!("{own}: {source} cannot pass {near:?} and {far:?}: {sent:?}"))
    }
}
