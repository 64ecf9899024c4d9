//! Two home networks, three devices and five phones, which can be stored at any moment and go on
//! from there.

use std::{
    net::{IpAddr, SocketAddr},
    sync::LazyLock,
    time::Duration,
};

use app_server::Server;
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::{B2bua, Side},
    flow::{Flow, Packet, Peer, Transport},
    media::Access,
    time::{Time, earliest},
};
use ue_agent::{Agent, Command, Link, Output};

use super::{
    node::{Daemon, Node, StoredNode, drain},
    phone::Phone,
};
use crate::translator::{Ends, Translator};

/// These three name a device, its node and its phone. The first two are Alice's.
pub const PC: usize = 0;
pub const TV: usize = 1;
pub const BOB: usize = 2;
/// Plain phones. The one on the desk is Alice's.
pub const CAROL: usize = 3;
pub const DESK: usize = 4;
/// The nodes that follow the devices.
pub const HOMES: [usize; 2] = [3, 4];

pub const ALICE_URI: &str = "sip:alice@10.100.0.1:5060";
pub const BOB_URI: &str = "sip:bob@10.100.1.1:5060";
pub const CAROL_URI: &str = "sip:carol@10.2.0.1:5060";
pub const INTERFACES: [&str; 2] = ["wlan0", "cell0"];
const TICK: Duration = Duration::from_secs(1);
static SHOWS_SIP: LazyLock<bool> = LazyLock::new(|| std::env::var_os("TRIM_CRASH").is_some());

/// How Alice's devices reach her AS.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Network {
    Direct,
    Nat,
    /// Through another P-CSCF on each link.
    Core,
    /// As `Core`, and a handover waits for resources.
    Reserving,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Event {
    /// With the flow as its receiver sees it.
    Arrival(Packet),
    Tick,
    LinkUp {
        device: usize,
        link: usize,
    },
    Reserved {
        device: usize,
    },
    /// The network ends the pause of Alice's media.
    Resume,
    Restart {
        node: usize,
    },
}

/// All but the daemons.
#[derive(Clone, Serialize, Deserialize)]
pub struct Surroundings {
    pub now: Time,
    pub phones: Vec<Phone>,
    network: Network,
    links_up: [[bool; 2]; 3],
    /// In the order of their times.
    events: Vec<(Time, Event)>,
}

/// A world whose daemons have all been stopped.
#[derive(Serialize, Deserialize)]
pub struct Moment {
    pub around: Surroundings,
    pub nodes: Vec<StoredNode>,
}

pub struct World {
    pub around: Surroundings,
    pub nodes: Vec<Node>,
    /// How long a daemon that dies stays dead.
    pub downtime: Duration,
    /// The step after which one died.
    pub crash: Option<String>,
    /// The nodes that a user or the operator has spoken to.
    pub commanded: Vec<usize>,
    rng: StdRng,
}

fn home_address(home: usize) -> SocketAddr {
    ([10, 100, home as u8, 1], 5060).into()
}

fn internal_address(device: usize) -> IpAddr {
    [10, 255, device as u8, 1].into()
}

/// The NAT maps 192.168.0.0/16 to 198.18.0.0/16, and keeps the ports.
fn translate(address: SocketAddr, from: [u8; 2], to: [u8; 2]) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) if ip.octets().starts_with(&from) => {
            ([to[0], to[1], ip.octets()[2], ip.octets()[3]], address.port()).into()
        }
        _ => address,
    }
}

fn public(address: SocketAddr) -> SocketAddr {
    translate(address, [192, 168], [198, 18])
}

fn private(address: SocketAddr) -> SocketAddr {
    translate(address, [198, 18], [192, 168])
}

