//! Released names that have been replaced.

/// The released home of what is now in [`daemon_support::auth`], [`daemon_support::http`] and
/// [`daemon_support::limits`].
#[deprecated(note = "use the modules `auth`, `http` and `limits` of `daemon_support`")]
pub mod gate {
    pub use daemon_support::{
        auth::{AccessControl as Gate, BadToken, ScopedToken as Guest, Token},
        http::{Problem, serve as serve_http},
        limits::{MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE},
    };
}

/// The released home of [`daemon_support::host`].
#[deprecated(note = "use `daemon_support::host`")]
pub mod host {
    pub use daemon_support::host::{Link, LinkKind, Network, Route};
}

/// The released home of [`daemon_support::privileges`].
#[deprecated(note = "use `daemon_support::privileges`")]
pub mod privileges {
    pub use daemon_support::privileges::{CapabilitySet, keep_only};
}

impl crate::kernel::Tap {
    /// The released name of [`Self::set_persistent`].
    #[deprecated(note = "use `set_persistent`")]
    pub fn set_lasting(&self, is_lasting: bool) -> Result<(), crate::Error> {
        self.set_persistent(is_lasting)
    }
}
