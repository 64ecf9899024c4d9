//! Networks in namespaces, with trim's real daemons and traffic that can be counted.
//!
//! The namespaces have no names and no way out, files live in memory, and child
//! processes die with their parent. However a run ends, it leaves nothing behind.

pub mod call;
pub mod capture;
pub mod commute;
pub mod control;
mod delay;
pub mod demo;
pub mod flood;
mod kamailio;
mod namespace;
pub mod nat;
mod network;
pub mod ng;
pub mod phone;
mod process;
pub mod roaming;
pub mod rtp;
pub mod softphone;
pub mod transfer;
mod tun;
mod two_homes;
mod world;

use std::{
    path::Path,
    sync::LazyLock,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
pub use kamailio::Kamailio;
pub use namespace::Namespace;
pub use network::{Internet, Port};
pub use process::{MemoryFile, Process};
pub use two_homes::{Distances, TwoHomes};
pub use world::{Device, Home, Host, PASSWORD, World};

/// How long a test waits for anything before it fails. This is long enough for a busy machine.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(20);

/// Whether this is a guest of `cargo xtask guest`.
pub fn is_in_guest() -> bool {
    static IS_IN_GUEST: LazyLock<bool> = LazyLock::new(|| Path::new("/etc/trim-guest").exists());
    *IS_IN_GUEST
}

/// Polls until `probe` gives a value.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    // On an emulated processor, the kernel's verifier alone can take that long.
    let timeout = if is_in_guest() { 6 * WAIT_TIMEOUT } else { WAIT_TIMEOUT };
    let deadline = Instant::now() + timeout;
    loop {
        if let Some(value) = probe()? {
            return Ok(value);
        }
        if Instant::now() > deadline {
            bail!("waited {timeout:?} in vain for {what}");
        }
        std::thread::sleep(Duration::from_millis(if is_in_guest() { 50 } else { 5 }));
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(holds()?.then_some(())))
}

/// The value below which `fraction` of the samples lie; NaN when there are none.
pub fn quantile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get((sorted.len().saturating_sub(1) as f64 * fraction).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}

/// Takes a thread's result, and passes its panic on.
fn join<T>(thread: std::thread::JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
