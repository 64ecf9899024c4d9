//! Admitted packets that wait in the daemon, and their release in order.

mod pause;
mod progress;

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use pause::Pause;
use progress::{Missing, Progress};
use translator_common::{Errand, Marker, UDP};
use trim_core::{
    media::{BindingId, Protocol},
    time::{Time, Timers},
};

use super::leg_config::LegChange;
use crate::{
    BufferLimits,
    buffer::{Buffer, Owner, Pacer, Waiting},
    datapath::{Datapath, Loss, Losses},
    kernel::{LegId, Port, Slots, nanoseconds},
    packet,
};

/// How long the datapath goes on handing packets over after the daemon last asked for that. It
/// bounds the damage of a stalled daemon.
const REDIRECTION_TIME: Duration = Duration::from_secs(1);
/// After its queue has emptied, a stream may take this long to catch up with the packets that are
/// on their way to the daemon. One so fast that it never does goes back to the kernel, at the price
/// of order.
const UDP_CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a packet waits for its receiver's port to be learnt.
const LATCH_TIMEOUT: Duration = Duration::from_secs(2);
/// How often to look for what the datapath does not announce, such as a latch.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// The packets released from one queue before others get their turn.
const RELEASE_BATCH: usize = 64;
/// The queues and packets served in one go. It is less than the frames of one read, because the
/// TAP device's queue is the smaller one.
const SERVICE_BATCH: usize = 256;
/// 100 Mbit/s, which a release without a pace exceeds.
const UNPACED_BYTES_PER_SECOND: f64 = 12.5e6;

/// What is kept about one port's queue, beside its packets.
#[derive(Default)]
struct Queue {
    progress: Progress,
    pacer: Option<Pacer>,
    /// When packets last had to wait, or the route changed.
    backlog_at: Time,
    /// Set across a change of route, while packets outside the queue may still join it.
    expects_more: bool,
}

/// A leg, as the destination of the other leg's packets.
#[derive(Default)]
struct Destination {
    pause: Pause,
    /// Whose share of the buffer its packets use.
    allowance: Owner,
    dropped: u64,
    /// For RTP and RTCP.
    queues: [Queue; 2],
}

impl Destination {
    fn queue(&mut self, port: Port) -> &mut Queue {
        &mut self.queues[port.component()]
    }

    /// Has the datapath hand the port's packets over until a little after the pause, or after
    /// `time`.
    fn redirect(&self, slots: &Slots, port: Port, time: Time) {
        let from = self.pause.until().unwrap_or(time);
        slots.state(port).lease.set(nanoseconds(from + REDIRECTION_TIME));
    }

    /// A pause counts as a packet, so that the datapath sees a backlog although none waits.
    fn report_progress(&mut self, slots: &Slots, port: Port, waiting: usize) {
        let is_paused = self.pause.until().is_some();
        let queue = self.queue(port);
        let unfinished = waiting as u32 + u32::from(is_paused) + u32::from(queue.expects_more);
        queue.progress.report(slots.state(port), unfinished);
    }
}

/// Each port's packets leave in the order in which they came, and each one that does not leave is
/// counted. A queue is named by the port that its packets arrived on.
pub struct Buffering {
    limits: BufferLimits,
    packets: Buffer<Port>,
    destinations: HashMap<LegId, Destination>,
    timers: Timers<Port>,
    /// Shortest first: each queue that empties gives its stream back to the kernel, which leaves
    /// more time for the rest.
    due_queues: BTreeSet<(usize, Port)>,
    has_read_all_frames: bool,
    losses: Losses,
}

impl Buffering {
    pub fn new(limits: BufferLimits) -> Self {
        Self {
            limits,
            packets: Buffer::new(limits.total_bytes, limits.subscriber_bytes),
            destinations: HashMap::new(),
            timers: Timers::default(),
            due_queues: BTreeSet::new(),
            has_read_all_frames: true,
            losses: Losses::default(),
        }
    }

    /// Until a leg names a subscriber, the binding has an allowance of its own.
    pub fn open(&mut self, slots: &Slots, slot: u32, id: BindingId) {
        let allowance: Owner = id.to_string().into();
        for leg in LegId::both(slot) {
            let queue =
                |port| Queue { progress: Progress::start(slots.state(port)), ..Queue::default() };
            let queues = leg.other().ports().map(queue);
            let destination = Destination {
                pause: Pause::default(),
                allowance: allowance.clone(),
                dropped: 0,
                queues,
            };
            self.destinations.insert(leg, destination);
        }
    }

