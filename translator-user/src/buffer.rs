//! Queues of waiting packets that share a bounded space, and the pace at which one is released.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    hash::Hash,
    sync::Arc,
    time::Duration,
};

use trim_core::{media::Protocol, time::Time};

/// What a packet costs beyond its bytes: its place in a queue, and the allocator's header.
const OVERHEAD: usize = 64;

/// The name of the allowance that a queue uses, such as a subscriber's.
pub type Owner = Arc<str>;

/// A packet in a queue.
pub struct Waiting {
    /// When it arrived.
    pub since: Time,
    /// The packet, from its IP header on.
    pub bytes: Box<[u8]>,
}

impl Waiting {
    fn cost(&self) -> usize {
        self.bytes.len() + OVERHEAD
    }
}

struct Queue {
    owner: Owner,
    protocol: Protocol,
    packets: VecDeque<Waiting>,
    cost: usize,
}

/// Who holds how much of one protocol, ordered so that the largest is found at once.
struct Usage<K> {
    by_owner: HashMap<Owner, (usize, BTreeSet<(usize, K)>)>,
    owners: BTreeSet<(usize, Owner)>,
}

impl<K: Ord + Copy> Usage<K> {
    fn of(&self, owner: &Owner) -> usize {
        self.by_owner.get(owner).map_or(0, |(cost, _)| *cost)
    }

    fn largest_queue(&self, owner: &Owner) -> Option<K> {
        self.by_owner.get(owner)?.1.last().map(|(_, key)| *key)
    }

    fn resize(&mut self, owner: &Owner, key: K, before: usize, after: usize) {
        let (cost, queues) = self.by_owner.entry(owner.clone()).or_default();
        self.owners.remove(&(*cost, owner.clone()));
        queues.remove(&(before, key));
        *cost = *cost + after - before;
        if after > 0 {
            queues.insert((after, key));
        }
        if *cost > 0 {
            self.owners.insert((*cost, owner.clone()));
        } else {
            self.by_owner.remove(owner);
        }
    }
}

/// Queues of packets that share a bounded space. `K` names a queue. When space runs out, UDP
/// displaces TCP, which will send again, and a small owner displaces the largest.
pub struct Buffer<K> {
    total_limit: usize,
    owner_limit: usize,
    queues: BTreeMap<K, Queue>,
    /// Indexed by protocol.
    usage: [Usage<K>; 2],
    total: usize,
    peak: usize,
}

impl<K: Ord + Copy + Hash> Buffer<K> {
    /// Makes an empty buffer, with a limit in bytes for all queues and one for those of each owner.
    pub fn new(total_limit: usize, owner_limit: usize) -> Self {
        let usage = [(); 2].map(|()| Usage { by_owner: HashMap::new(), owners: BTreeSet::new() });
        Self { total_limit, owner_limit, queues: BTreeMap::new(), usage, total: 0, peak: 0 }
    }

    /// How much of the space is in use, with a fixed overhead for each packet.
    pub fn total_bytes(&self) -> usize {
        self.total
    }

    /// The most that [`Self::total_bytes`] has ever been.
    pub fn peak_bytes(&self) -> usize {
        self.peak
    }

    /// How many packets a queue has.
    pub fn len(&self, key: K) -> usize {
        self.queues.get(&key).map_or(0, |queue| queue.packets.len())
    }

    /// How many bytes a queue's packets have, without the overhead.
    pub fn bytes(&self, key: K) -> usize {
        self.queues.get(&key).map_or(0, |queue| queue.cost - queue.packets.len() * OVERHEAD)
    }

    /// The oldest packet of a queue.
    pub fn front(&self, key: K) -> Option<&Waiting> {
        self.queues.get(&key)?.packets.front()
    }

    /// The packets of a queue, from the newest to the oldest.
    pub fn newest_first(&self, key: K) -> impl Iterator<Item = &Waiting> {
        self.queues.get(&key).into_iter().flat_map(|queue| queue.packets.iter().rev())
    }

