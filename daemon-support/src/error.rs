//! The error of all that a daemon asks of its host.

use std::net::{IpAddr, SocketAddr};

/// Why a daemon cannot start, or cannot go on. Each reads as one line, with cause and cure.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The process lacks this capability.
    #[error("this process lacks {0}; run it as root (with sudo), or grant the capability")]
    Privilege(&'static str),
    /// The kernel, which has this version, is too old.
    #[error("Linux {0} is too old; boot Linux 6.1 or later")]
    OldKernel(String),
    /// The host has no interface of that name.
    #[error("there is no interface {name:?}; choose from: {known}")]
    UnknownInterface {
        /// The name that was given.
        name: String,
        /// The names of the host's interfaces.
        known: String,
    },
    /// The host does not have this address.
    #[error(
        "{0} is not an address of this host; add it with `ip address add`, or choose one from `ip \
         address`"
    )]
    ForeignAddress(IpAddr),
    /// A port cannot be opened.
    #[error("cannot listen on {address}: {}", crate::explain_bind_error(.cause))]
    Listen {
        /// The address and port.
        address: SocketAddr,
        /// The kernel's refusal.
        cause: std::io::Error,
    },
    /// Other hosts could reach this address, and there is no token.
    #[error("{0} can be reached from other hosts; give --token-file, or listen on 127.0.0.1")]
    Unguarded(SocketAddr),
    /// The state directory cannot be used.
    #[error(transparent)]
    Store(#[from] state_store::Error),
    /// The translator's TAP device cannot be made.
    #[error(
        "cannot make a TAP device ({0}); load the tun module, or pass /dev/net/tun to the \
         container"
    )]
    Tap(std::io::Error),
    /// Native XDP was asked for, and an interface cannot run it.
    #[error("cannot run native XDP on {interface}: {cause}; use --attach tc")]
    Xdp {
        /// The name of the interface.
        interface: String,
        /// What stands in the way.
        cause: String,
    },
    /// The translator's thread has ended.
    #[error("the translator's thread has ended; restart the daemon")]
    Stopped,
    /// The settings are wrong, as the text says.
    #[error("{0}")]
    Config(String),
    /// The kernel has refused something else.
    #[error("cannot {action}: {cause}")]
    Kernel {
        /// What was being done, such as "open netlink".
        action: &'static str,
        /// The innermost cause of the refusal.
        cause: String,
    },
}

/// The innermost cause, which is the one that names the fault.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Turns the error of a kernel call into an [`Error::Kernel`].
pub trait Doing<T> {
    /// Says what was being done when the kernel refused.
    fn doing(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: std::error::Error> Doing<T> for Result<T, E> {
    fn doing(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|error| {
            // A verifier log is too long for one line.
            tracing::debug!("cannot {action}: {error}");
            Error::Kernel { action, cause: root_cause(&error) }
        })
    }
}
