//! Why the daemon cannot start, or did not stop cleanly.

use std::{io, path::PathBuf};

use sip_control::transport::ListenError;

/// Why an AS cannot start, or did not stop cleanly.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It cannot listen on a SIP address.
    #[error(transparent)]
    Sip(#[from] ListenError),
    /// It cannot listen for the API, or watch the host's addresses.
    #[error(transparent)]
    Host(#[from] translator_user::Error),
    /// The state directory cannot be used.
    #[error(transparent)]
    Store(#[from] state_store::Error),
    /// Redis cannot be used, for this reason.
    #[error("{0}; check that Redis 6.2 or later runs there, and its password")]
    Redis(String),
    /// It cannot listen for IEEE 802.21.
    #[error("cannot listen on the --mih address: {0}")]
    Mih(io::Error),
    /// The file of call records cannot be opened, or records were lost.
    #[error("cannot use {} for call records: {cause}", path.display())]
    Records {
        /// The file.
        path: PathBuf,
        /// What went wrong with it.
        cause: io::Error,
    },
}