    pub fn close(&mut self, now: Time, slot: u32) {
        for port in Port::all(slot) {
            let dropped = self.packets.drop_older(port, now, Duration::ZERO);
            self.losses.add(Loss::BindingFreed, dropped);
            self.timers.set(port, None);
        }
        for leg in LegId::both(slot) {
            self.destinations.remove(&leg);
        }
    }

    pub fn apply(&mut self, now: Time, change: &LegChange<'_>) {
        let LegChange { old, new, .. } = change;
        let Some(destination) = self.destinations.get_mut(&change.leg) else { return };
        destination.pause.apply(now, &old.spec, &new.spec, self.limits.longest_hold);
        if let Some(subscriber) = &new.spec.subscriber
            && old.spec.subscriber != new.spec.subscriber
        {
            destination.allowance = subscriber.as_str().into();
        }
        if change.stops_buffering() {
            for queue in &mut destination.queues {
                queue.pacer = self.limits.extra_rate.map(|rate| Pacer::new(now, rate));
            }
        }
    }

    /// Sends nothing to a leg before `until` or [`Self::resume`], unless it is paused already.
    pub fn pause(&mut self, leg: LegId, until: Time) {
        if let Some(destination) = self.destinations.get_mut(&leg) {
            destination.pause.begin(until);
        }
    }

    /// Ends a [`Self::pause`], and sends what has waited on `port`.
    pub fn resume(&mut self, datapath: &mut impl Datapath, now: Time, port: Port) {
        if let Some(destination) = self.destinations.get_mut(&port.far_leg()) {
            destination.pause.lift();
        }
        self.service(datapath, now, port);
    }

    /// Makes the packets of a sender that is about to be latched queue behind those that the daemon
    /// has.
    pub fn keep_order(&mut self, slots: &Slots, now: Time, port: Port) {
        if let Some(destination) = self.destinations.get_mut(&port.far_leg()) {
            destination.queue(port).backlog_at = now;
            destination.redirect(slots, port, now);
        }
    }

    /// Makes whatever must wait under a new route wait before that takes effect. With
    /// `expects_more`, new packets also wait for those that are pushed until [`Self::end_change`].
    pub fn begin_change(&mut self, slots: &Slots, now: Time, port: Port, expects_more: bool) {
        if let Some(destination) = self.destinations.get_mut(&port.far_leg()) {
            destination.queue(port).expects_more = expects_more;
            destination.queue(port).backlog_at = now;
            destination.redirect(slots, port, now);
            destination.report_progress(slots, port, self.packets.len(port));
        }
    }

    /// Sends what may leave under the new route.
    pub fn end_change(&mut self, datapath: &mut impl Datapath, now: Time, port: Port) {
        if let Some(destination) = self.destinations.get_mut(&port.far_leg()) {
            destination.queue(port).expects_more = false;
        }
        self.service(datapath, now, port);
    }

    /// Counts a packet that the datapath has handed over, whatever becomes of it. Call
    /// [`Self::report_progress`] once it has been pushed or refused.
    pub fn note_received(&mut self, slots: &Slots, now: Time, port: Port) {
        let Some(destination) = self.destinations.get_mut(&port.far_leg()) else { return };
        destination.queue(port).progress.note_received();
        // Nothing is released here: a stream returns to the kernel only while reading keeps up with
        // the TAP device.
        if self.packets.len(port) == 0 {
            self.due_queues.insert((0, port));
        } else {
            // It has a timer, but among many queues its turn may come late.
            destination.redirect(slots, port, now);
        }
    }

    /// Says whether the last read has left no frame behind.
    pub fn note_read(&mut self, has_read_all_frames: bool) {
        self.has_read_all_frames = has_read_all_frames;
    }

    /// Adds an admitted packet to its queue.
    pub fn push(&mut self, slots: &Slots, port: Port, protocol: Protocol, packet: Waiting) {
        let Some(destination) = self.destinations.get_mut(&port.far_leg()) else { return };
        if destination.pause.until().is_none()
            && let Some(pacer) = &mut destination.queue(port).pacer
        {
            pacer.note_arrival(packet.bytes.len());
        }
        for displaced in self.packets.push(port, &destination.allowance, protocol, packet) {
            self.count_dropped(displaced, Loss::BufferFull, 1);
            self.report_progress(slots, displaced);
        }
    }

    /// Tells the datapath how far the daemon has come.
    pub fn report_progress(&mut self, slots: &Slots, port: Port) {
        if let Some(destination) = self.destinations.get_mut(&port.far_leg()) {
            destination.report_progress(slots, port, self.packets.len(port));
        }
    }

