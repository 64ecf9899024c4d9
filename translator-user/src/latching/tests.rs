use proptest::prelude::*;
use trim_core::media::LegSignalling;

use super::*;
use crate::Options;

const PRIVATE: &str = "192.168.1.2:4000";
const PUBLIC: &str = "203.0.113.1:4000";
const PHONE: &str = "203.0.113.1:5000";
const NEW_PORT: &str = "203.0.113.1:5002";
const SAME_NAT: &str = "203.0.113.1:6000";
const NEIGHBOUR: &str = "203.0.113.2:5000";

/// The rule, with as much of the programs as it sees: they count the latched sender's packets. SIP
/// is from 203.0.113.1.
struct Leg {
    latching: Latching,
    now: Time,
    expectation: Option<Expectation>,
    negotiation: Negotiation,
    observed: [Observation; 2],
    former: Option<SocketAddr>,
}

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn rtp(ssrc: u32, sequence: u16) -> Option<Position> {
    Some(Position { ssrc, sequence: Some(sequence) })
}

impl Leg {
    fn described_as(described: &str) -> Self {
        let mut leg = Self {
            latching: Latching::default(),
            now: Time::ZERO + Duration::from_secs(1000),
            expectation: None,
            negotiation: Negotiation::default(),
            observed: Default::default(),
            former: None,
        };
        leg.move_to(described);
        leg
    }

    /// With a stream from `PHONE` that has run for a minute.
    fn running(described: &str) -> Self {
        let mut leg = Self::described_as(described);
        assert_eq!(leg.send(PHONE, rtp(1, 1)), Verdict::Latch);
        leg.wait(60_000);
        leg.send(PHONE, rtp(1, 100));
        leg
    }

    fn observe(&mut self) {
        for component in 0..2 {
            let observed = self.observed[component];
            let is_former = observed.latched.is_some() && observed.latched == self.former;
            self.latching.observe(self.now, component, Observation { is_former, ..observed });
        }
    }

    fn move_to(&mut self, described: &str) {
        let mut signalling = LegSignalling::default();
        signalling.described = Some(at(described).ip());
        signalling.sip_source = Some(at(PUBLIC).ip());
        let remote = MediaAddress::new(at(described).ip(), at(described).port());
        self.expectation = Expectation::new(remote, &signalling, &Options::default());
        self.observe();
        self.latching.expect(self.now, self.expectation, self.negotiation, true);
        self.former = self.observed[RTP].latched.take();
    }

    fn offer(&mut self) {
        self.negotiation.note_description(true);
        self.observe();
        self.latching.expect(self.now, self.expectation, self.negotiation, false);
    }

    fn wait(&mut self, milliseconds: u64) {
        self.now = self.now + Duration::from_millis(milliseconds);
    }

    fn send(&mut self, source: &str, position: Option<Position>) -> Verdict {
        self.arrive(RTP, at(source), position, self.now)
    }

    fn report(&mut self, source: &str, ssrc: u32) -> Verdict {
        self.arrive(1, at(source), Some(Position { ssrc, sequence: None }), self.now)
    }

    fn arrive(
        &mut self,
        component: usize,
        source: SocketAddr,
        position: Option<Position>,
        at: Time,
    ) -> Verdict {
        let mut verdict = Verdict::Pass;
        if self.observed[component].latched != Some(source) {
            self.observe();
            let arrival = Arrival {
                source,
                at,
                position,
                is_probe: false,
                is_former: self.former == Some(source),
            };
            verdict = self.latching.judge(self.now, component, &arrival);
        }
        let observed = &mut self.observed[component];
        if verdict == Verdict::Latch {
            observed.latched = Some(source);
        }
        if observed.latched == Some(source) {
            observed.packets += 1;
            observed.position = position;
        }
        verdict
    }

    /// Sends a packet, and has it judged again if it must wait.
    fn insist(&mut self, source: &str, position: Option<Position>) -> Verdict {
        let sent_at = self.now;
        match self.send(source, position) {
            Verdict::Wait(Some(until)) => {
                self.now = until;
                self.arrive(RTP, at(source), position, sent_at)
            }
            verdict => verdict,
        }
    }
}

#[test]
fn each_better_match_wins_at_first_and_none_once_the_stream_runs() {
    let mut leg = Leg::described_as(PRIVATE);
    assert_eq!(leg.send("203.0.114.1:5000", None), Verdict::Refuse);
    for source in [NEIGHBOUR, PHONE, PUBLIC] {
        assert_eq!(leg.send(source, None), Verdict::Latch, "{source}");
        assert_eq!(leg.send("203.0.113.3:5000", None), Verdict::Refuse);
    }
    let mut leg = Leg::running(PRIVATE);
    assert_eq!(leg.send(PUBLIC, rtp(2, 1)), Verdict::Refuse);
    leg.offer();
    leg.send(PHONE, rtp(1, 101));
    assert_eq!(leg.send(PUBLIC, rtp(2, 2)), Verdict::Refuse);
}

#[test]
fn the_described_address_and_port_win_however_late() {
    assert_eq!(Leg::running(PUBLIC).send(PUBLIC, None), Verdict::Latch);
}

#[test]
fn a_neighbour_waits_while_the_described_address_might_send() {
    assert_eq!(Leg::described_as(PUBLIC).send(NEIGHBOUR, None), Verdict::Refuse);
    for is_gateway_heard in [false, true] {
        let mut leg = Leg::described_as("198.51.100.7:4000");
        assert_eq!(leg.send(NEIGHBOUR, None), Verdict::Wait(None));
        if is_gateway_heard {
            leg.report("198.51.100.7:4001", 1);
        }
        leg.wait(500);
        assert_eq!(
            leg.send(NEIGHBOUR, None),
            if is_gateway_heard { Verdict::Refuse } else { Verdict::Latch }
        );
    }
}

