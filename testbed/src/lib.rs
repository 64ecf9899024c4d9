//! Networks in namespaces, with trim's real daemons and traffic that can be counted.
//!
//! The namespaces have no names and no way out, files live in memory, and child
//! processes die with their parent. However a run ends, it leaves nothing behind.

pub mod call;
pub mod capture;
pub mod commute;
pub mod control;
mod delay;
pub mod demo;
pub mod flood;
mod kamailio;
mod namespace;
pub mod nat;
mod network;
pub mod ng;
pub mod phone;
mod process;
mod quantile;
pub mod roaming;
pub mod rtp;
pub mod softphone;
pub mod transfer;
mod tun;
mod two_homes;
mod waiting;
mod world;

pub use kamailio::Kamailio;
pub use namespace::Namespace;
pub use network::{Internet, Port};
pub use process::{MemoryFile, Process};
pub use quantile::quantile;
pub use two_homes::{Distances, TwoHomes};
use waiting::join;
pub use waiting::{WAIT_TIMEOUT, is_in_guest, wait_for, wait_until};
pub use world::{Device, Home, Host, PASSWORD, World};
