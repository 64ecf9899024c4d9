//! The eBPF programs and their maps. Needs Linux 6.1.

mod direction;
mod filters;
mod hop_maps;
mod ioctl;
mod maps;
mod netdev;
mod persistent_attach;
mod port;
mod programs;
mod queue_len;
mod slots;
mod tap;
mod tc;
mod xdp_features;

pub(crate) use hop_maps::{Ends, HopMaps, NextHop};
pub(crate) use persistent_attach::Predecessor;
pub(crate) use port::{LegId, Port};
pub use programs::{Logger, Programs};
pub(crate) use programs::{unused_programs, why_not_xdp};
pub use slots::Slots;
pub(crate) use slots::{ip_protocol, nanoseconds};
pub use tap::Tap;
pub use trim_core::stats::Hook;
