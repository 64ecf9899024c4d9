//! The translator's own addresses and ports, and the slot that each belongs to.
//!
//! A lane is a set of addresses that share their ports: one address of each family in each named
//! network. Every lane has the whole port range, and four adjacent ports make a slot.

use std::{collections::HashMap, net::IpAddr};

use translator_common::{AddressRole, Lane, MAX_ADDRESSES, PORTS_PER_SLOT, PortIndex, Settings};
use trim_core::media::LegSpec;

use crate::{Config, Error, Mode, kernel::Port};

/// It never changes while a translator runs.
pub struct Layout {
    lanes: Vec<Vec<IpAddr>>,
    /// What peers are told in place of an address, behind one-to-one NAT.
    advertised: HashMap<IpAddr, IpAddr>,
    /// The first port and the number of slots in a lane, as the programs take them.
    ports: Settings,
    is_device: bool,
}

fn group_into_lanes(
    addresses: &[IpAddr],
    networks: &HashMap<IpAddr, String>,
    check_address: impl Fn(IpAddr) -> Result<(), Error>,
) -> Result<Vec<Vec<IpAddr>>, Error> {
    if !(1..=MAX_ADDRESSES as usize).contains(&addresses.len()) {
        return Err(Error::Config(format!("give from 1 to {MAX_ADDRESSES} addresses")));
    }
    let kind = |address: &IpAddr| (address.is_ipv4(), networks.get(address));
    let mut lanes: Vec<Vec<IpAddr>> = Vec::new();
    for &address in addresses {
        check_address(address)?;
        if lanes.iter().flatten().any(|known| *known == address) {
            return Err(Error::Config(format!("the address {address} is given twice")));
        }
        let has_room = |lane: &[IpAddr]| lane.iter().all(|other| kind(other) != kind(&address));
        match lanes.iter_mut().find(|lane| has_room(lane)) {
            Some(lane) => lane.push(address),
            None => lanes.push(vec![address]),
        }
    }
    // Any binding may have to serve either family, so no lane may lack one that another has.
    if lanes.iter().any(|lane| lane.len() != lanes[0].len()) {
        let cure = "give each family, and each --network, as many addresses as the others";
        return Err(Error::Config(cure.into()));
    }
    Ok(lanes)
}

impl Layout {
    /// `check_address` refuses an anchor's address that cannot be used.
    pub fn new(
        config: &Config,
        check_address: impl Fn(IpAddr) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        // RTP wants even ports.
        let first_port = u32::from(*config.ports.start()).max(1).next_multiple_of(2);
        let port_count = (u32::from(*config.ports.end()) + 1).saturating_sub(first_port);
        let slots_per_lane = port_count / PORTS_PER_SLOT;
        if slots_per_lane == 0 {
            let cure = "the port range must hold at least four ports, from an even one";
            return Err(Error::Config(cure.into()));
        }
        let ports = Settings { first_port, slots_per_lane, ..Settings::default() };
        Ok(match &config.mode {
            Mode::Device { peer, .. } => Self {
                lanes: vec![vec![*peer]],
                advertised: HashMap::new(),
                ports,
                is_device: true,
            },
            Mode::Anchor { addresses, advertised, networks } => Self {
                lanes: group_into_lanes(addresses, networks, check_address)?,
                advertised: advertised.clone(),
                ports,
                is_device: false,
            },
        })
    }

    pub fn is_device(&self) -> bool {
        self.is_device
    }

    /// The programs' settings, of which only the port range is filled in.
    pub fn port_settings(&self) -> Settings {
        self.ports
    }

    pub fn slot_count(&self) -> u32 {
        self.lanes.len() as u32 * self.ports.slots_per_lane
    }

    /// All slots, in an order that spreads bindings over the addresses.
    pub fn slots_interleaved(&self) -> impl Iterator<Item = u32> + use<> {
        let lanes = self.lanes.len() as u32;
        let per_lane = self.ports.slots_per_lane;
        (0..self.slot_count()).map(move |n| n % lanes * per_lane + n / lanes)
    }