fn device_node(device: usize, network: Network, seed: [u8; 32]) -> Node {
    let config = ue_agent::Config {
        user: if device == BOB { BOB_URI } else { ALICE_URI }.parse().unwrap(),
        password: Some("secret".into()),
        auth_name: None,
        interfaces: INTERFACES.map(String::from).into(),
        internal_address: internal_address(device),
        registers: true,
        reserves: network == Network::Reserving,
        trust: Vec::new(),
        phone: Some(format!("sip:{}:5062", internal_address(device)).parse().unwrap()),
        instance: device as u128,
        device: Some(["pc", "tv", "mobile"][device].to_owned()),
    };
    Node::new(
        Daemon::Agent(Box::new(Agent::new(config, seed))),
        Translator::on_device(internal_address(device)),
    )
}

fn home_node(home: usize, seed: [u8; 32]) -> Node {
    let config = app_server::Config {
        users: ["alice:secret", "bob:secret"][home].parse().unwrap(),
        trust: ["10.2.0.0/16", "10.100.0.0/15"].map(|network| network.parse().unwrap()).into(),
        ..app_server::Config::new(vec![home_address(home)])
    };
    let translator = Translator::anchor([10, 100, home as u8, 2].into());
    Node::new(Daemon::Server(Box::new(Server::new(config, seed))), translator)
}

impl World {
    /// The PC and Bob's device have registered. The TV is off.
    pub fn new(network: Network, seed: u64) -> Self {
        let on_device = |device, user| {
            Phone::new(
                user,
                (internal_address(device), 5062).into(),
                (internal_address(device), 5060).into(),
            )
        };
        let phones = vec![
            on_device(PC, ALICE_URI),
            on_device(TV, ALICE_URI),
            on_device(BOB, BOB_URI),
            Phone::new(CAROL_URI, ([10, 2, 0, 1], 5060).into(), home_address(0)),
            Phone::new(ALICE_URI, ([10, 2, 1, 1], 5060).into(), home_address(0)),
        ];
        let links_up = [[true; 2], [false; 2], [true; 2]];
        let events = vec![(Time::ZERO, Event::Tick)];
        let mut world =
            Self::within(Surroundings { now: Time::ZERO, phones, network, links_up, events }, seed);
        world.show_links(PC);
        world.show_links(BOB);
        world.run_for(2);
        world
    }

    fn within(around: Surroundings, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut nodes = Vec::from(
            [PC, TV, BOB].map(|device| device_node(device, around.network, rng.random())),
        );
        nodes.extend([0, 1].map(|home| home_node(home, rng.random())));
        Self { around, nodes, downtime: Duration::ZERO, crash: None, commanded: Vec::new(), rng }
    }

    pub fn store(&self) -> Moment {
        Moment { around: self.around.clone(), nodes: self.nodes.iter().map(Node::store).collect() }
    }

    /// The daemons have read their stores, and the agents have not yet seen their links.
    pub fn open(moment: &Moment) -> Self {
        let mut world = Self::within(moment.around.clone(), u64::MAX);
        world
            .nodes
            .iter_mut()
            .zip(&moment.nodes)
            .for_each(|(node, stored)| node.restore(moment.around.now, stored));
        world
    }

    pub fn agent(&mut self, device: usize) -> &mut Agent {
        let Daemon::Agent(agent) = &mut self.nodes[device].daemon else {
            panic!("node {device} is no device")
        };
        agent
    }

    /// That of Alice's AS.
    pub fn home(&mut self) -> &mut B2bua {
        self.commanded.push(HOMES[0]);
        let Daemon::Server(server) = &mut self.nodes[HOMES[0]].daemon else {
            panic!("a home has an AS")
        };
        server.b2bua_mut()
    }

    pub fn phone(&mut self, phone: usize) -> &mut Phone {
        &mut self.around.phones[phone]
    }

    pub fn command(&mut self, device: usize, command: Command) {
        let now = self.around.now;
        self.commanded.push(device);
        self.agent(device).command(now, command);
    }

    fn link(&self, device: usize, link: usize) -> Link {
        let network = if device == BOB { Network::Direct } else { self.around.network };
        let [first, second] = if network == Network::Nat { [192, 168] } else { [10, 1] };
        let address = IpAddr::from([first, second, device as u8, 1 + link as u8]);
        let proxy = match network {
            Network::Direct | Network::Nat => home_address(usize::from(device == BOB)),
            Network::Core | Network::Reserving => ([10, 101, 0, 1 + link as u8], 5060).into(),
        };
        Link {
            name: INTERFACES[link].to_owned(),
            access: Access { ifindex: link as u32, address },
            sip: (address, 5060).into(),
            proxy: Peer::new(Transport::Udp, proxy),
        }
    }