    /// Adds a packet. Returns the queue of each packet that was dropped for it, or `key` itself if
    /// it found no room.
    pub fn push(&mut self, key: K, owner: &Owner, protocol: Protocol, packet: Waiting) -> Vec<K> {
        let (owner, protocol) = self
            .queues
            .get(&key)
            .map_or((owner.clone(), protocol), |q| (q.owner.clone(), q.protocol));
        let mut dropped = Vec::new();
        loop {
            let own: usize = self.usage.iter().map(|usage| usage.of(&owner)).sum();
            let victim = if own + packet.cost() > self.owner_limit {
                self.usage[Protocol::Tcp as usize]
                    .largest_queue(&owner)
                    .filter(|_| protocol == Protocol::Udp)
            } else if self.total + packet.cost() > self.total_limit {
                self.victim_among_all(&owner, protocol, packet.cost())
            } else {
                break;
            };
            dropped.push(victim.unwrap_or(key));
            match victim {
                Some(victim) => self.change(victim, VecDeque::pop_back),
                None => return dropped,
            };
        }
        let queue = self.queues.entry(key).or_insert_with(|| Queue {
            owner,
            protocol,
            packets: VecDeque::new(),
            cost: 0,
        });
        let before = queue.cost;
        queue.cost += packet.cost();
        self.total += packet.cost();
        self.peak = self.peak.max(self.total);
        queue.packets.push_back(packet);
        self.usage[protocol as usize].resize(&queue.owner, key, before, queue.cost);
        dropped
    }

    fn victim_among_all(&self, owner: &Owner, protocol: Protocol, cost: usize) -> Option<K> {
        let largest_above = |usage: &Usage<K>, floor: usize| {
            usage
                .owners
                .last()
                .filter(|(used, _)| *used > floor)
                .and_then(|(_, largest)| usage.largest_queue(largest))
        };
        let same_kind = &self.usage[protocol as usize];
        let any_tcp = largest_above(&self.usage[Protocol::Tcp as usize], 0)
            .filter(|_| protocol == Protocol::Udp);
        any_tcp.or_else(|| largest_above(same_kind, same_kind.of(owner) + cost))
    }

    /// Removes the oldest packet of a queue.
    pub fn pop(&mut self, key: K) -> Option<Waiting> {
        self.change(key, VecDeque::pop_front)
    }

    /// Drops the packets that have waited for `age` or longer, and returns how many.
    pub fn drop_older(&mut self, key: K, now: Time, age: Duration) -> u64 {
        let mut dropped = 0;
        while self.front(key).is_some_and(|packet| now - packet.since >= age) {
            self.pop(key);
            dropped += 1;
        }
        dropped
    }

    fn change(
        &mut self,
        key: K,
        take: fn(&mut VecDeque<Waiting>) -> Option<Waiting>,
    ) -> Option<Waiting> {
        let queue = self.queues.get_mut(&key)?;
        let packet = take(&mut queue.packets)?;
        let before = queue.cost;
        queue.cost -= packet.cost();
        self.total -= packet.cost();
        self.usage[queue.protocol as usize].resize(&queue.owner, key, before, queue.cost);
        if queue.packets.is_empty() {
            self.queues.remove(&key);
        }
        Some(packet)
    }
}

/// A token bucket that releases a queue at its stream's own rate plus an extra. Each arriving byte
/// pays for one that leaves, so the stream's rate need not be estimated, and the backlog shrinks by
/// the extra.
#[derive(Clone, Copy, Debug)]
pub struct Pacer {
    bytes_per_second: f64,
    credit: f64,
    updated: Time,
}

impl Pacer {
    /// A daemon that was stalled does not make up for it in one burst.
    const LONGEST_STEP: Duration = Duration::from_millis(20);

    /// Starts a release, with no credit yet.
    pub fn new(now: Time, extra_bits_per_second: u64) -> Self {
        Self {
            bytes_per_second: (extra_bits_per_second as f64 / 8.0).max(1.0),
            credit: 0.0,
            updated: now,
        }
    }

    /// Adds the credit for a live packet that has joined the queue.
    pub fn note_arrival(&mut self, bytes: usize) {
        self.credit += bytes as f64;
    }

    /// Takes the credit for a packet, or says when to ask again.
    pub fn take(&mut self, now: Time, bytes: usize) -> Result<(), Time> {
        self.credit +=
            (now - self.updated).min(Self::LONGEST_STEP).as_secs_f64() * self.bytes_per_second;
        self.updated = now;
        if self.credit < 0.0 {
            return Err(now + self.time_for(-self.credit + 1.0).min(Self::LONGEST_STEP / 2));
        }
        self.credit -= bytes as f64;
        Ok(())
    }

