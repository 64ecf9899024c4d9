//! The whole engine over the datapath in memory.

use std::path::Path;

use proptest::prelude::*;
use state_store::Store;
use trim_core::media::{BindingId, Probe, Protocol};

use super::{
    Engine, RunningPrograms,
    leg_config::LegConfig,
    testing::{
        ALICE, BOB, MOVED, NAT, OWN_A, OWN_B, at, behind_nat, buffered, config, leg_at, rtp, udp,
        with_rtp,
    },
};
use crate::{
    Config, Error, Options,
    control::{BindingOwner, ExtendedRequest, Reply, Request},
    datapath::{Datapath, MemoryDatapath},
    packet::{self, Summary},
};

struct Rig(Engine<MemoryDatapath>);

impl Rig {
    fn start(
        config: &Config,
        folder: Option<&Path>,
        running: Option<RunningPrograms>,
    ) -> Result<Self, Error> {
        let store = folder.map(|folder| Store::open(folder, "test").unwrap());
        let datapath = MemoryDatapath::new(config, at(0))?;
        let mut engine = Engine::new(datapath, config, Options::default(), store, 0);
        engine.take_over(running, |_| Ok(()))?;
        Ok(Self(engine))
    }

    /// It has binding 0, between this leg and Bob.
    fn with(alice: LegConfig) -> Self {
        let mut rig = Self::start(&config(), None, None).unwrap();
        rig.create(BindingOwner::CALLS, None);
        rig.set_alice(alice);
        rig
    }

    fn ask(&mut self, request: impl Into<ExtendedRequest>) -> Reply {
        let reply = self.0.handle_request(&request.into()).into_basic().unwrap();
        while !self.0.commit_if_urgent() {}
        reply
    }

    fn create(&mut self, owner: BindingOwner, lease_ms: Option<u32>) -> BindingId {
        let legs = Box::new([leg_at(ALICE).spec, leg_at(BOB).spec]);
        let label = String::new();
        match self.ask(ExtendedRequest::CreateOwned {
            owner,
            protocol: Protocol::Udp,
            label,
            legs,
            lease_ms,
        }) {
            Reply::Created(anchor) => anchor.id,
            other => panic!("{other:?}"),
        }
    }

    fn set_alice(&mut self, alice: LegConfig) {
        let reply = self.ask(ExtendedRequest::Negotiate {
            binding: BindingId(0),
            protocol: Protocol::Udp,
            legs: Box::new([alice.spec, leg_at(BOB).spec]),
            signalling: [alice.signalling, Default::default()],
        });
        assert!(matches!(reply, Reply::Updated { .. }), "{reply:?}");
    }

    fn ids_of(&mut self, owner: BindingOwner) -> Vec<BindingId> {
        match self.ask(ExtendedRequest::ListOwned { owner, after: None }) {
            Reply::Bindings(page) => page.iter().map(|info| info.anchor.id).collect(),
            other => panic!("{other:?}"),
        }
    }

    /// The engine gets its turn only in [`Self::run_until`].
    fn send(&mut self, from: &str, to: &str, payload: &[u8]) {
        self.0.datapath_mut().receive(&udp(from, to, payload));
    }

    /// Returns the destination and the sequence number of each packet that has left by then.
    fn run_until(&mut self, milliseconds: u64) -> Vec<(String, u16)> {
        self.0.read_frames();
        while let Some(due) = self.0.poll_timeout().filter(|due| *due <= at(milliseconds)) {
            self.0.datapath_mut().advance_to(due);
            self.0.handle_timeout();
        }
        self.0.datapath_mut().advance_to(at(milliseconds));
        let describe = |packet: Vec<u8>| {
            let destination = Summary::of(&packet).unwrap().destination;
            (destination.to_string(), packet::rtp_header(&packet).unwrap().sequence())
        };
        std::iter::from_fn(|| self.0.datapath_mut().poll_transmit()).map(describe).collect()
    }

