//! When an AS may act on its calls, and when it may take another's.
//!
//! An AS holds a lease in Redis, and shows itself to the translators. It stops acting before either
//! would run out, and is replaced only when both have. So one that has merely lost Redis keeps its
//! calls.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use sip_control::time::Time;
use translator_user::control::PRESENCE;

pub const BEAT: Duration = Duration::from_millis(500);
pub const LEASE: Duration = Duration::from_secs(3);
/// Counted from when it asked, and shorter than the lease and the presence, whose clocks are
/// others'.
const AUTHORITY: Duration = Duration::from_millis(2500);
/// After Redis has been away, every AS needs a round to renew its lease.
const ABSENT_ROUNDS: u32 = 2;
/// Most ASs that are remembered to have gone.
const MAX_GONE: usize = 256;

/// An AS, as Redis knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Alive,
    /// Its lease has run out.
    Absent,
    /// It has left or been replaced, and some of its calls may still be there.
    Deposed,
}

pub type Roll = BTreeMap<String, Standing>;

/// For each translator, the ASs that it has lately heard from; `None` if it did not answer.
pub type Testimony = Vec<Option<Vec<String>>>;

pub struct Membership {
    /// The AS's SIP address, a slash, and a random number for each time that it joins.
    pub name: String,
    acts_until: Time,
    /// Of this round; `None` if Redis did not answer.
    roll: Option<Roll>,
    absences: BTreeMap<String, u32>,
    answering: Vec<bool>,
    answering_since: Time,
    /// Of the last roll over the present connection.
    names: Vec<String>,
    /// Those that have left the roll, as an AS does when all its calls have been taken. Oldest
    /// first.
    gone: VecDeque<String>,
}

fn address_of(name: &str) -> &str {
    name.rsplit_once('/').map_or(name, |(address, _)| address)
}

impl Membership {
    pub fn new(name: String) -> Self {
        let acts_until = Time::ZERO;
        let answering_since = Time::ZERO;
        Self {
            name,
            acts_until,
            roll: None,
            absences: BTreeMap::new(),
            answering: Vec::new(),
            answering_since,
            names: Vec::new(),
            gone: VecDeque::new(),
        }
    }

    pub fn may_act(&self, now: Time) -> bool {
        now < self.acts_until
    }

    pub fn alive(&self) -> impl Iterator<Item = &String> {
        self.roll
            .iter()
            .flatten()
            .filter(|(_, standing)| **standing == Standing::Alive)
            .map(|(name, _)| name)
    }

    /// The first half of a round. With a roll, Redis has renewed our lease.
    pub fn note_beat(&mut self, asked: Time, roll: Option<Roll>) {
        if let Some(roll) = &roll {
            self.acts_until = self.acts_until.max(asked + AUTHORITY);
            let before = std::mem::replace(&mut self.names, roll.keys().cloned().collect());
            self.gone.retain(|name| roll.get(name) != Some(&Standing::Alive));
            self.gone.extend(before.into_iter().filter(|name| !roll.contains_key(name)));
            self.gone.drain(..self.gone.len().saturating_sub(MAX_GONE));
        }
        self.roll = roll;
    }

    /// Redis may now have other data. Returns the ASs that it must not have any more.
    pub fn note_new_connection(&mut self) -> Vec<String> {
        self.names.clear();
        self.gone.iter().cloned().collect()
    }

