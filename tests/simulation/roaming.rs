//! The parts of a proactive handover that keep state: the access router, the trigger, and
//! admission.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddrV6},
    time::Duration,
};

use access_router::{
    Config, Effect, Router,
    message::{Announcement, Carrier, Envelope, Message, Unverified, next_address},
};
use app_server::AccessNetworks;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_control::{
    admission::{Admission, Policy},
    message_auth::Key,
    mobility::Mac,
    sdp::Demand,
    time::Time,
};
use translator_user::BufferLimits;
use ue_agent::{Survey, Trigger};

const PREFIX: &str = "2001:db8:2::1/64";
const DEVICE: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 7);
const MAC: Mac = Mac([2; 6]);
const PACKET_LEN: usize = 200;
const TICK: Duration = Duration::from_millis(1);

struct Bench {
    router: Router,
    now: Time,
    /// All but the responses.
    effects: Vec<Effect>,
}

fn key(password: &str) -> Key {
    Key::of(&password.into())
}

impl Bench {
    fn new(extra_rate: Option<u64>) -> Self {
        let buffer = BufferLimits {
            total_bytes: 64 << 20,
            subscriber_bytes: 1 << 20,
            longest_hold: Duration::from_secs(30),
            extra_rate,
        };
        let users = "alice:secret\nbob:other".parse().unwrap();
        let router = Router::new(Config {
            address: PREFIX.parse().unwrap(),
            users,
            neighbours: Vec::new(),
            buffer,
        });
        Self { router, now: Time::ZERO + Duration::from_secs(1_800_000_000), effects: Vec::new() }
    }

    fn signed(&mut self, [user, password]: [&str; 2], message: Message, sequence: u16) -> Vec<u8> {
        self.pass(TICK);
        Envelope { message, sequence, user: user.to_owned(), stamp: self.now.into() }
            .sign(&key(password), DEVICE)
    }

    fn deliver(&mut self, carrier: Carrier, from: Ipv6Addr, bytes: &[u8]) -> Option<Message> {
        self.router.handle_message(self.now, carrier, SocketAddrV6::new(from, 0, 0, 0), bytes);
        self.pass(Duration::ZERO)
    }

    fn ask(&mut self, who: [&str; 2], message: Message, sequence: u16) -> Option<Message> {
        let bytes = self.signed(who, message, sequence);
        self.deliver(message.carrier(), DEVICE, &bytes)
    }

    /// Returns a response, if there is one.
    fn pass(&mut self, time: Duration) -> Option<Message> {
        self.now = self.now + time;
        self.router.handle_timeout(self.now);
        let mut response = None;
        while let Some(effect) = self.router.poll_effect() {
            match effect {
                Effect::Send(carrier, _, bytes) => {
                    response = Some(Unverified::read(carrier, &bytes)?.unchecked.message)
                }
                other => self.effects.push(other),
            }
        }
        response
    }

    /// Alice's next address, if she gets a tunnel.
    fn bind(&mut self, sequence: u16) -> Option<Ipv6Addr> {
        let (address, message) = binding(sequence);
        matches!(self.ask(ALICE, message, sequence)?, Message::Bound { is_accepted: true, .. })
            .then_some(address)
    }

    fn hold(&mut self) -> Ipv6Addr {
        let address = self.bind(0).unwrap();
        assert_eq!(
            self.ask(ALICE, Message::Hold { address }, 1),
            Some(Message::Held { is_accepted: true })
        );
        address
    }

    fn divert(&mut self, address: Ipv6Addr, number: u32) {
        let mut packet = [0x60; PACKET_LEN];
        packet[24..44].copy_from_slice(&[&address.octets()[..], &number.to_be_bytes()].concat());
        self.router.handle_packet(self.now, &packet);
    }

    fn delivered(&self) -> Vec<u32> {
        let number = |effect: &Effect| match effect {
            Effect::Deliver(_, packet) => Some(u32::from_be_bytes(*packet[40..].first_chunk()?)),
            _ => None,
        };
        self.effects.iter().filter_map(number).collect()
    }
}