    fn drops(&self) -> Vec<(String, u64)> {
        self.0.stats().drops.into_iter().filter(|(_, count)| *count > 0).collect()
    }
}

fn to(destination: &str, sequence: impl IntoIterator<Item = u16>) -> Vec<(String, u16)> {
    sequence.into_iter().map(|number| (destination.to_owned(), number)).collect()
}

#[test]
fn buffered_packets_follow_the_peer_and_no_live_one_overtakes_them() {
    let mut rig = Rig::with(buffered(leg_at(ALICE)));
    (0..3).for_each(|number| rig.send(BOB, OWN_B, &rtp(1, number)));
    assert_eq!(rig.run_until(5000), []);
    rig.set_alice(leg_at(MOVED));
    rig.send(BOB, OWN_B, &rtp(1, 3));
    assert_eq!(rig.run_until(5100), to(MOVED, 0..4));
    rig.send(BOB, OWN_B, &rtp(1, 4));
    assert!(!rig.0.datapath().has_frames());
    assert_eq!(rig.run_until(5100), to(MOVED, [4]));
    assert_eq!(rig.drops(), []);
}

#[test]
fn the_old_address_is_valid_for_the_grace_time_only() {
    let mut rig = Rig::with(leg_at(ALICE));
    rig.set_alice(leg_at(MOVED));
    rig.run_until(9999);
    rig.send(ALICE, OWN_A, &rtp(1, 0));
    assert_eq!(rig.run_until(10_000), to(BOB, [0]));
    rig.send(ALICE, OWN_A, &rtp(1, 1));
    assert_eq!(rig.run_until(20_000), []);
    assert_eq!(rig.drops(), [("wrong_source".to_owned(), 1)]);
}

#[test]
fn media_that_outruns_its_signalling_waits_for_it_and_a_stranger_is_dropped() {
    let mut expecting = leg_at(ALICE);
    expecting.spec.expect_move = true;
    let mut rig = Rig::with(expecting);
    rig.send(MOVED, OWN_A, &rtp(1, 0));
    rig.send(NAT, OWN_A, &rtp(9, 9));
    assert_eq!(rig.run_until(1000), []);
    rig.send(MOVED, OWN_A, &rtp(1, 1));
    rig.set_alice(leg_at(MOVED));
    assert_eq!(rig.run_until(1000), to(BOB, 0..2));
    assert_eq!(rig.drops(), [("wrong_source".to_owned(), 1)]);
}

#[test]
fn a_latch_follows_the_stream_to_a_new_port_and_no_other_stream_takes_it() {
    let mut rig = Rig::with(behind_nat(NAT));
    let rebound = "198.51.100.77:62000";
    let steps = [(NAT, 1, NAT), ("198.51.100.77:666", 2, NAT), (rebound, 1, rebound)];
    for (number, (source, ssrc, latched)) in (1..).zip(steps) {
        let now = u64::from(number) * 20;
        rig.send(source, OWN_A, &rtp(ssrc, number));
        assert_eq!(rig.run_until(now), to(BOB, (ssrc == 1).then_some(number)));
        rig.send(BOB, OWN_B, &rtp(7, number));
        assert_eq!(rig.run_until(now), to(latched, [number]));
    }
}

#[test]
fn another_device_goes_on_with_the_numbers_of_the_last() {
    let mut rig = Rig::with(with_rtp(leg_at(ALICE), 0));
    rig.send(ALICE, OWN_A, &rtp(1, 10));
    rig.set_alice(with_rtp(leg_at(MOVED), 1));
    rig.send(MOVED, OWN_A, &rtp(2, 500));
    assert_eq!(rig.run_until(20), to(BOB, [10, 11]));
    rig.send(MOVED, OWN_A, &rtp(2, 501));
    assert!(!rig.0.datapath().has_frames());
    assert_eq!(rig.run_until(40), to(BOB, [12]));
}