#[test]
fn a_stream_is_followed_to_a_new_port_and_a_late_packet_does_not_take_it_back() {
    let mut leg = Leg::running(PRIVATE);
    assert_eq!(leg.send(SAME_NAT, rtp(1, 99)), Verdict::Refuse);
    assert_eq!(leg.send(NEW_PORT, rtp(1, 102)), Verdict::Latch);
    assert_eq!(leg.send(PHONE, rtp(1, 101)), Verdict::Pass);
    assert_eq!(
        leg.send(PHONE, rtp(2, 1)),
        Verdict::Refuse,
        "the NAT has given the port to another"
    );
}

#[test]
fn one_who_copies_the_streams_numbers_loses_it_to_the_next_packet_and_for_good() {
    let mut leg = Leg::running(PRIVATE);
    assert_eq!(leg.send(SAME_NAT, rtp(1, 1000)), Verdict::Latch);
    assert_eq!(leg.send(PHONE, rtp(1, 101)), Verdict::Latch);
    let sent_at = leg.now;
    assert!(matches!(leg.send(SAME_NAT, rtp(1, 1001)), Verdict::Wait(_)));
    leg.send(PHONE, rtp(1, 102));
    leg.wait(200);
    assert_eq!(leg.arrive(RTP, at(SAME_NAT), rtp(1, 1001), sent_at), Verdict::Refuse);
}

#[test]
fn a_new_stream_succeeds_a_silent_sender_only_after_an_offer() {
    let mut leg = Leg::running(PRIVATE);
    leg.wait(60_000);
    assert_eq!(leg.insist(NEW_PORT, rtp(2, 1)), Verdict::Refuse);
    leg.offer();
    assert_eq!(leg.insist(NEW_PORT, rtp(2, 2)), Verdict::Latch);
    assert_eq!(leg.insist(SAME_NAT, rtp(3, 1)), Verdict::Refuse);
}

#[test]
fn a_phone_gets_back_what_a_stranger_took_during_its_hold() {
    for (source, position) in [(PHONE, rtp(1, 101)), (NEW_PORT, rtp(1, 101)), (PHONE, rtp(2, 1))] {
        let mut leg = Leg::running(PRIVATE);
        leg.offer();
        assert_eq!(leg.insist(SAME_NAT, rtp(9, 1)), Verdict::Latch);
        leg.wait(30_000);
        leg.offer();
        leg.send(SAME_NAT, rtp(9, 2));
        assert_eq!(leg.send(source, position), Verdict::Latch, "{source}");
        assert_eq!(leg.insist(SAME_NAT, rtp(9, 3)), Verdict::Refuse);
    }
}

#[test]
fn rtcp_goes_with_the_stream_and_never_moves_its_address() {
    let mut leg = Leg::running(PRIVATE);
    assert_eq!(leg.report(SAME_NAT, 9), Verdict::Latch);
    assert_eq!(leg.report(NEW_PORT, 1), Verdict::Latch);
    assert_eq!(
        [leg.report(NEIGHBOUR, 1), leg.report(NEIGHBOUR, 9)],
        [Verdict::Pass, Verdict::Refuse]
    );
    leg.offer();
    leg.send(PHONE, rtp(1, 101));
    assert_eq!(leg.report(SAME_NAT, 9), Verdict::Refuse);
}

#[test]
fn a_source_that_the_peer_has_left_is_latched_again_only_if_it_goes_on_alone() {
    let mut leg = Leg::running(PRIVATE);
    leg.move_to("192.168.1.3:4000");
    assert_eq!(leg.send(PHONE, rtp(1, 101)), Verdict::Pass);
    assert_eq!(leg.send(NEW_PORT, rtp(2, 1)), Verdict::Latch);
    leg.former = None;
    assert_eq!(leg.send(PHONE, rtp(1, 102)), Verdict::Refuse);

    let mut leg = Leg::running(PRIVATE);
    leg.move_to(PUBLIC);
    leg.wait(1000);
    assert_eq!(leg.send(PHONE, rtp(1, 150)), Verdict::Latch);
}

proptest! {
    #![proptest_config(crate::seeded::config())]

    /// Between two packets of the phone there may be an offer, a new mapping, and packets of
    /// strangers.
    #[test]
    fn no_stranger_gets_a_packet_into_a_stream_that_runs(
        steps in prop::collection::vec(
            (any::<[bool; 2]>(), prop::collection::vec((1..4u8, 4000..4004u16, 2..5u32), 0..4)),
            1..60,
        ),
    ) {
        let mut leg = Leg::running(PRIVATE);
        let mut phone = at(PHONE);
        let mut waiting = Vec::new();
        for (sequence, ([has_offer, is_remapped], strangers)) in (101..).zip(steps) {
            if has_offer {
                leg.offer();
            }
            let sent = strangers
                .into_iter()
                .map(|(host, port, ssrc)| (([203, 0, 113, host], port).into(), ssrc, leg.now));
            let arrivals: Vec<_> = sent.chain(std::mem::take(&mut waiting)).collect();
            for (source, ssrc, sent_at) in arrivals {
                match leg.arrive(RTP, source, rtp(ssrc, sequence), sent_at) {
                    Verdict::Wait(_) => waiting.push((source, ssrc, sent_at)),
                    verdict => prop_assert_eq!(verdict, Verdict::Refuse),
                }
            }
            leg.wait(20);
            phone.set_port(phone.port() + u16::from(is_remapped));
            leg.arrive(RTP, phone, rtp(1, sequence), leg.now);
            prop_assert_eq!(leg.observed[RTP].latched, Some(phone));
        }
    }
}
