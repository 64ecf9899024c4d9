//! The maps in which the daemon and the programs tell each other of routes and neighbours.

use std::net::IpAddr;

use aya::{
    Ebpf, Pod,
    maps::{HashMap, MapData},
};
use translator_common::{Address, Exit};

use super::maps::{Plain, take_map};
use crate::{Error, error::Doing};

/// Far more than a host has peers.
const MAX_ROUTES: u32 = 1 << 18;
/// Next hops that are taken in one go.
const BATCH: usize = 1024;

// SAFETY: integers only, with no padding.
unsafe impl Pod for Plain<Exit> {}
// SAFETY: as above.
unsafe impl Pod for Plain<[Address; 2]> {}

/// The addresses between which a leg's packets go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ends {
    pub local: IpAddr,
    pub remote: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub ifindex: u32,
    pub address: IpAddr,
}

impl NextHop {
    fn key(self) -> Plain<Exit> {
        Plain(Exit { ifindex: self.ifindex, mtu: 0, next_hop: self.address.into() })
    }
}

pub struct HopMaps {
    routes: HashMap<MapData, Plain<[Address; 2]>, Plain<Exit>>,
    macs: HashMap<MapData, Plain<Exit>, [[u8; 6]; 2]>,
    hops_of_xdp: HashMap<MapData, Plain<Exit>, u8>,
}

/// Room for both legs of every binding, and for a former address of each.
pub(super) fn route_capacity(slot_count: u32) -> u32 {
    slot_count.saturating_mul(4).clamp(64, MAX_ROUTES)
}

impl HopMaps {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self {
            routes: take_map(ebpf, "ROUTES")?.try_into().doing("open a map")?,
            macs: take_map(ebpf, "MACS")?.try_into().doing("open a map")?,
            hops_of_xdp: take_map(ebpf, "HOPS_OF_XDP")?.try_into().doing("open a map")?,
        })
    }

    /// With `None` the programs look the route up themselves. An exit without an interface says
    /// that there is none.
    pub fn set_route(&mut self, ends: Ends, exit: Option<Exit>) -> Result<(), Error> {
        let key = Plain([ends.local.into(), ends.remote.into()]);
        match exit {
            Some(exit) => {
                self.routes.insert(key, Plain(exit), 0).doing("add to the eBPF map of routes")
            }
            None => self.routes.remove(&key).doing("remove from the eBPF map of routes"),
        }
    }

    /// The destination's and the source's, as they lie in a frame.
    pub fn set_macs(&mut self, hop: NextHop, macs: [[u8; 6]; 2]) -> Result<(), Error> {
        self.macs.insert(hop.key(), macs, 0).doing("add to the eBPF map of neighbours")
    }

    /// One that is not there is no error.
    pub fn remove_macs(&mut self, hop: NextHop) {
        let _ = self.macs.remove(&hop.key());
    }

    /// The next hops that XDP has looked up since the last call.
    pub fn take_hops_of_xdp(&mut self) -> Vec<NextHop> {
        let keys: Vec<Plain<Exit>> =
            self.hops_of_xdp.keys().map_while(Result::ok).take(BATCH).collect();
        let taken = keys.into_iter().filter(|key| self.hops_of_xdp.remove(key).is_ok());
        taken
            .map(|Plain(exit)| NextHop { ifindex: exit.ifindex, address: exit.next_hop.into() })
            .collect()
    }
}
