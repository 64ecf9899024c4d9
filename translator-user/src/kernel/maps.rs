//! Takes maps out of the eBPF object, and lets our plain types be their keys and values.

use aya::{Ebpf, Pod, maps::Map};
use translator_common::{Address, Lane, Settings};

use crate::Error;

#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Plain<T>(pub T);

// SAFETY: integers only, with no padding.
unsafe impl Pod for Plain<Settings> {}
// SAFETY: as above.
unsafe impl Pod for Plain<Address> {}
// SAFETY: no padding, and it is only ever written to the map.
unsafe impl Pod for Plain<Lane> {}

pub fn missing(name: &str) -> Error {
    Error::Kernel { action: "load the eBPF object", cause: format!("it has no {name}") }
}

pub fn take_map(ebpf: &mut Ebpf, name: &str) -> Result<Map, Error> {
    ebpf.take_map(name).ok_or_else(|| missing(name))
}
