//! Fast session handover: a device takes its next address, and moves its calls there through a
//! tunnel, before its radio switches. The next router buffers during the switch.
//!
//! [`Router`] is that router, on virtual time and without I/O. [`message`], [`socket`] and [`host`]
//! serve the device too.

#![deny(missing_docs)]

mod compat;
mod config;
mod daemon;
pub mod host;
pub mod message;
mod router;
pub mod socket;

pub use config::{BadNeighbour, Config, Neighbour};
pub use daemon::{DaemonConfig, Error, check_link, run, run_supervised};
pub use router::{Counts, Effect, Router};
