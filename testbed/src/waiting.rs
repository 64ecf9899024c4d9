//! Waits for conditions and for threads.

use std::{
    path::Path,
    sync::LazyLock,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};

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

/// Takes a thread's result, and passes its panic on.
pub(crate) fn join<T>(thread: std::thread::JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
