//! Two devices and two ASs, a network that loses, repeats and reorders SIP, and users who do things
//! at random.

mod side;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::Duration,
};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use side::{INTERFACES, INTERNAL, NAMES, Side, home_address, phone_address};
use sip_control::{
    b2bua::{MediaRequest, MediaTicket},
    flow::{Flow, Packet},
    media::MediaReply,
    sdp::Sdp,
    time::{Time, earliest},
    user_agent::{self, SessionId},
};
use testbed::phone::{description, destination};
use ue_agent::{Command, Output};

use crate::translator::Ends;

/// Both ends of call `number` receive on this port, which is how the check pairs them.
fn sdp(number: u16, variant: u8) -> Sdp {
    description(
        INTERNAL.into(),
        &[format!("m=audio {number} RTP/AVP 0\na=label:{number}\na=ptime:{variant}")],
    )
    .unwrap()
}

fn number_of(sdp: &Sdp) -> u16 {
    let text = str::from_utf8(sdp.bytes()).unwrap();
    text.lines().find_map(|line| line.strip_prefix("a=label:")).unwrap().parse().unwrap()
}

enum Event {
    Network(Packet),
    HomeMedia(usize, MediaTicket, MediaReply),
    DeviceMedia(usize, MediaTicket, MediaReply),
    LinkUp(usize, usize),
    RadioSwitched(usize),
    Reserved(usize),
    Answer(usize, SessionId, u16),
    Act,
    Crash,
}

#[derive(Debug, Default)]
struct Coverage {
    calls_checked: u32,
    /// Ended although nobody hung up.
    calls_dropped: u32,
    by_translators_in_path: [u32; 3],
    glares: u32,
    holds: u32,
    reservations: u32,
    handovers: u64,
    crashes: u32,
}

struct Simulation<'a> {
    rng: StdRng,
    now: Time,
    events: BTreeMap<(Time, u64), Event>,
    serial: u64,
    sides: [Side; 2],
    is_stormy: bool,
    calls_made: u16,
    hung_up: BTreeSet<u16>,
    established: BTreeSet<u16>,
    coverage: &'a mut Coverage,
}