    /// Each configured address, with what the programs must know of it.
    pub fn lanes(&self) -> impl Iterator<Item = (IpAddr, Lane)> {
        let role = if self.is_device { AddressRole::Inside } else { AddressRole::Anchor };
        let first_slots = (0..).step_by(self.ports.slots_per_lane as usize);
        self.lanes.iter().zip(first_slots).flat_map(move |(addresses, first_slot)| {
            addresses.iter().map(move |address| (*address, Lane { first_slot, role }))
        })
    }

    pub fn addresses_of(&self, slot: u32) -> &[IpAddr] {
        &self.lanes[(slot / self.ports.slots_per_lane) as usize]
    }

    /// The slot's addresses as peers know them.
    pub fn advertised_for(&self, slot: u32) -> Vec<IpAddr> {
        let advertised = |local| *self.advertised.get(local).unwrap_or(local);
        self.addresses_of(slot).iter().map(advertised).collect()
    }

    /// Where to send for `peer`. A NAT need not turn round what one of our bindings sends to
    /// another.
    pub fn without_nat(&self, peer: IpAddr) -> IpAddr {
        let own = self.advertised.iter().find(|(_, public)| **public == peer);
        own.map_or(peer, |(local, _)| *local)
    }

    /// The address to send to a leg's peer from. There is none without a peer of a known family.
    pub fn source_for(&self, slot: u32, spec: &LegSpec) -> Option<IpAddr> {
        let candidates = match &spec.access {
            Some(access) => std::slice::from_ref(&access.address),
            None => self.addresses_of(slot),
        };
        let remote = spec.remote?.address.to_canonical();
        let wanted = spec.local.map(|local| self.without_nat(local));
        let of_family = candidates.iter().filter(|local| local.is_ipv4() == remote.is_ipv4());
        of_family.copied().min_by_key(|local| Some(*local) != wanted)
    }

    /// The UDP or TCP port number.
    pub fn number(&self, port: Port) -> u16 {
        let offset = port.slot % self.ports.slots_per_lane * PORTS_PER_SLOT;
        (self.ports.first_port + offset + port.index.offset() as u32) as u16
    }

    /// The slot of a port number within its lane, and which of the slot's ports it is.
    pub fn locate(&self, number: u16) -> Option<(u32, PortIndex)> {
        self.ports.locate(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(addresses: &[&str]) -> Result<Layout, Error> {
        let addresses = addresses.iter().map(|text| text.parse().unwrap()).collect();
        let mode = Mode::Anchor { addresses, advertised: HashMap::new(), networks: HashMap::new() };
        Layout::new(&Config { ports: 101..=110, ..Config::new(mode, Vec::new()) }, |_| Ok(()))
    }

    #[test]
    fn slots_begin_at_an_even_port_and_alternate_between_lanes() {
        let layout = layout(&["192.0.2.1", "192.0.2.2", "2001:db8::1", "2001:db8::2"]).unwrap();
        assert_eq!(layout.slots_interleaved().collect::<Vec<_>>(), [0, 2, 1, 3]);
        assert_eq!(Port::all(3).map(|port| layout.number(port)), [106, 107, 108, 109]);
        assert_eq!(layout.locate(108), Some((1, PortIndex::new(1, 0))));
        assert_eq!(layout.locate(110), None);
        assert_eq!(format!("{:?}", layout.addresses_of(3)), "[192.0.2.2, 2001:db8::2]");
    }

    #[test]
    fn lanes_must_be_alike_and_no_address_may_come_twice() {
        for (addresses, cause) in [
            (&["192.0.2.1", "192.0.2.2", "2001:db8::1"][..], "as many addresses"),
            (&["192.0.2.1", "192.0.2.1"], "given twice"),
            (&[], "from 1 to"),
        ] {
            assert!(layout(addresses).is_err_and(|error| error.to_string().contains(cause)));
        }
    }
}