    /// Counts packets that arrived on `port` and will never leave.
    pub fn count_dropped(&mut self, port: Port, loss: Loss, packets: u64) {
        self.losses.add(loss, packets);
        if let Some(destination) = self.destinations.get_mut(&port.far_leg()) {
            destination.dropped += packets;
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        if self.due_queues.is_empty() { self.timers.next() } else { Some(Time::ZERO) }
    }

    /// Serves a batch of the queues that are due.
    pub fn handle_timeout(&mut self, datapath: &mut impl Datapath, now: Time) {
        for port in std::iter::from_fn(|| self.timers.pop_due(now)).take(SERVICE_BATCH) {
            self.due_queues.insert((self.packets.len(port), port));
        }
        let mut work = 0;
        while work < SERVICE_BATCH
            && let Some((_, port)) = self.due_queues.pop_first()
        {
            let before = self.packets.len(port);
            let now = datapath.now();
            self.service(datapath, now, port);
            work += 1 + before - self.packets.len(port);
        }
    }

    /// Sends what may leave now, and sets the time of the next look.
    fn service(&mut self, datapath: &mut impl Datapath, now: Time, port: Port) {
        let Some(destination) = self.destinations.get_mut(&port.far_leg()) else { return };
        let has_expired = destination.pause.expire(now);
        let paused_until = destination.pause.until();
        if has_expired {
            for port in port.leg().ports() {
                self.drop_older(now, port, Duration::ZERO, Loss::BufferingExpired);
            }
        }
        let awaits_latch = !datapath.slots().leg(port.far_leg()).remote.is_none()
            && datapath.slots().remote_port(port.opposite()) == 0;
        let next = if paused_until.is_some() {
            paused_until
        } else if awaits_latch {
            self.drop_older(now, port, LATCH_TIMEOUT, Loss::PortUnknown);
            self.packets.front(port).map(|_| now + POLL_INTERVAL)
        } else {
            self.release(datapath, now, port)
        };
        self.renew_redirection(datapath.slots(), now, port, next);
        let next = next.or_else(|| self.look_for_missing(datapath.slots(), now, port));
        self.timers.set(port, next);
    }

    fn drop_older(&mut self, now: Time, port: Port, age: Duration, loss: Loss) {
        let dropped = self.packets.drop_older(port, now, age);
        self.count_dropped(port, loss, dropped);
    }

    /// Returns when to go on, if packets are left.
    fn release(&mut self, datapath: &mut impl Datapath, now: Time, port: Port) -> Option<Time> {
        let pacer = &mut self.destinations.get_mut(&port.far_leg())?.queue(port).pacer;
        let goes_to_ipv6 = !datapath.slots().leg(port.far_leg()).remote.is_ipv4();
        for _ in 0..RELEASE_BATCH {
            let Some(length) = self.packets.front(port).map(|packet| packet.bytes.len()) else {
                *pacer = None;
                return None;
            };
            if let Some(Err(later)) = pacer.as_mut().map(|pacer| pacer.take(now, length)) {
                return Some(later);
            }
            let mut packet = self.packets.pop(port)?;
            if goes_to_ipv6 {
                packet::fill_udp_checksum(&mut packet.bytes);
            }
            datapath.write_packet(Marker::new(Errand::Release), &packet.bytes);
        }
        Some(now)
    }

    /// `next` is when the queue is served again, if it still makes packets wait.
    fn renew_redirection(&mut self, slots: &Slots, now: Time, port: Port, next: Option<Time>) {
        let Some(destination) = self.destinations.get_mut(&port.far_leg()) else { return };
        // TCP gets no time to catch up: it speeds up until the daemon is its bottleneck, and it
        // repairs order itself.
        let is_udp = slots.route(port.slot).protocol == UDP;
        if let Some(next) = next {
            destination.queue(port).backlog_at = now;
            destination.redirect(slots, port, next);
        } else if is_udp && now < destination.queue(port).backlog_at + UDP_CATCH_UP_TIMEOUT {
            destination.redirect(slots, port, now);
        }
        destination.report_progress(slots, port, self.packets.len(port));
    }

    /// Returns when to look again.
    fn look_for_missing(&mut self, slots: &Slots, now: Time, port: Port) -> Option<Time> {
        let progress = &mut self.destinations.get_mut(&port.far_leg())?.queue(port).progress;
        match progress.look_for_missing(slots.state(port), now, self.has_read_all_frames) {
            Missing::None => None,
            Missing::Awaited(deadline) => Some(deadline.max(now + POLL_INTERVAL)),
            Missing::Lost(packets) => {
                self.count_dropped(port, Loss::SlowPath, packets.into());
                self.report_progress(slots, port);
                Some(now + POLL_INTERVAL)
            }
        }
    }

    /// The waiting packets, to read.
    pub fn packets(&self) -> &Buffer<Port> {
        &self.packets
    }

    /// How many packets for a leg were dropped while they waited.
    pub fn dropped_for(&self, leg: LegId) -> u64 {
        self.destinations.get(&leg).map_or(0, |destination| destination.dropped)
    }

    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    /// How long the queues of a binding will take to empty.
    pub fn time_to_empty(&self, slot: u32) -> Duration {
        let of_port = |port: Port| {
            let bytes = self.packets.bytes(port) as f64;
            let destination = self.destinations.get(&port.far_leg());
            match destination.and_then(|destination| destination.queues[port.component()].pacer) {
                Some(pacer) => pacer.time_for(bytes),
                None => Duration::from_secs_f64(bytes / UNPACED_BYTES_PER_SECOND),
            }
        };
        Port::all(slot).into_iter().map(of_port).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        datapath::MemoryDatapath,
        engine::{
            leg_config::LegConfig,
            testing::{A, ALICE, B, BOB, OWN_A, at, bound, buffered, change, leg_at, udp, waiting},
        },
    };

    /// Packets of 1,000 bytes go from Alice to Bob.
    struct Stream {
        buffering: Buffering,
        datapath: MemoryDatapath,
    }

    impl Stream {
        fn to(bob: &LegConfig, limits: BufferLimits, packets: usize) -> Self {
            let datapath = bound([&leg_at(ALICE), bob]);
            let mut buffering = Buffering::new(limits);
            buffering.open(datapath.slots(), 0, BindingId(0));
            let mut stream = Self { buffering, datapath };
            stream.change(&LegConfig::default(), bob);
            let slots = stream.datapath.slots();
            for _ in 0..packets {
                let packet = waiting(0, &udp(ALICE, OWN_A, &[0; 972]));
                slots.state(A.rtp()).handed.set(slots.state(A.rtp()).handed.get() + 1);
                stream.buffering.note_received(slots, at(0), A.rtp());
                stream.buffering.push(slots, A.rtp(), Protocol::Udp, packet);
                stream.buffering.report_progress(slots, A.rtp());
            }
            stream
        }

        fn change(&mut self, old: &LegConfig, new: &LegConfig) {
            self.buffering.apply(at(0), &change(B, old, new));
            self.buffering.begin_change(self.datapath.slots(), at(0), A.rtp(), false);
            self.buffering.end_change(&mut self.datapath, at(0), A.rtp());
        }

        /// Returns how many packets have left by then.
        fn run_until(&mut self, milliseconds: u64) -> usize {
            while let Some(due) =
                self.buffering.poll_timeout().filter(|due| *due <= at(milliseconds))
            {
                self.datapath.advance_to(due);
                let now = self.datapath.now();
                self.buffering.handle_timeout(&mut self.datapath, now);
            }
            std::iter::from_fn(|| self.datapath.poll_transmit()).count()
        }

        fn is_redirected(&self) -> bool {
            self.datapath.slots().state(A.rtp()).has_backlog()
        }
    }

    #[test]
    fn a_release_keeps_its_pace_and_then_gives_the_stream_back() {
        let limits = BufferLimits { extra_rate: Some(800_000), ..BufferLimits::default() };
        let mut stream = Stream::to(&buffered(leg_at(BOB)), limits, 101);
        assert_eq!(stream.run_until(0), 0);
        stream.change(&buffered(leg_at(BOB)), &leg_at(BOB));
        assert_eq!(stream.buffering.time_to_empty(0), Duration::from_secs(1));
        assert_eq!(stream.run_until(505), 51);
        assert!(stream.is_redirected());
        assert_eq!(stream.run_until(1005), 50);
        assert!(!stream.is_redirected());
    }

    #[test]
    fn what_finds_no_room_or_is_never_called_for_is_counted() {
        let limits = BufferLimits { subscriber_bytes: 5500, ..BufferLimits::default() };
        let mut stream = Stream::to(&buffered(leg_at(BOB)), limits, 8);
        assert_eq!(stream.run_until(30_000), 0);
        let losses = [Loss::BufferFull, Loss::BufferingExpired];
        assert_eq!(losses.map(|loss| stream.buffering.losses().of(loss)), [3, 5]);
        assert_eq!(stream.buffering.dropped_for(B), 8);
        assert!(!stream.is_redirected());
    }

    #[test]
    fn a_packet_waits_two_seconds_for_the_port_of_its_receiver() {
        let mut stream = Stream::to(&leg_at("203.0.113.1:0"), BufferLimits::default(), 1);
        assert_eq!(stream.run_until(1999), 0);
        assert_eq!(stream.buffering.dropped_for(B), 0);
        assert_eq!(stream.run_until(2000), 0);
        assert_eq!(stream.buffering.losses().of(Loss::PortUnknown), 1);
    }
}