    fn links(&self, device: usize) -> Vec<Link> {
        (0..2)
            .filter(|link| self.around.links_up[device][*link])
            .map(|link| self.link(device, link))
            .collect()
    }

    pub fn show_links(&mut self, device: usize) {
        let now = self.around.now;
        let links = self.links(device);
        self.agent(device).set_links(now, links);
    }

    fn device_at(&self, address: IpAddr) -> Option<usize> {
        [PC, TV, BOB].into_iter().find(|&device| {
            address == internal_address(device)
                || self.links(device).iter().any(|link| link.sip.ip() == address)
        })
    }

    pub fn after(&mut self, delay: Duration, event: Event) {
        let at = self.around.now + delay;
        let place = self.around.events.partition_point(|(other, _)| *other <= at);
        self.around.events.insert(place, (at, event));
    }

    fn transmit(&mut self, packet: Packet) {
        if *SHOWS_SIP {
            println!(
                "{:?} {:?}\n{}",
                self.around.now,
                packet.flow,
                String::from_utf8_lossy(&packet.bytes)
            );
        }
        let flow =
            Flow::udp(private(packet.flow.peer.address().unwrap()), public(packet.flow.local));
        // One delay for all keeps the messages in order.
        self.after(Duration::from_millis(10), Event::Arrival(Packet { flow, ..packet }));
    }

    /// Moves every output to where it goes.
    pub fn flush(&mut self) {
        for device in [PC, TV, BOB] {
            let outputs = drain(|| self.agent(device).poll_output());
            if !self.nodes[device].is_dead() {
                outputs.into_iter().for_each(|output| self.obey(device, output));
            }
        }
        let now = self.around.now;
        let mut packets: Vec<Packet> =
            self.nodes.iter_mut().flat_map(|node| node.flush(now)).collect();
        self.around.phones.iter_mut().for_each(|phone| packets.append(&mut phone.outbox));
        packets.into_iter().for_each(|packet| self.transmit(packet));
        if self.crash.is_none()
            && let Some(node) = self.nodes.iter().position(Node::is_dead)
        {
            self.crash = self.nodes[node].life.died_after.clone();
            self.after(self.downtime, Event::Restart { node });
        }
    }

    fn restart(&mut self, node: usize) {
        let seed = self.rng.random();
        let home = HOMES.iter().position(|home| *home == node);
        let fresh = home.map_or_else(
            || device_node(node, self.around.network, seed),
            |home| home_node(home, seed),
        );
        self.nodes[node].restart(self.around.now, fresh);
        if home.is_none() {
            self.show_links(node);
        }
    }

    fn obey(&mut self, device: usize, output: Output) {
        let delay = Duration::from_millis(self.rng.random_range(200..800));
        match output {
            Output::SwitchRadio { to, .. } => {
                self.around.links_up[device] = [false; 2];
                self.show_links(device);
                self.after(delay, Event::LinkUp { device, link: usize::from(to == INTERFACES[1]) });
            }
            Output::Reserve { .. } => self.after(delay, Event::Reserved { device }),
            Output::Done(..) => {}
        }
    }

    fn handle(&mut self, event: Event) {
        let now = self.around.now;
        match event {
            Event::Arrival(packet) => self.deliver(packet),
            Event::Tick => {
                self.around.phones.iter_mut().for_each(|phone| phone.tick(now));
                self.after(TICK, Event::Tick);
            }
            Event::LinkUp { device, link } => {
                self.around.links_up[device][link] = true;
                self.show_links(device);
                self.agent(device).radio_switched(now, Ok(()));
            }
            Event::Reserved { device } => self.agent(device).resources_reserved(now, Ok(())),
            Event::Restart { node } => self.restart(node),
            Event::Resume if self.nodes[HOMES[0]].is_dead() => self.after(TICK, Event::Resume),
            Event::Resume => {
                let link = self.link(PC, 0);
                let key = self.home().keys().next().unwrap();
                let party = self.home().party(key, Side::A).unwrap();
                let subscriber = party.owner.unwrap().subscriber;
                let contact = party.contact.clone();
                let flow = Flow::udp(home_address(0), link.sip);
                self.home().resume(now, &subscriber, [link.sip.ip(); 2], &flow, &contact);
            }
        }
    }