    /// The second half, asked after the first was answered. Returns an AS whose calls we should
    /// take.
    pub fn note_testimony(
        &mut self,
        now: Time,
        asked: Time,
        testimony: &Testimony,
    ) -> Option<String> {
        // After a lapse somebody may have replaced us, and only Redis knows.
        if self.may_act(now)
            && testimony.iter().flatten().any(|present| present.contains(&self.name))
        {
            self.acts_until = self.acts_until.max(asked + AUTHORITY);
        }
        let answering: Vec<bool> = testimony.iter().map(Option::is_some).collect();
        if answering != self.answering {
            self.answering = answering;
            self.answering_since = now;
        }
        // A translator that has just come has seen nobody yet, and on one that has just gone
        // somebody may still rely.
        let is_reliable =
            self.answering.contains(&true) && asked - self.answering_since >= PRESENCE;
        let is_seen =
            |name: &String| testimony.iter().flatten().any(|present| present.contains(name));
        let absent =
            self.roll.iter().flatten().filter(|(_, standing)| **standing == Standing::Absent);
        self.absences = absent
            .map(|(name, _)| (name.clone(), self.absences.get(name).unwrap_or(&0) + 1))
            .collect();
        let is_gone = |(name, standing): &(&String, &Standing)| match standing {
            Standing::Alive => false,
            Standing::Absent => {
                self.absences[*name] >= ABSENT_ROUNDS && is_reliable && !is_seen(name)
            }
            Standing::Deposed => true,
        };
        // Peers know a call by its AS's address, so an AS that has restarted there is the best
        // heir.
        let is_ours_to_take = |name: &&String| {
            address_of(name) == address_of(&self.name)
                || !self.alive().any(|other| address_of(other) == address_of(name))
        };
        self.roll
            .iter()
            .flatten()
            .filter(is_gone)
            .map(|(name, _)| name)
            .find(is_ours_to_take)
            .cloned()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    const STEP: Duration = Duration::from_millis(50);
    const NODES: usize = 3;

    /// What a node does next. Any time may pass between two steps.
    enum Phase {
        Beat,
        Heard(Time, Option<Roll>),
        Testified(Time, Testimony),
        Take(String),
    }

    struct Node {
        membership: Membership,
        phase: Phase,
        due: Time,
        has_redis: bool,
        has_translator: bool,
    }

    struct World {
        now: Time,
        nodes: Vec<Node>,
        leases: BTreeMap<String, Time>,
        deposed: Vec<String>,
        heard: BTreeMap<String, Time>,
    }

    impl World {
        fn new() -> Self {
            let node = |number| Node {
                membership: Membership::new(format!("as{number}/0")),
                phase: Phase::Beat,
                due: Time::ZERO,
                has_redis: true,
                has_translator: true,
            };
            let (leases, deposed, heard) = Default::default();
            Self { now: Time::ZERO, nodes: (0..NODES).map(node).collect(), leases, deposed, heard }
        }

        fn step(&mut self) {
            self.now = self.now + STEP;
            let now = self.now;
            for node in self.nodes.iter_mut().filter(|node| node.due <= now) {
                let name = node.membership.name.clone();
                node.phase = match std::mem::replace(&mut node.phase, Phase::Beat) {
                    Phase::Beat if !node.has_redis || self.deposed.contains(&name) => {
                        Phase::Heard(now, None)
                    }
                    Phase::Beat => {
                        self.leases.insert(name, now + LEASE);
                        let standing = |ends: Time| {
                            if now < ends { Standing::Alive } else { Standing::Absent }
                        };
                        let roll =
                            self.leases.iter().map(|(name, ends)| (name.clone(), standing(*ends)));
                        Phase::Heard(now, Some(roll.collect()))
                    }
                    Phase::Heard(asked, roll) => {
                        node.membership.note_beat(asked, roll);
                        self.heard.extend(node.has_translator.then_some((name, now)));
                        self.heard.retain(|_, at| now - *at < PRESENCE);
                        Phase::Testified(
                            now,
                            vec![node.has_translator.then(|| self.heard.keys().cloned().collect())],
                        )
                    }
                    Phase::Testified(asked, testimony) => {
                        node.due = now + (BEAT - STEP * 3);
                        node.membership
                            .note_testimony(now, asked, &testimony)
                            .map_or(Phase::Beat, Phase::Take)
                    }
                    Phase::Take(gone) => {
                        if node.has_redis && self.leases.get(&gone).is_some_and(|ends| *ends <= now)
                        {
                            self.leases.remove(&gone);
                            self.deposed.push(gone);
                        }
                        Phase::Beat
                    }
                };
            }
        }

        fn run_for(&mut self, seconds: u32) {
            (0..seconds * 20).for_each(|_| self.step());
        }

        fn acting(&self) -> Vec<bool> {
            self.nodes.iter().map(|node| node.membership.may_act(self.now)).collect()
        }
    }

    #[test]
    fn a_replaced_server_never_acts_whatever_pauses_and_partitions_there_are() {
        let mut replaced = 0;
        for seed in 0..2000 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut world = World::new();
            for _ in 0..800 {
                let node = &mut world.nodes[rng.random_range(0..NODES)];
                match rng.random_range(0..200) {
                    0 => node.due = world.now + STEP * rng.random_range(0..160),
                    1..=2 => node.has_redis ^= true,
                    3 => node.has_translator ^= true,
                    _ => {}
                }
                world.step();
                for node in
                    world.nodes.iter().filter(|node| world.deposed.contains(&node.membership.name))
                {
                    assert!(!node.membership.may_act(world.now), "seed {seed}, at {:?}", world.now);
                }
            }
            replaced += world.deposed.len();
        }
        assert!(replaced > 500, "only {replaced} were replaced");
    }

    #[test]
    fn without_redis_all_go_on_and_a_dead_one_is_replaced_within_five_seconds() {
        let mut world = World::new();
        world.run_for(5);
        for without_redis in [1, NODES, 0] {
            (0..NODES).for_each(|at| world.nodes[at].has_redis = at >= without_redis);
            world.run_for(60);
            assert_eq!((world.acting(), world.deposed.len()), (vec![true; NODES], 0));
        }
        world.nodes[0].due = world.now + Duration::from_secs(3600);
        world.run_for(5);
        assert_eq!(
            (world.acting(), &world.deposed[..]),
            (vec![false, true, true], &["as0/0".to_owned()][..])
        );
    }
}
