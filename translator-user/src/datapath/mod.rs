//! What lies below the engine: whatever forwards packets by the slots, and hands over the rest.
//!
//! [`LinuxDatapath`] is the eBPF programs with their host. [`MemoryDatapath`] needs no privilege,
//! and runs on virtual time.

mod interface;
mod layout;
mod linux;
mod losses;
mod memory;

pub use interface::{Datapath, ETHERNET_LEN};
pub use layout::Layout;
pub use linux::LinuxDatapath;
pub use losses::{Loss, Losses};
pub use memory::MemoryDatapath;
