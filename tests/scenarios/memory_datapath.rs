//! The datapath in memory, on which the simulation runs, must treat packets as the eBPF programs
//! do.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use sip_control::{
    media::{BindingId, LegSpec, Protocol, SourcePort},
    time::Time,
};
use testbed::{control::leg, wait_until};
use translator_user::{
    Attach, Config, Mode, Options,
    control::{BindingInfo, ExtendedReply, Reply, Request},
    memory::MemoryTranslator,
};

use crate::{share_machine, support::relay::Relay};

/// Longer than the test, because only one of the two translators runs on the real clock.
const GRACE: Duration = Duration::from_secs(3600);
const STEPS: u32 = 400;

/// What has become of the packets of one leg.
#[derive(Debug, PartialEq)]
struct Counters {
    forwarded: [u64; 2],
    bytes: [u64; 2],
    refused: u64,
    buffered: u64,
}

fn counters(binding: BindingInfo) -> [Counters; 2] {
    [binding.a, binding.b].map(|leg| Counters {
        forwarded: leg.packets,
        bytes: leg.bytes,
        refused: leg.refused,
        buffered: leg.held,
    })
}

/// A real translator and one in memory, which get the same requests and the same packets.
struct Twins {
    relay: Relay,
    memory: MemoryTranslator,
    now: Time,
}

impl Twins {
    fn new(attach: Attach) -> Result<Self> {
        let relay = Relay::new(attach, &format!("--grace {}s", GRACE.as_secs()))?;
        let addresses = vec![relay.host.port.ipv4];
        let mode = Mode::Anchor { addresses, advertised: HashMap::new(), networks: HashMap::new() };
        let config = Config { grace: GRACE, ..Config::new(mode, Vec::new()) };
        let memory = MemoryTranslator::new(&config, Options::default())?;
        Ok(Self { relay, memory, now: Time::ZERO })
    }

    fn ask_memory(&mut self, request: Request) -> Result<Reply> {
        match self.memory.handle_request(self.now, &request.into()) {
            ExtendedReply::Basic(reply) => Ok(reply),
            other => bail!("unexpected {other:?}"),
        }
    }

    fn send(&mut self, from: &UdpSocket, to: SocketAddr, payload: &[u8]) -> Result<()> {
        let source = from.local_addr()?;
        let (IpAddr::V4(source_ip), IpAddr::V4(destination_ip)) = (source.ip(), to.ip()) else {
            bail!("this test is IPv4");
        };
        let mut packet = Vec::new();
        PacketBuilder::ipv4(source_ip.octets(), destination_ip.octets(), 64)
            .udp(source.port(), to.port())
            .write(&mut packet, payload)?;
        self.memory.handle_packet(self.now, &packet);
        from.send_to(payload, to)?;
        Ok(())
    }

    /// Lets the one in memory release what it has buffered, and returns its counters.
    fn predict(&mut self, binding: BindingId) -> Result<[Counters; 2]> {
        let horizon = self.now + Duration::from_millis(500);
        while let Some(at) = self.memory.poll_timeout().filter(|at| *at <= horizon) {
            self.now = self.now.max(at);
            self.memory.handle_timeout(self.now);
        }
        match self.ask_memory(Request::Get { binding })? {
            Reply::Binding(info) => Ok(counters(*info)),
            other => bail!("unexpected {other:?}"),
        }
    }

    /// Each packet that the one in memory has sent must be the next to reach its real socket.
    fn check_deliveries(&mut self, sockets: &[UdpSocket]) -> Result<()> {
        while let Some(packet) = self.memory.poll_transmit() {
            let sliced = SlicedPacket::from_ip(&packet)?;
            let (Some(NetSlice::Ipv4(ip)), Some(TransportSlice::Udp(udp))) =
                (sliced.net, sliced.transport)
            else {
                bail!("the translator has sent something else than UDP");
            };
            let source = SocketAddr::from((ip.header().source_addr(), udp.source_port()));
            let to = SocketAddr::from((ip.header().destination_addr(), udp.destination_port()));
            let socket = sockets.iter().find(|socket| socket.local_addr().is_ok_and(|it| it == to));
            let mut received = [0; 64];
            let (length, real_source) =
                socket.context("no peer is there")?.recv_from(&mut received)?;
            assert_eq!((&received[..length], real_source), (udp.payload(), source));
        }
        Ok(())
    }
}

fn random_leg(rng: &mut StdRng, places: &[UdpSocket]) -> Result<LegSpec> {
    let place = places.choose(rng).context("no place")?.local_addr()?;
    let policies = [SourcePort::Exact, SourcePort::Latch, SourcePort::Any];
    let source_port = *policies.choose(rng).context("no policy")?;
    Ok(LegSpec { source_port, hold: rng.random_bool(0.3), ..leg(place) })
}

#[test]
fn both_forward_refuse_latch_and_buffer_the_same_packets() -> Result<()> {
    let _machine = share_machine();
    for (seed, attach) in [(1, Attach::Tc), (2, Attach::Xdp)] {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut twins = Twins::new(attach)?;
        let other_host = twins.relay.world.host()?;
        let sockets = [
            twins.relay.socket(0)?,
            twins.relay.socket(0)?,
            other_host.namespace.udp((other_host.port.ipv4, 0))?,
            twins.relay.socket(1)?,
        ];
        let [places @ .., far] = &sockets;
        let (anchor, ports) = twins.relay.bind(&places[0], far)?;
        let Reply::Created(twin) = twins.ask_memory(Request::Create {
            protocol: Protocol::Udp,
            label: String::new(),
            a: leg(places[0].local_addr()?),
            b: leg(far.local_addr()?),
            lease_ms: None,
        })?
        else {
            bail!("no binding in memory");
        };
        assert_eq!(twin.ports, anchor.ports);

        for step in 0..STEPS {
            let payload = format!("packet {step}");
            match rng.random_range(0..10) {
                0 => {
                    let a = random_leg(&mut rng, places)?;
                    twins.relay.control.set_leg_a(anchor.id, a.clone())?;
                    let a = Some(a);
                    twins.ask_memory(Request::Update {
                        binding: twin.id,
                        protocol: None,
                        a,
                        b: None,
                    })?;
                }
                1..4 => twins.send(far, ports[1], payload.as_bytes())?,
                _ => {
                    let from = places.choose(&mut rng).context("no place")?;
                    twins.send(from, ports[0], payload.as_bytes())?;
                }
            }
            let predicted = twins.predict(twin.id)?;
            let mut seen = None;
            wait_until("the same counters", || {
                Ok(*seen.insert(counters(twins.relay.control.binding(anchor.id)?)) == predicted)
            })
            .with_context(|| format!("{attach:?}, step {step}: {seen:?} for {predicted:?}"))?;
            twins.check_deliveries(&sockets)?;
        }
        let [near, far] = twins.predict(twin.id)?;
        assert!(near.refused > 0 && near.forwarded[0] > 0 && far.forwarded[0] > 0);
    }
    Ok(())
}
