//! The context server: it learns of users' devices, networks and calls from detectors, and says
//! when a call should move.
//!
//! [`Engine`] decides, on virtual time and without I/O. [`run`] puts it behind HTTP, and [`client`]
//! talks to that.

#![deny(missing_docs)]

mod api;
pub mod client;
mod daemon;
mod engine;
pub mod model;
mod service;

pub use daemon::{DEFAULT_ADDRESS, DaemonConfig, Error, reset, run, run_supervised};
pub use engine::{Engine, Fault, Pace};
