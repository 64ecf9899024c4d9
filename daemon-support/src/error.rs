//! The error of all that a daemon asks of its host.

use std::net::{IpAddr, SocketAddr};

/// Why a daemon cannot start, or cannot go on. Each reads as one line, with cause and cure.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this process lacks {0}; run it as root (with sudo), or grant the capability")]
    Privilege(&'static str),
    #[error("Linux {0} is too old; boot Linux 6.1 or later")]
    OldKernel(String),
    #[error("there is no interface {name:?}; choose from: {known}")]
    UnknownInterface { name: String, known: String },
    #[error(
        "{0} is not an address of this host; add it with `ip address add`, or choose one from `ip \
         address`"
    )]
    ForeignAddress(IpAddr),
    #[error("cannot listen on {address}: {}", crate::explain_bind_error(.cause))]
    Listen { address: SocketAddr, cause: std::io::Error },
    #[error("{0} can be reached from other hosts; give --token-file, or listen on 127.0.0.1")]
    Unguarded(SocketAddr),
    #[error(transparent)]
    Store(#[from] state_store::Error),
    #[error(
        "cannot make a TAP device ({0}); load the tun module, or pass /dev/net/tun to the \
         container"
    )]
    Tap(std::io::Error),
    #[error("cannot run native XDP on {interface}: {cause}; use --attach tc")]
    Xdp { interface: String, cause: String },
    #[error("the translator's thread has ended; restart the daemon")]
    Stopped,
    #[error("{0}")]
    Config(String),
    #[error("cannot {action}: {cause}")]
    Kernel { action: &'static str, cause: String },
}

/// The innermost cause, which is the one that names the fault.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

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
