//! What trim's daemons share, below all of them. It knows neither SIP nor eBPF.
//!
//! | Module | Content |
//! |---|---|
//! | `auth` | Who may use an API or the control protocol |
//! | `listener` | TCP listeners that limit their connections |
//! | `http` | How every API is served, and how it is called |
//! | `limits` | What one client may cost |
//! | `monitoring` | `/metrics` and `/healthz` |
//! | `privileges`, `signals` | The process's capabilities, and the signals that it obeys |
//! | `host`, `netlink` | The host's links, addresses and routes |
//! | [`tls`], [`quota`] | Certificates and handshakes; limits for each source address |
//!
//! Only the last two are there without the default feature `daemon`.

#![deny(missing_docs)]

mod bind_error;
pub mod quota;
pub mod tls;

#[cfg(feature = "daemon")]
pub mod auth;
#[cfg(feature = "daemon")]
mod compat;
#[cfg(feature = "daemon")]
pub mod error;
#[cfg(feature = "daemon")]
pub mod host;
#[cfg(feature = "daemon")]
pub mod http;
#[cfg(feature = "daemon")]
pub mod limits;
#[cfg(feature = "daemon")]
pub mod listener;
#[cfg(feature = "daemon")]
pub mod monitoring;
#[cfg(feature = "daemon")]
pub mod netlink;
#[cfg(feature = "daemon")]
pub mod privileges;
#[cfg(feature = "daemon")]
pub mod signals;
#[cfg(feature = "daemon")]
mod supervisor;

pub use bind_error::explain_bind_error;
#[cfg(feature = "daemon")]
pub use error::Error;
#[cfg(feature = "daemon")]
pub use supervisor::Supervisor;
