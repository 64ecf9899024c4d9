//! What the eBPF programs and their loader agree on: map layouts, the rule
//! that admits a sender, and checksum arithmetic.
#![no_std]
#![deny(missing_docs)]

mod address;
mod candidates;
pub mod checksum;
mod hop;
mod marker;
mod port_index;
mod reason;
mod route;
pub mod rtp;
mod settings;
mod shared;
mod slot;

pub use address::{Address, Endpoint};
pub use candidates::Candidates;
pub use hop::{Hop, HopCache};
pub use marker::{Errand, Marker};
pub use port_index::{PORTS_PER_SLOT, PortIndex};
pub use reason::{Reason, Verdict};
pub use route::{Admission, Exit, Former, Latch, Leg, PortPolicy, Route};
pub use settings::{AddressRole, Lane, MAX_ADDRESSES, MAX_INTERFACES, Settings};
pub use shared::Shared;
pub use slot::{PortState, Slot};

/// IP protocol number of TCP.
pub const TCP: u8 = 6;
/// IP protocol number of UDP.
pub const UDP: u8 = 17;

/// The index of the loopback interface, which is the same in every network namespace.
pub const LOOPBACK_IFINDEX: u32 = 1;

/// The bits of the TOS byte or traffic class that belong to ECN (RFC 3168).
pub const ECN_BITS: u8 = 0b11;

/// Payload of a path probe. The translator that ends the leg answers it and does not forward it.
/// Its first byte is no valid start of RTP, DTLS or STUN's usual types.
pub const PING: [u8; 8] = *b"\xfetrim\0\0?";
/// Payload of the answer to [`PING`].
pub const PONG: [u8; 8] = *b"\xfetrim\0\0!";
