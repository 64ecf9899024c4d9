//! Numbered RTP packets at a steady rate, and a tally of what arrived.

use std::{
    collections::BTreeSet,
    fmt,
    net::{SocketAddr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::sys::{
    epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags},
    socket::{setsockopt, sockopt::RcvBufForce},
};

use crate::{join, wait_until};

/// An RTP header and 20 ms of G.711.
pub const PACKET_LEN: usize = 172;
/// A stream that nobody stops ends by itself.
const LONGEST_RUN: Duration = Duration::from_secs(600);
/// After this much silence, what is missing counts as lost.
const LATE_PACKET_TIMEOUT: Duration = Duration::from_secs(3);
/// A listener hears a longer silence.
const LONG_GAP: Duration = Duration::from_millis(100);

/// One direction of one call.
pub struct Path {
    pub sender: UdpSocket,
    pub destination: SocketAddr,
    pub receiver: UdpSocket,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub sent: u64,
    pub lost: u64,
    pub duplicated: u64,
    /// Arrived after one that was sent later.
    pub reordered: u64,
    /// Socket calls that failed.
    pub errors: u64,
    pub sources: BTreeSet<SocketAddr>,
    /// The longest silence on any one path.
    pub longest_gap: Duration,
    /// Silences of more than 100 ms.
    pub long_gaps: u64,
}

impl Tally {
    /// Nothing lost or doubled, and nothing that the application could notice.
    pub fn is_complete(&self) -> bool {
        self.sent > 0 && self.lost + self.duplicated + self.errors == 0
    }

    pub fn is_complete_and_in_order(&self) -> bool {
        self.is_complete() && self.reordered == 0
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} sent, {} lost, {} twice, {} out of order",
            self.sent, self.lost, self.duplicated, self.reordered
        )?;
        if self.errors > 0 {
            write!(f, ", {} socket errors", self.errors)?;
        }
        if self.sources.len() > 1 {
            write!(
                f,
                ", from {} sources, first {:?}",
                self.sources.len(),
                Vec::from_iter(self.sources.iter().take(2))
            )?;
        }
        write!(f, ", longest gap {} ms", self.longest_gap.as_millis())
    }
}

#[derive(Default)]
struct Shared {
    stop_sending: AtomicBool,
    stop_receiving: AtomicBool,
    sent: AtomicU64,
    /// Without duplicates.
    received: AtomicU64,
}

struct StopOnDrop(Arc<Shared>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop_sending.store(true, Relaxed);
        self.0.stop_receiving.store(true, Relaxed);
    }
}

pub struct Stream {
    shared: StopOnDrop,
    sender: JoinHandle<u64>,
    receiver: JoinHandle<Result<Tally>>,
}

/// Gives a socket room for seconds of packets, so that a stalled test thread is not counted as loss
/// in the network.
pub fn enlarge_buffer(socket: &UdpSocket) -> Result<()> {
    Ok(setsockopt(socket, RcvBufForce, &(8 << 20))?)
}

impl Stream {
    /// Sends `rate` packets a second on each path, spread evenly.
    pub fn start(paths: Vec<Path>, rate: u32) -> Self {
        let shared = Arc::new(Shared::default());
        let paths = Arc::new(paths);
        let for_sender = (shared.clone(), paths.clone());
        let for_receiver = (shared.clone(), paths);
        Self {
            receiver: thread::spawn(move || receive(&for_receiver.0, &for_receiver.1)),
            sender: thread::spawn(move || send(&for_sender.0, &for_sender.1, rate)),
            shared: StopOnDrop(shared),
        }
    }

    /// Waits until so many more packets have arrived.
    pub fn wait_for(&self, packets: u64) -> Result<()> {
        let goal = self.shared.0.received.load(Relaxed) + packets;
        wait_until("media to flow", || Ok(self.shared.0.received.load(Relaxed) >= goal))
    }

    pub fn finish(self) -> Result<Tally> {
        let shared = &self.shared.0;
        shared.stop_sending.store(true, Relaxed);
        let errors = join(self.sender);
        let sent = shared.sent.load(Relaxed);
        let mut progress = (0, Instant::now());
        while progress.0 < sent && progress.1.elapsed() < LATE_PACKET_TIMEOUT {
            thread::sleep(Duration::from_millis(10));
            progress = Some((shared.received.load(Relaxed), Instant::now()))
                .filter(|now| now.0 > progress.0)
                .unwrap_or(progress);
        }
        shared.stop_receiving.store(true, Relaxed);
        let tally = join(self.receiver)?;
        Ok(Tally {
            sent,
            lost: sent - shared.received.load(Relaxed),
            errors: tally.errors + errors,
            ..tally
        })
    }
}

/// Returns the number of errors.
fn send(shared: &Shared, paths: &[Path], rate: u32) -> u64 {
    let start = Instant::now();
    let mut errors = 0;
    let spacing = 1.0 / f64::from(rate) / paths.len() as f64;
    let mut packet = [0xff; PACKET_LEN];
    for (count, path) in paths.iter().cycle().enumerate() {
        let due = Duration::from_secs_f64(spacing * count as f64);
        if let Some(early) = due.checked_sub(start.elapsed()) {
            thread::sleep(early.max(Duration::from_micros(500)));
        }
        if shared.stop_sending.load(Relaxed) || due > LONGEST_RUN {
            break;
        }
        let number = (count / paths.len()) as u32;
        packet[..2].copy_from_slice(&[0x80, 0]);
        packet[2..4].copy_from_slice(&(number as u16).to_be_bytes());
        packet[4..8].copy_from_slice(&(number * 160).to_be_bytes());
        errors += u64::from(path.sender.send_to(&packet, path.destination).is_err());
        shared.sent.fetch_add(1, Relaxed);
    }
    errors
}

#[derive(Clone, Default)]
struct Seen {
    numbers: Vec<bool>,
    last_arrival: Option<Instant>,
}

fn receive(shared: &Shared, paths: &[Path]) -> Result<Tally> {
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    for (index, path) in paths.iter().enumerate() {
        epoll.add(&path.receiver, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
    }
    let mut tally = Tally::default();
    let mut seen = vec![Seen::default(); paths.len()];
    let mut events = [EpollEvent::empty(); 256];
    let mut packet = [0; 2048];
    loop {
        let ready = epoll.wait(&mut events, 20u8).unwrap_or(0);
        if ready == 0 && shared.stop_receiving.load(Relaxed) {
            return Ok(tally);
        }
        for index in events[..ready].iter().map(|event| event.data() as usize) {
            let Ok((PACKET_LEN, source)) = paths[index].receiver.recv_from(&mut packet) else {
                tally.errors += 1;
                continue;
            };
            let number =
                (u32::from_be_bytes([packet[4], packet[5], packet[6], packet[7]]) / 160) as usize;
            let seen = &mut seen[index];
            let now = Instant::now();
            tally.sources.insert(source);
            let gap = now - seen.last_arrival.replace(now).unwrap_or(now);
            tally.longest_gap = tally.longest_gap.max(gap);
            tally.long_gaps += u64::from(gap > LONG_GAP);
            let is_late = number < seen.numbers.len();
            if !is_late {
                seen.numbers.resize(number + 1, false);
            }
            if std::mem::replace(&mut seen.numbers[number], true) {
                tally.duplicated += 1;
            } else {
                tally.reordered += u64::from(is_late);
                shared.received.fetch_add(1, Relaxed);
            }
        }
    }
}