impl Simulation<'_> {
    fn after(&mut self, milliseconds: std::ops::Range<u64>, event: Event) {
        self.serial += 1;
        let delay = Duration::from_millis(self.rng.random_range(milliseconds));
        self.events.insert((self.now + delay, self.serial), event);
    }

    fn transmit(&mut self, packet: Packet) {
        self.coverage.glares += u32::from(packet.bytes.starts_with(b"SIP/2.0 491"));
        if std::env::var_os("TRIM_SEED").is_some() {
            println!(
                "{:?} {} -> {}\n{}",
                self.now,
                packet.flow.local,
                packet.flow.peer,
                String::from_utf8_lossy(&packet.bytes)
            );
        }
        let copies =
            if self.is_stormy { [0, 1, 1, 1, 1, 1, 1, 2][self.rng.random_range(0..8)] } else { 1 };
        for _ in 0..copies {
            let longest = if self.is_stormy && self.rng.random_bool(0.15) { 900 } else { 40 };
            let flow = packet.flow.reversed().unwrap();
            self.after(1..longest, Event::Network(Packet { flow, ..packet.clone() }));
        }
    }

    /// Moves every output to where it goes.
    fn drain(&mut self, index: usize) {
        let now = self.now;
        loop {
            let side = &mut self.sides[index];
            side.save(now);
            // A fixed delay keeps a translator's replies in order.
            if let Some(request) = side.server.b2bua_mut().poll_media_request() {
                let MediaRequest { ticket, command, signalling, .. } = request;
                let reply = side.anchor.apply_with(now, command, signalling);
                self.after(2..3, Event::HomeMedia(index, ticket, reply));
            } else if let Some((ticket, command)) = side.agent.poll_media() {
                let reply = side.translator.apply(now, command);
                self.after(1..2, Event::DeviceMedia(index, ticket, reply));
            } else if let Some(packet) = side.server.poll_transmit() {
                self.transmit(packet);
            } else if let Some(packet) = side.agent.poll_transmit() {
                if packet.flow.peer.address() == Some(phone_address()) {
                    side.phone.handle_packet(
                        now,
                        Packet { flow: packet.flow.reversed().unwrap(), ..packet },
                    );
                } else if side.has_address(packet.flow.local.ip()) {
                    self.transmit(packet);
                }
            } else if let Some(packet) = side.phone.poll_transmit() {
                side.agent
                    .handle_packet(now, Packet { flow: packet.flow.reversed().unwrap(), ..packet });
            } else if let Some(output) = side.agent.poll_output() {
                if let Output::SwitchRadio { to, .. } = output {
                    self.coverage.holds += 1;
                    (0..2).for_each(|link| side.set_link(now, link, None));
                    self.after(100..3000, Event::LinkUp(index, usize::from(to == INTERFACES[1])));
                    self.after(3000..3001, Event::RadioSwitched(index));
                } else if let Output::Reserve { .. } = output {
                    self.coverage.reservations += 1;
                    self.after(0..500, Event::Reserved(index));
                }
            } else if let Some(event) = side.phone.poll_event() {
                self.phone_event(index, event);
            } else {
                return;
            }
        }
    }

    fn phone_event(&mut self, index: usize, event: user_agent::Event) {
        let side = &mut self.sides[index];
        match event {
            user_agent::Event::Offered { session, offer, .. } => {
                self.after(0..1500, Event::Answer(index, session, number_of(&offer)))
            }
            user_agent::Event::Agreed { session, remote } => {
                let seen = (number_of(&remote), destination(&remote, 0).unwrap());
                assert_eq!(
                    *side.sessions.entry(session).or_insert(seen),
                    seen,
                    "a phone must never see its peer move"
                );
                if side.dialled.contains(&session) {
                    self.established.insert(seen.0);
                }
            }
            user_agent::Event::Ended { session, .. } => {
                side.sessions.remove(&session);
                side.dialled.remove(&session);
            }
            user_agent::Event::UpdateRefused { .. } => {}
        }
    }

    fn act(&mut self) {
        let now = self.now;
        let index = self.rng.random_range(0..2);
        let link = self.rng.random_range(0..2);
        let side = &mut self.sides[index];
        let session = side
            .sessions
            .iter()
            .map(|(session, (number, _))| (*session, *number))
            .choose(&mut self.rng);
        match (self.rng.random_range(0..20), session) {
            (0..=3, _) => {
                self.calls_made += 1;
                let target = format!("sip:{}@{}", NAMES[1 - index], home_address(1 - index))
                    .parse()
                    .unwrap();
                let flow = Flow::udp(phone_address(), (INTERNAL, 5060).into());
                side.dialled.insert(side.phone.call(
                    now,
                    target,
                    flow,
                    sdp(4000 + 2 * self.calls_made, 20),
                ));
            }
            (4, Some((session, number))) => {
                self.hung_up.insert(number);
                side.phone.hang_up(now, session);
            }
            (5, _) => {
                if let Some(&ringing) =
                    side.dialled.iter().find(|session| !side.sessions.contains_key(session))
                {
                    side.phone.hang_up(now, ringing);
                }
            }
            (6..=7, Some((session, number))) => {
                side.phone.update(now, session, sdp(number, self.rng.random()), None)
            }
            (8, _) => side
                .translator
                .bindings()
                .keys()
                .choose(&mut self.rng)
                .into_iter()
                .for_each(|id| side.agent.report_silent_path(now, *id)),
            (9..=11, _) => {
                _ = side.agent.command(now, Command::Handover(INTERFACES[link].to_owned()))
            }
            (12..=13, _) => self.sides.iter_mut().for_each(|side| {
                side.agent.command(now, Command::Handover(INTERFACES[link].to_owned()));
            }),
            (14..=16, _) => {
                _ = side.agent.command(now, Command::Announce(Some(INTERFACES[link].to_owned())))
            }
            _ => {
                side.set_link(now, link, None);
                self.after(0..3000, Event::LinkUp(index, link));
            }
        }
    }

    /// Kills an AS or an agent, and starts it from its store. What its translator was about to say
    /// is lost.
    fn crash(&mut self) {
        let index = self.rng.random_range(0..2);
        self.coverage.crashes += 1;
        let is_server = self.rng.random();
        if std::env::var_os("TRIM_SEED").is_some() {
            println!("{:?} crash of {} {index}", self.now, if is_server { "AS" } else { "agent" });
        }
        if is_server {
            self.events
                .retain(|_, event| !matches!(event, Event::HomeMedia(side, ..) if *side == index));
            self.sides[index].restart_server(self.now, self.rng.random());
        } else {
            self.events.retain(
                |_, event| !matches!(event, Event::DeviceMedia(side, ..) if *side == index),
            );
            self.sides[index].restart_agent(self.now, self.rng.random());
        }
    }

    fn handle(&mut self, event: Event) {
        let now = self.now;
        match event {
            Event::Network(packet) if crate::proxy::has_address(packet.flow.local.ip()) => {
                let side = usize::from(self.sides[1].proxies.contains(&packet.flow.local));
                // Each message meets its faults once, on its way here.
                if let Some(packet) = crate::proxy::forward(packet, home_address(side)) {
                    self.after(
                        1..5,
                        Event::Network(Packet { flow: packet.flow.reversed().unwrap(), ..packet }),
                    );
                }
            }
            Event::Network(packet) => {
                for (index, side) in self.sides.iter_mut().enumerate() {
                    if packet.flow.local == home_address(index) {
                        side.server.handle_packet(now, packet.clone());
                    } else if side.has_address(packet.flow.local.ip()) {
                        side.agent.handle_packet(now, packet.clone());
                    }
                }
            }
            Event::HomeMedia(side, ticket, reply) => {
                self.sides[side].server.handle_media_reply(now, ticket, reply)
            }
            Event::DeviceMedia(side, ticket, reply) => {
                self.sides[side].agent.handle_media_reply(now, ticket, reply)
            }
            // Often the same address as before.
            Event::LinkUp(side, link) => self.sides[side].set_link(
                now,
                link,
                Some([10, side as u8, link as u8, self.rng.random_range(1..3)].into()),
            ),
            Event::RadioSwitched(side) => self.sides[side].agent.radio_switched(now, Ok(())),
            Event::Reserved(side) => {
                let outcome =
                    if self.rng.random_bool(0.9) { Ok(()) } else { Err("refused".to_owned()) };
                self.sides[side].agent.resources_reserved(now, outcome);
            }
            Event::Answer(side, session, number) => {
                self.sides[side].phone.answer(now, session, sdp(number, 20))
            }
            Event::Act if self.is_stormy => {
                self.act();
                self.after(0..1500, Event::Act);
            }
            Event::Crash if self.is_stormy => {
                self.crash();
                self.after(0..8000, Event::Crash);
            }
            Event::Act | Event::Crash => {}
        }
    }

    fn run_for(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        for _ in 0..1_000_000 {
            (0..2).for_each(|side| self.drain(side));
            let timers = self.sides.iter().flat_map(|side| {
                [side.server.poll_timeout(), side.agent.poll_timeout(), side.phone.poll_timeout()]
            });
            let next = earliest(timers.chain([self.events.keys().next().map(|(at, _)| *at)]))
                .filter(|next| *next <= end);
            self.now = next.unwrap_or(end).max(self.now);
            if next.is_none() {
                return;
            }
            if let Some(due) = self.events.first_entry().filter(|entry| entry.key().0 <= self.now) {
                let event = due.remove();
                self.handle(event);
                continue;
            }
            for side in &mut self.sides {
                side.server.handle_timeout(self.now);
                side.agent.handle_timeout(self.now);
                side.phone.handle_timeout(self.now);
            }
        }
        panic!("time stands still at {:?}", self.now);
    }

    /// Follows a packet from one phone to the other. Returns how many home translators it passed.
    fn trace(&mut self, from: usize, number: u16, sent_to: SocketAddr) -> Result<usize, String> {
        let application = SocketAddr::from((INTERNAL, number));
        let sent = Ends { source: application, destination: sent_to };
        let mut packet = self.sides[from].translator.forward(self.now, sent)?;
        if !self.sides[from].has_address(packet.source.ip()) {
            return Err(format!("sent from the dead address {}", packet.source));
        }
        for passed in 0..3 {
            let destination = packet.destination;
            let far = &mut self.sides[1 - from];
            if far.has_address(destination.ip()) {
                let delivered = far.translator.forward(self.now, packet)?.destination;
                return if delivered == application {
                    Ok(passed)
                } else {
                    Err(format!("delivered to {delivered}"))
                };
            }
            let home = self.sides.iter_mut().find(|side| side.anchor.address == destination.ip());
            let home = home.ok_or(format!("sent to the dead address {destination}"))?;
            packet = home.anchor.forward(self.now, packet)?;
        }
        Err("a loop".to_owned())
    }

    fn check_calls(&mut self) -> Result<(), String> {
        let calls = self
            .sides
            .each_ref()
            .map(|side| side.sessions.values().copied().collect::<BTreeMap<_, _>>());
        if !calls[0].keys().eq(calls[1].keys()) {
            return Err(format!("the phones disagree: {calls:?}"));
        }
        for &number in calls[0].keys() {
            let [there, back] = [0, 1].map(|from| {
                self.trace(from, number, calls[from][&number])
                    .map_err(|fault| format!("call {number}: {fault}"))
            });
            let passed = there?;
            if passed != back? {
                return Err(format!("call {number} takes two paths"));
            }
            self.coverage.by_translators_in_path[passed] += 1;
            self.coverage.calls_checked += 1;
        }
        let expected = self.established.difference(&self.hung_up);
        self.coverage.calls_dropped +=
            expected.filter(|number| !calls[0].contains_key(number)).count() as u32;
        self.check_leaks(calls[0].len())
    }

    fn check_leaks(&self, calls: usize) -> Result<(), String> {
        let held = self.sides.each_ref().map(|side| {
            [
                side.anchor.bindings().len(),
                side.translator.bindings().len(),
                side.server.b2bua().call_count(),
                side.agent.b2bua().call_count(),
            ]
        });
        if held == [[calls; 4]; 2] {
            Ok(())
        } else {
            Err(format!("{calls} calls, but bindings and calls are {held:?}"))
        }
    }
}

