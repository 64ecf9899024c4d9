//! Says why a packet was dropped.

use aya_log_ebpf::debug;
use translator_common::Reason;

/// What `debug!` finds as `core`. It passes a record's size through `black_box`, so that the size
/// is picked at run time, and Linux 7.3's verifier then spends its whole budget on finding it. Our
/// records' sizes are constants.
mod core {
    pub use ::core::*;

    pub mod hint {
        #[inline(always)]
        pub fn black_box<T>(value: T) -> T {
            value
        }
    }
}

/// Logging and translating are separate functions, because both together exceed eBPF's 512 bytes of
/// stack.
#[inline(never)]
pub fn dropped(reason: Reason) {
    match reason {
        Reason::WrongSource => debug!((), "dropped a packet that is not from the signalled sender"),
        Reason::IcmpError => debug!((), "an ICMP error says that a packet did not arrive"),
        Reason::NoPeer => debug!((), "dropped a packet whose other leg has no address"),
        Reason::NoRoute => debug!((), "dropped a packet with no route to its other leg"),
        Reason::HopLimit => debug!((), "dropped a packet whose hop limit ran out"),
        _ => debug!((), "dropped a packet that the kernel could not change"),
    }
}