    fn deliver(&mut self, packet: Packet) {
        let now = self.around.now;
        let to = packet.flow.local;
        if let Some(phone) = self.around.phones.iter_mut().find(|phone| phone.address() == to) {
            phone.handle_packet(now, &packet);
        } else if let Some(device) = self.device_at(to.ip()) {
            self.nodes[device].handle_packet(now, packet);
        } else if let Some(home) = (0..2).find(|home| home_address(*home) == to) {
            self.nodes[HOMES[home]].handle_packet(now, packet);
        } else if crate::proxy::has_address(to.ip())
            && let Some(packet) = crate::proxy::forward(packet, home_address(0))
        {
            self.transmit(packet);
        }
    }

    /// Does the next thing that is due by `end`. False if there is none.
    pub fn step(&mut self, end: Time) -> bool {
        self.flush();
        let now = self.around.now;
        if !self.nodes.iter_mut().any(|node| node.hear_translator(now)) {
            let event_at = self.around.events[0].0;
            let next = earliest(self.nodes.iter().map(Node::poll_timeout))
                .map_or(event_at, |at| at.min(event_at));
            if next > end {
                return false;
            }
            self.around.now = next.max(now);
            if next == event_at {
                let (_, event) = self.around.events.remove(0);
                self.handle(event);
            } else {
                self.nodes.iter_mut().for_each(|node| node.handle_timeout(self.around.now));
            }
        }
        self.flush();
        true
    }

    pub fn run_for(&mut self, seconds: u64) {
        let end = self.around.now + Duration::from_secs(seconds);
        assert!(
            (0..100_000).any(|_| !self.step(end)),
            "time stands still at {:?}",
            self.around.now
        );
    }

    fn home_translator_at(&mut self, address: IpAddr) -> Option<&mut Translator> {
        let home =
            HOMES.into_iter().find(|home| self.nodes[*home].translator.address == address)?;
        Some(&mut self.nodes[home].translator)
    }

    /// Lets the home translators learn the ports of the devices behind NAT.
    pub fn deliver_probes(&mut self) {
        let now = self.around.now;
        for device in [PC, TV, BOB] {
            for probe in self.nodes[device].translator.probes() {
                if let Some(home) = self.home_translator_at(probe.destination.ip()) {
                    home.receive_probe(now, Ends { source: public(probe.source), ..probe });
                }
            }
        }
    }

    /// Follows a packet from one phone to another. Returns how many home translators it passed.
    pub fn trace(&mut self, from: usize, to: usize) -> Result<usize, String> {
        let now = self.around.now;
        let phone = &self.around.phones[from];
        let destination = phone.sends_to().ok_or(format!("phone {from} has no call"))?;
        let mut packet = Ends { source: phone.media_address(), destination };
        if from <= BOB {
            packet = self.nodes[from].translator.forward(now, packet)?;
            let source = packet.source;
            self.device_at(source.ip()).ok_or(format!("sent from the dead address {source}"))?;
            packet.source = public(source);
        }
        let mut passed = 0;
        while passed < HOMES.len()
            && let Some(home) = self.home_translator_at(packet.destination.ip())
        {
            packet = home.forward(now, packet)?;
            passed += 1;
        }
        let destination = private(packet.destination);
        if let Some(device) = self.device_at(destination.ip()) {
            packet = self.nodes[device].translator.forward(now, Ends { destination, ..packet })?;
        }
        if packet.destination == self.around.phones[to].media_address() {
            Ok(passed)
        } else {
            Err(format!("delivered to {}", packet.destination))
        }
    }
}