    /// How long the extra rate takes to work off a backlog of so many bytes.
    pub fn time_for(&self, bytes: f64) -> Duration {
        Duration::from_secs_f64(bytes / self.bytes_per_second)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const COST: usize = 1000;

    fn push(
        buffer: &mut Buffer<u8>,
        key: u8,
        owner: &str,
        protocol: Protocol,
        count: usize,
    ) -> usize {
        let packet = || Waiting { since: Time::ZERO, bytes: vec![0; COST - OVERHEAD].into() };
        (0..count).map(|_| buffer.push(key, &owner.into(), protocol, packet()).len()).sum()
    }

    #[test]
    fn a_subscriber_cannot_exceed_its_allowance() {
        let mut buffer = Buffer::new(100 * COST, 10 * COST);
        assert_eq!(
            push(&mut buffer, 1, "alice", Protocol::Udp, 8)
                + push(&mut buffer, 2, "alice", Protocol::Udp, 8),
            6
        );
        assert_eq!(push(&mut buffer, 3, "bob", Protocol::Udp, 10), 0);
    }

    #[test]
    fn udp_displaces_tcp_and_not_the_reverse() {
        for (total, tcp_owner) in [(100, "alice"), (10, "bob")] {
            let mut buffer = Buffer::new(total * COST, 10 * COST);
            push(&mut buffer, 1, tcp_owner, Protocol::Tcp, 10);
            assert_eq!(push(&mut buffer, 2, "alice", Protocol::Udp, 7), 7);
            push(&mut buffer, 1, tcp_owner, Protocol::Tcp, 5);
            assert_eq!((buffer.len(1), buffer.len(2)), (3, 7));
        }
    }

    #[test]
    fn a_full_buffer_is_shared_evenly_with_those_who_come_later() {
        let mut buffer = Buffer::new(30 * COST, 30 * COST);
        for (key, owner) in [(1, "alice"), (2, "bob"), (3, "carol")] {
            push(&mut buffer, key, owner, Protocol::Udp, 50);
        }
        assert_eq!([1, 2, 3].map(|key| buffer.len(key)), [10; 3]);
    }

    #[test]
    fn recovery_takes_the_outage_times_the_rate_over_the_extra() {
        // One second of 1 Mbit/s, released 250 kbit/s faster than it arrives.
        let mut backlog = 100;
        let mut now = Time::ZERO;
        let size = 1250;
        let mut pacer = Pacer::new(now, 250_000);
        for tick in 1.. {
            now = now + Duration::from_millis(1);
            if tick % 10 == 0 {
                backlog += 1;
                pacer.note_arrival(size);
            }
            while backlog > 0 && pacer.take(now, size).is_ok() {
                backlog -= 1;
            }
            if backlog == 0 {
                break;
            }
        }
        assert!((3.9..4.1).contains(&(now - Time::ZERO).as_secs_f64()), "{now:?}");
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn limits_and_order_hold_and_every_packet_is_accounted_for(steps: Vec<(u8, u8, bool)>) {
            let mut buffer = Buffer::new(3000, 1500);
            let mut inside = 0;
            let mut last_out = [None; 6];
            for (serial, (key, size, pops)) in steps.into_iter().enumerate() {
                let key = key % 6;
                if pops && size % 2 == 0 {
                    if let Some(packet) = buffer.pop(key) {
                        let before = last_out[usize::from(key)].replace(packet.since);
                        prop_assert!(before < Some(packet.since));
                        inside -= 1;
                    }
                    continue;
                }
                let since = Time::ZERO + Duration::from_secs(serial as u64);
                let packet = Waiting { since, bytes: vec![0; size.into()].into() };
                let protocol = if key % 2 == 0 { Protocol::Udp } else { Protocol::Tcp };
                let owner = (key / 2).to_string().into();
                inside = inside + 1 - buffer.push(key, &owner, protocol, packet).len();
                prop_assert!(buffer.total_bytes() <= 3000);
                prop_assert!(buffer.bytes(key) + buffer.bytes(key ^ 1) <= 1500);
                prop_assert_eq!((0..6).map(|key| buffer.len(key)).sum::<usize>(), inside);
            }
            (0..6).for_each(|key| while buffer.pop(key).is_some() {});
            prop_assert_eq!(buffer.total_bytes(), 0);
        }
    }
}