#[derive(Clone, Copy)]
struct Variant {
    has_core: bool,
    has_crashes: bool,
}

fn run(
    seed: u64,
    Variant { has_core, has_crashes }: Variant,
    coverage: &mut Coverage,
) -> Result<(), String> {
    let mut rng = StdRng::seed_from_u64(seed);
    let sides = [0, 1].map(|side| Side::new(side, has_core, &mut rng));
    let (events, hung_up, established) = Default::default();
    let mut world = Simulation {
        rng,
        now: Time::ZERO,
        events,
        serial: 0,
        sides,
        is_stormy: false,
        calls_made: 0,
        hung_up,
        established,
        coverage,
    };
    if has_crashes {
        world.sides.iter_mut().for_each(Side::keep_journals);
        world.after(1001..5000, Event::Crash);
    }
    [(0, 0), (0, 1), (1, 0), (1, 1)]
        .into_iter()
        .for_each(|(side, link)| world.handle(Event::LinkUp(side, link)));
    world.run_for(1);
    world.is_stormy = true;
    world.handle(Event::Act);
    world.run_for(40);
    world.is_stormy = false;
    world.run_for(if has_core { 500 } else { 280 });
    world.sides.iter_mut().for_each(Side::expire_leases);
    world.check_calls()?;

    let side = &mut world.sides[seed as usize % 2];
    world.coverage.handovers += side.agent.status().handovers;
    side.sessions.keys().for_each(|session| side.phone.hang_up(world.now, *session));
    world.run_for(5);
    world.sides.iter_mut().for_each(Side::expire_leases);
    world.check_leaks(0)
}