const ALICE: [&str; 2] = ["alice", "secret"];

fn binding(sequence: u16) -> (Ipv6Addr, Message) {
    let address = next_address(&key(ALICE[1]), PREFIX.parse().unwrap(), MAC, sequence);
    (address, Message::Bind { address, mac: MAC, lifetime: Duration::from_secs(3600) })
}

#[test]
fn a_router_takes_each_request_once_from_its_user_for_that_users_own_address() {
    let mut bench = Bench::new(None);
    let (address, bind) = binding(0);
    assert_eq!(
        [bench.ask(["alice", "guess"], bind, 0), bench.ask(["nobody", "secret"], bind, 0)],
        [None; 2]
    );
    assert!(matches!(
        bench.ask(["bob", "other"], bind, 0),
        Some(Message::Bound { is_accepted: false, .. })
    ));
    let bytes = bench.signed(ALICE, bind, 0);
    assert_eq!((bench.deliver(Carrier::Mobility, address, &bytes), bench.effects.len()), (None, 0));
    assert!(matches!(
        bench.deliver(Carrier::Mobility, DEVICE, &bytes),
        Some(Message::Bound { is_accepted: true, .. })
    ));
    assert_eq!(bench.deliver(Carrier::Mobility, DEVICE, &bytes), None);
    assert_eq!(
        bench.ask(["bob", "other"], Message::Hold { address }, 1),
        Some(Message::Held { is_accepted: false })
    );
    assert_eq!((1..40).filter_map(|sequence| bench.bind(sequence)).count(), 15);
}

#[test]
fn tunnels_and_held_packets_that_nobody_comes_for_expire() {
    let mut bench = Bench::new(None);
    let address = bench.hold();
    bench.bind(5).unwrap();
    (0..10_000).for_each(|number| bench.divert(address, number));
    bench.deliver(Carrier::Icmp, address, &Announcement { address, mac: Mac([9; 6]) }.write());
    bench.pass(Duration::from_secs(29));
    assert!(
        bench.router.visitor_count() == 2 && (1..=1 << 20).contains(&bench.router.buffered_bytes())
    );
    bench.pass(Duration::from_secs(3));
    let closed =
        bench.effects.iter().filter(|effect| matches!(effect, Effect::CloseTunnel(_))).count();
    assert_eq!((closed, bench.router.visitor_count(), bench.router.buffered_bytes()), (2, 0, 0));
    assert_eq!(
        (bench.router.counts.lost, bench.delivered().len(), bench.router.poll_timeout()),
        (10_000, 0, None)
    );
}

#[test]
fn a_held_stream_comes_whole_and_in_order_and_catches_up_in_the_time_that_its_rates_give() {
    for seed in 0..30 {
        let mut rng = StdRng::seed_from_u64(seed);
        let pause_ms = rng.random_range(200..2000);
        let extra_kbit = rng.random_range(500..5000_u32);
        let mut bench = Bench::new(Some(u64::from(extra_kbit) * 1000));
        let address = bench.hold();
        let mut sent = 0;
        while !bench.effects.contains(&Effect::EndDiversion(address)) {
            bench.divert(address, sent);
            bench.pass(TICK);
            sent += 1;
            if sent == pause_ms {
                bench.deliver(Carrier::Icmp, address, &Announcement { address, mac: MAC }.write());
            }
        }
        let expected_ms = f64::from(pause_ms) * (PACKET_LEN * 8) as f64 / f64::from(extra_kbit);
        assert!((f64::from(sent - pause_ms) / expected_ms - 1.0).abs() < 0.05, "seed {seed}");
        assert!(bench.delivered().into_iter().eq(0..sent), "seed {seed}");
    }
}

