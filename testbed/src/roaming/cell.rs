//! The access networks among which the device roams.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use sip_control::mobility::Mac;

pub const CELLS: usize = 3;
/// The device's one interface.
pub(super) const INTERFACE: &str = "wlan0";

/// One access point with its router.
#[derive(Clone, Copy)]
pub struct Cell(pub usize);

impl Cell {
    pub fn access_point(self) -> Mac {
        Mac([2, 0, 0x5e, 0, 0x53, self.0 as u8])
    }

    /// In MHz.
    pub fn frequency(self) -> usize {
        5180 + 20 * self.0
    }

    pub(super) fn router_mac(self) -> Mac {
        Mac([2, 0, 0x5e, 0, 0x53, 0x20 + self.0 as u8])
    }

    pub fn address(self, is_ipv6: bool, host: u8) -> IpNet {
        match is_ipv6 {
            true => IpNet::new_assert(
                Ipv6Addr::new(0xfd00, 0x100 + self.0 as u16, 0, 0, 0, 0, 0, host.into()).into(),
                64,
            ),
            false => IpNet::new_assert(Ipv4Addr::new(10, 100 + self.0 as u8, 0, host).into(), 24),
        }
    }
}
