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

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
pub const LEASE: Duration = Duration::from_secs(3);
/// How long an AS may act after a renewal, counted from when it asked. It is shorter than the lease
/// and the presence, which run on other hosts' clocks.
const ACTING_PERIOD: Duration = Duration::from_millis(2500);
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
    Retired,
}

pub type Members = BTreeMap<String, Standing>;

/// For each translator, the ASs that it has lately heard from; `None` if it did not answer.
pub type Presence = Vec<Option<Vec<String>>>;

pub struct Membership {
    /// The AS's SIP address, a slash, and a random number for each time that it joins.
    name: String,
    acts_until: Time,
    /// The list of this round; `None` if Redis did not answer.
    members: Option<Members>,
    /// For how many rounds each absent AS has been so.
    absences: BTreeMap<String, u32>,
    /// For each translator, whether it answered in the last round.
    answering: Vec<bool>,
    answering_since: Time,
    /// The names in the last list that came over the present connection.
    names: Vec<String>,
    /// Those that have left the list, as an AS does when all its calls have been taken. Oldest
    /// first.
    gone: VecDeque<String>,
}

fn address_of(name: &str) -> &str {
    name.rsplit_once('/').map_or(name, |(address, _)| address)
}

impl Membership {
    pub fn new(name: String) -> Self {
        Self {
            name,
            acts_until: Time::ZERO,
            members: None,
            absences: BTreeMap::new(),
            answering: Vec::new(),
            answering_since: Time::ZERO,
            names: Vec::new(),
            gone: VecDeque::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn may_act(&self, now: Time) -> bool {
        now < self.acts_until
    }

    pub fn alive(&self) -> impl Iterator<Item = &String> {
        self.members
            .iter()
            .flatten()
            .filter(|(_, standing)| **standing == Standing::Alive)
            .map(|(name, _)| name)
    }

    /// The first half of a round. With a list of members, Redis has renewed our lease.
    pub fn note_heartbeat(&mut self, asked: Time, members: Option<Members>) {
        if let Some(members) = &members {
            self.acts_until = self.acts_until.max(asked + ACTING_PERIOD);
            let before = std::mem::replace(&mut self.names, members.keys().cloned().collect());
            self.gone.retain(|name| members.get(name) != Some(&Standing::Alive));
            self.gone.extend(before.into_iter().filter(|name| !members.contains_key(name)));
            self.gone.drain(..self.gone.len().saturating_sub(MAX_GONE));
        }
        self.members = members;
    }

    /// Redis may now have other data. Returns the ASs that it must not have any more.
    pub fn note_new_connection(&mut self) -> Vec<String> {
        self.names.clear();
        self.gone.iter().cloned().collect()
    }

    /// The second half, asked after the first was answered. Returns an AS whose calls we should
    /// take.
    pub fn note_presence(&mut self, now: Time, asked: Time, presence: &Presence) -> Option<String> {
        let is_present =
            |name: &String| presence.iter().flatten().any(|names| names.contains(name));
        // After a lapse somebody may have replaced us, and only Redis knows.
        if self.may_act(now) && is_present(&self.name) {
            self.acts_until = self.acts_until.max(asked + ACTING_PERIOD);
        }
        let is_reliable = self.note_answering(now, asked, presence);
        self.count_absences();
        let is_gone = |name: &String, standing: Standing| match standing {
            Standing::Alive => false,
            Standing::Absent => {
                self.absences[name] >= ABSENT_ROUNDS && is_reliable && !is_present(name)
            }
            Standing::Retired => true,
        };
        let mut members = self.members.iter().flatten();
        let gone =
            members.find(|(name, standing)| is_gone(name, **standing) && self.may_succeed(name));
        gone.map(|(name, _)| name.clone())
    }

    /// Returns whether an AS that no translator names has really stopped. One that has just begun
    /// to answer has seen nobody yet, and an AS may still rely on one that has just stopped.
    fn note_answering(&mut self, now: Time, asked: Time, presence: &Presence) -> bool {
        let answering: Vec<bool> = presence.iter().map(Option::is_some).collect();
        if answering != self.answering {
            self.answering = answering;
            self.answering_since = now;
        }
        self.answering.contains(&true) && asked - self.answering_since >= PRESENCE
    }

    fn count_absences(&mut self) {
        let before = std::mem::take(&mut self.absences);
        for (name, standing) in self.members.iter().flatten() {
            if *standing == Standing::Absent {
                self.absences.insert(name.clone(), before.get(name).unwrap_or(&0) + 1);
            }
        }
    }

    /// Peers know a call by its AS's address, so an AS that has restarted there comes first.
    fn may_succeed(&self, gone: &str) -> bool {
        let has_same_address = |name: &String| address_of(name) == address_of(gone);
        has_same_address(&self.name) || !self.alive().any(has_same_address)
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
        Heartbeat,
        Heard(Time, Option<Members>),
        Polled(Time, Presence),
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
        retired: Vec<String>,
        heard: BTreeMap<String, Time>,
    }

    impl World {
        fn new() -> Self {
            let node = |number| Node {
                membership: Membership::new(format!("as{number}/0")),
                phase: Phase::Heartbeat,
                due: Time::ZERO,
                has_redis: true,
                has_translator: true,
            };

            Self {
                now: Time::ZERO,
                nodes: (0..NODES).map(node).collect(),
                leases: BTreeMap::new(),
                retired: Vec::new(),
                heard: BTreeMap::new(),
            }
        }

        fn step(&mut self) {
            self.now = self.now + STEP;
            let now = self.now;
            for node in self.nodes.iter_mut().filter(|node| node.due <= now) {
                let name = node.membership.name.clone();
                node.phase = match std::mem::replace(&mut node.phase, Phase::Heartbeat) {
                    Phase::Heartbeat if !node.has_redis || self.retired.contains(&name) => {
                        Phase::Heard(now, None)
                    }
                    Phase::Heartbeat => {
                        self.leases.insert(name, now + LEASE);
                        let standing = |ends: Time| {
                            if now < ends { Standing::Alive } else { Standing::Absent }
                        };
                        let members =
                            self.leases.iter().map(|(name, ends)| (name.clone(), standing(*ends)));
                        Phase::Heard(now, Some(members.collect()))
                    }
                    Phase::Heard(asked, members) => {
                        node.membership.note_heartbeat(asked, members);
                        self.heard.extend(node.has_translator.then_some((name, now)));
                        self.heard.retain(|_, at| now - *at < PRESENCE);
                        Phase::Polled(
                            now,
                            vec![node.has_translator.then(|| self.heard.keys().cloned().collect())],
                        )
                    }
                    Phase::Polled(asked, presence) => {
                        node.due = now + (HEARTBEAT_INTERVAL - STEP * 3);
                        node.membership
                            .note_presence(now, asked, &presence)
                            .map_or(Phase::Heartbeat, Phase::Take)
                    }
                    Phase::Take(gone) => {
                        if node.has_redis && self.leases.get(&gone).is_some_and(|ends| *ends <= now)
                        {
                            self.leases.remove(&gone);
                            self.retired.push(gone);
                        }
                        Phase::Heartbeat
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
                    world.nodes.iter().filter(|node| world.retired.contains(&node.membership.name))
                {
                    assert!(!node.membership.may_act(world.now), "seed {seed}, at {:?}", world.now);
                }
            }
            replaced += world.retired.len();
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
            assert_eq!((world.acting(), world.retired.len()), (vec![true; NODES], 0));
        }
        world.nodes[0].due = world.now + Duration::from_secs(3600);
        world.run_for(5);
        assert_eq!(
            (world.acting(), &world.retired[..]),
            (vec![false, true, true], &["as0/0".to_owned()][..])
        );
    }
}