#[test]
fn noise_at_a_cells_edge_moves_no_device_back_and_a_fading_signal_moves_it_once() {
    for seed in 0..200 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut trigger = Trigger::new(-75.0, 6.0);
        let mut cell = 0;
        let mut moves = Vec::new();
        // It stands where both are equally weak, and then walks on.
        for step in 0..200_u32 {
            let ahead = step.saturating_sub(100) as f32 / 5.0;
            let points = [(Mac([0; 6]), -80.0 - ahead), (Mac([1; 6]), -80.0 + ahead)];
            let points =
                points.map(|(point, strength)| (point, strength + rng.random_range(-2.9..2.9)));
            let survey = Survey { current: points[cell], others: vec![points[1 - cell]] };
            if !trigger.observe(Time::ZERO + TICK * step * 200, &survey).is_empty() {
                cell = 1 - cell;
                moves.push(step);
            }
        }
        assert!(matches!(moves[..], [101..=135]), "seed {seed}: {moves:?}");
    }
}

#[test]
fn a_strong_signal_one_bad_reading_or_a_resting_candidate_is_no_trigger() {
    let mut trigger = Trigger::new(-75.0, 6.0);
    let [own, other] = [Mac([0; 6]), Mac([1; 6])];
    trigger.back_off(Time::ZERO, other);
    let mut fires = |second, strength| {
        let survey = Survey { current: (own, strength), others: vec![(other, -40.0)] };
        trigger.observe(Time::ZERO + Duration::from_secs(second), &survey) == [other]
    };
    let readings =
        [(0, -80.0), (29, -80.0), (30, -80.0), (31, -50.0), (32, -60.0), (33, -85.0), (34, -85.0)];
    assert_eq!(
        readings.map(|(second, strength)| fires(second, strength)),
        [false, false, true, false, false, false, true]
    );
}

#[test]
fn a_reservation_is_its_owners_until_it_is_freed() {
    let policy = Policy {
        name: "cafe".to_owned(),
        prefix: "10.0.0.0/24".parse().unwrap(),
        kbit: Some(100),
        codecs: vec!["PCMU".to_owned()],
    };
    let mut admission = Admission::new([policy]);
    let [first, second, elsewhere] =
        [[10, 0, 0, 1], [10, 0, 0, 2], [10, 0, 1, 1]].map(IpAddr::from);
    let call = |codec: &str| Demand { kbit: 80, codecs: vec![codec.to_owned()] };
    admission.reserve(first, 80);
    assert_eq!(
        [admission.check(first, &call("pcmu")), admission.check(elsewhere, &call("opus"))],
        [Ok(()), Ok(())]
    );
    assert_eq!(
        admission.check(second, &call("pcmu")).unwrap_err().to_string(),
        "cafe has 20 kbit/s left, and 80 are needed"
    );
    admission.reserve(first, 0);
    assert_eq!(admission.check(second, &call("pcmu")), Ok(()));
    assert_eq!(
        admission.check(second, &call("opus")).unwrap_err().to_string(),
        "cafe does not allow opus"
    );
}

#[test]
fn the_manuals_file_of_networks_is_read_and_each_fault_in_it_is_named_without_the_secret() {
    let manual = include_str!("../../docs/roaming.md");
    let example = manual.split_once("```toml").unwrap().1.split_once("```").unwrap().0;
    example.parse::<AccessNetworks>().unwrap();
    for (right, wrong, cause) in [
        ("kbit =", "kbits =", "line 6: unknown field `kbits`"),
        ("\"station\"\n", "\"campus\"\n", "its name stands twice"),
        ("db8:2::/64", "db8::/32", "its prefix overlaps"),
        ("53:02", "53:01", "is another network's too"),
        ("53:02", "53", "six pairs of hex digits"),
        ("agreement = \"railway", "agreement = \"tram", "it names no [[agreement]]"),
        ("db8:1::1:0/112", "db8:9::/112", "its pool must lie in its prefix"),
        ("gateway =", "# gateway =", "pool and gateway go together"),
        ("\"station\"]", "\"statoin\"]", "no network has the name or type \"statoin\""),
        ("at least sixteen characters", "sixteen", "a secret is a text of at least 16"),
        ("characters\"", "characters", "line 22"),
    ] {
        let error =
            example.replace(right, wrong).parse::<AccessNetworks>().unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("sixteen"), "{wrong}: {error}");
    }
}