#[test]
fn a_freed_binding_counts_what_it_had_buffered_and_leaves_no_timer() {
    let mut alice = with_rtp(buffered(leg_at(ALICE)), 0);
    alice.spec.probe = Some(Probe::Watch);
    alice.spec.expect_move = true;
    let mut rig = Rig::with(alice);
    rig.send(BOB, OWN_B, &rtp(1, 0));
    rig.send(NAT, OWN_A, &rtp(2, 0));
    rig.run_until(10);
    let reply = rig.ask(Request::Delete { binding: BindingId(0) });
    assert!(matches!(reply, Reply::Deleted { traffic: Some([alice, _]) } if alice.lost == 1));
    assert_eq!(rig.run_until(100), []);
    assert_eq!(rig.0.poll_timeout(), None);
    assert_eq!(rig.drops(), [("binding_freed".to_owned(), 2)]);
}

#[test]
fn a_renewal_keeps_only_the_bindings_that_it_names_whoever_owns_the_others() {
    let mut rig = Rig::start(&config(), None, None).unwrap();
    let tunnels: BindingOwner = "tunnels".parse().unwrap();
    let call = rig.create(BindingOwner::CALLS, Some(5000));
    let tunnel = rig.create(tunnels.clone(), Some(5000));
    rig.create(tunnels.clone(), Some(5000));
    rig.run_until(4000);
    for own in [call, tunnel] {
        assert_eq!(rig.ask(Request::Renew { bindings: vec![own] }), Reply::Renewed(vec![Some(0)]));
    }
    rig.run_until(8000);
    assert_eq!([rig.ids_of(BindingOwner::CALLS), rig.ids_of(tunnels)], [[call], [tunnel]]);
}

#[test]
fn a_restart_keeps_owners_and_moves_no_binding_that_is_running() {
    let folder = tempfile::tempdir().unwrap();
    let start = |config: &Config, running| Rig::start(config, Some(folder.path()), running);
    let tunnels: BindingOwner = "tunnels".parse().unwrap();
    let id = start(&config(), None).unwrap().create(tunnels.clone(), None);

    let mut rig = start(&config(), None).unwrap();
    assert_eq!(rig.ids_of(tunnels.clone()), [id]);
    rig.send(ALICE, OWN_A, &rtp(1, 0));
    assert_eq!(rig.run_until(0), to(BOB, [0]));
    drop(rig);

    let moved = Config { ports: 20_000..=20_015, ..config() };
    assert!(start(&moved, Some(RunningPrograms { slots: None })).is_err());
    let mut rig = start(&moved, None).unwrap();
    assert_eq!(rig.ids_of(tunnels.clone()), []);
    assert!(rig.create(tunnels, None) > id);
}

proptest! {
    #![proptest_config(crate::seeded::config())]

    #[test]
    fn whenever_a_peer_moves_or_is_buffered_each_packet_comes_once_in_order(steps: Vec<u8>) {
        let mut rig = Rig::with(leg_at(ALICE));
        let mut sent = 0;
        let mut received = Vec::new();
        for step in steps {
            let mut alice = leg_at([ALICE, MOVED][usize::from(step >> 3 & 1)]);
            alice.spec.hold = step >> 4 & 1 == 1;
            alice.spec.settle_ms = u32::from(step >> 5) * 10;
            let now = (rig.0.datapath().now() - at(0)).as_millis() as u64;
            match step % 8 {
                0 | 1 => rig.set_alice(alice),
                2 | 3 => received.extend(rig.run_until(now + u64::from(step >> 3))),
                _ => {
                    rig.send(BOB, OWN_B, &rtp(1, sent));
                    sent += 1;
                }
            }
        }
        rig.set_alice(leg_at(ALICE));
        received.extend(rig.run_until(20_000));
        let numbers: Vec<u16> = received.into_iter().map(|(_, number)| number).collect();
        prop_assert_eq!(numbers, Vec::from_iter(0..sent));
    }
}
