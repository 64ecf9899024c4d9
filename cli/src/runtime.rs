//! The one thread that a command runs its tasks on.

use anyhow::Result;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    // The usual soft limit is far below the number of SIP connections that we allow.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
