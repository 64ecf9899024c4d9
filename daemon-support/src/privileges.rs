//! Gives up the capabilities that only starting needs. Linux keeps them per thread, and a new
//! thread inherits them.

use nix::unistd::Uid;
pub use rustix::thread::CapabilitySet;
use rustix::thread::{CapabilitySets, capabilities, set_capabilities};

/// Makes the calling thread lose all capabilities but these, for good.
pub fn keep_only(kept: CapabilitySet) {
    let lowered = capabilities(None).and_then(|had| {
        let effective = had.effective & kept;
        let permitted = had.permitted & kept;
        set_capabilities(
            None,
            CapabilitySets { effective, permitted, inheritable: CapabilitySet::empty() },
        )
    });
    if let Err(error) = lowered {
        tracing::warn!("cannot give up capabilities: {error}");
    }
}

/// Whether `uid` is root, or the user that this process runs as.
pub(crate) fn is_root_or_own_user(uid: Uid) -> bool {
    uid.is_root() || uid == Uid::effective()
}