/// `TRIM_SEED=n` runs one seed and prints its SIP; `TRIM_SEEDS=n` runs the first n.
fn run_seeds(variant: Variant) {
    let setting = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    let mut coverage = Coverage::default();
    let seeds =
        setting("TRIM_SEED").map_or(0..setting("TRIM_SEEDS").unwrap_or(500), |seed| seed..seed + 1);
    let faults: Vec<String> = seeds
        .filter_map(|seed| {
            run(seed, variant, &mut coverage).err().map(|fault| format!("seed {seed}: {fault}"))
        })
        .collect();
    println!("{coverage:?}");
    assert!(
        faults.is_empty(),
        "{} runs failed:\n{}",
        faults.len(),
        faults[..faults.len().min(10)].join("\n")
    );
    if setting("TRIM_SEED").is_none() {
        assert!(
            coverage
                .by_translators_in_path
                .iter()
                .chain([&coverage.glares, &coverage.holds])
                .all(|count| *count > 100),
            "{coverage:?}"
        );
        assert!(
            coverage.calls_dropped * 100 < coverage.calls_checked,
            "ending a call is no way to agree: {coverage:?}"
        );
    }
}

#[test]
fn whatever_happens_both_ends_agree_on_a_working_path_and_nothing_leaks() {
    run_seeds(Variant { has_core: false, has_crashes: false });
}

#[test]
fn the_same_holds_when_each_handover_changes_the_proxy() {
    run_seeds(Variant { has_core: true, has_crashes: false });
}

#[test]
fn the_same_holds_when_servers_and_agents_crash_and_start_from_their_stores() {
    run_seeds(Variant { has_core: false, has_crashes: true });
}
