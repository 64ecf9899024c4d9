//! Random bytes over one TCP connection, hashed at both ends.

use std::{
    fmt,
    io::{Read, Write},
    net::{Shutdown, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rand::RngCore;
use sha2::{Digest, Sha256};

use crate::{WAIT_TIMEOUT, join, wait_until};

const CHUNK: usize = 8192;
/// A transfer that nobody stops ends by itself.
const LONGEST_RUN: Duration = Duration::from_secs(600);

pub struct Transfer {
    stop: Arc<AtomicBool>,
    received: Arc<AtomicU64>,
    sender: JoinHandle<Result<Sha256>>,
    receiver: JoinHandle<Result<Sha256>>,
}

#[derive(Debug)]
pub struct Outcome {
    pub bytes: u64,
    pub hashes_match: bool,
}

impl Outcome {
    pub fn is_intact(&self) -> bool {
        self.hashes_match && self.bytes > 0
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.hashes_match { "matches" } else { "DIFFERS" };
        write!(f, "{:.1} MB over one connection, SHA-256 {verdict}", self.bytes as f64 / 1e6)
    }
}

impl Transfer {
    /// Sends at most `bits_per_second`.
    pub fn start(mut from: TcpStream, mut to: TcpStream, bits_per_second: f64) -> Result<Self> {
        from.set_write_timeout(Some(WAIT_TIMEOUT))?;
        to.set_read_timeout(Some(WAIT_TIMEOUT))?;
        let stop = Arc::new(AtomicBool::new(false));
        let received = Arc::new(AtomicU64::new(0));
        let stopped = stop.clone();
        let count = received.clone();
        let sender = thread::spawn(move || {
            let mut hash = Sha256::new();
            let mut chunk = [0; CHUNK];
            let start = Instant::now();
            // The only other holder is the `Transfer`, so this also ends when that is dropped.
            while !stopped.load(Relaxed)
                && Arc::strong_count(&stopped) > 1
                && start.elapsed() < LONGEST_RUN
            {
                rand::rng().fill_bytes(&mut chunk);
                from.write_all(&chunk).context("the TCP sender got an error")?;
                hash.update(chunk);
                thread::sleep(Duration::from_secs_f64(CHUNK as f64 * 8.0 / bits_per_second));
            }
            from.shutdown(Shutdown::Write)?;
            Ok(hash)
        });
        let receiver = thread::spawn(move || {
            let mut hash = Sha256::new();
            let mut chunk = [0; 8 * CHUNK];
            while let length @ 1.. = to.read(&mut chunk).context("the TCP receiver got an error")? {
                hash.update(&chunk[..length]);
                count.fetch_add(length as u64, Relaxed);
            }
            Ok(hash)
        });
        Ok(Self { stop, received, sender, receiver })
    }

    /// Waits until so many more bytes have arrived.
    pub fn wait_for(&self, bytes: u64) -> Result<()> {
        let goal = self.received.load(Relaxed) + bytes;
        wait_until("the TCP transfer to go on", || Ok(self.received.load(Relaxed) >= goal))
    }

    pub fn finish(self) -> Result<Outcome> {
        self.stop.store(true, Relaxed);
        let hashes_match = join(self.sender)?.finalize() == join(self.receiver)?.finalize();
        Ok(Outcome { bytes: self.received.load(Relaxed), hashes_match })
    }
}
