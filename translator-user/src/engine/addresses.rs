//! The translator's own addresses, and the slots behind each.

use std::{collections::HashMap, net::IpAddr};

use daemon_support::host::Link;
use translator_common::{AddressRole, Lane, MAX_ADDRESSES};

use crate::{Error, Mode, kernel::Programs, preflight};

pub struct Addresses {
    /// Per lane, one address of each family in each network.
    lanes: Vec<Vec<IpAddr>>,
    advertised: HashMap<IpAddr, IpAddr>,
    slots_per_lane: u32,
    on_device: bool,
    /// What the kernel's map holds.
    installed: HashMap<IpAddr, Lane>,
}

impl Addresses {
    pub fn new(mode: &Mode, slots_per_lane: u32) -> Result<Self, Error> {
        let lanes = match mode {
            Mode::Device { peer, .. } => vec![vec![*peer]],
            Mode::Anchor { addresses, networks, .. } => {
                let kind = |address: &IpAddr| (address.is_ipv4(), networks.get(address));
                if !(1..=MAX_ADDRESSES as usize).contains(&addresses.len()) {
                    return Err(Error::Config(format!("give from 1 to {MAX_ADDRESSES} addresses")));
                }
                let mut lanes: Vec<Vec<IpAddr>> = Vec::new();
                for &address in addresses {
                    preflight::address(address)?;
                    if lanes.iter().flatten().any(|known| *known == address) {
                        return Err(Error::Config(format!("the address {address} is given twice")));
                    }
                    match lanes
                        .iter_mut()
                        .find(|lane| lane.iter().all(|other| kind(other) != kind(&address)))
                    {
                        Some(lane) => lane.push(address),
                        None => lanes.push(vec![address]),
                    }
                }
                // Any binding may have to serve either family, so no lane may lack one that another
                // has.
                if lanes.iter().any(|lane| lane.len() != lanes[0].len()) {
                    return Err(Error::Config(
                        "give each family, and each --network, as many addresses as the others"
                            .into(),
                    ));
                }
                lanes
            }
        };
        let advertised = if let Mode::Anchor { advertised, .. } = mode {
            advertised.clone()
        } else {
            HashMap::new()
        };
        Ok(Self {
            lanes,
            advertised,
            slots_per_lane,
            on_device: matches!(mode, Mode::Device { .. }),
            installed: HashMap::new(),
        })
    }

    pub fn slot_count(&self) -> u32 {
        self.lanes.len() as u32 * self.slots_per_lane
    }

    /// All slots, in an order that spreads bindings over the addresses.
    pub fn slots_interleaved(&self) -> impl Iterator<Item = u32> + use<> {
        let lanes = self.lanes.len() as u32;
        let per_lane = self.slots_per_lane;
        (0..self.slot_count()).map(move |n| n % lanes * per_lane + n / lanes)
    }

    pub fn of_slot(&self, slot: u32) -> &[IpAddr] {
        &self.lanes[(slot / self.slots_per_lane) as usize]
    }

    pub fn advertised_for(&self, slot: u32) -> Vec<IpAddr> {
        self.of_slot(slot)
            .iter()
            .map(|local| *self.advertised.get(local).unwrap_or(local))
            .collect()
    }

    /// Where to send for `peer`. A NAT need not turn round what one of our bindings sends to
    /// another.
    pub fn without_nat(&self, peer: IpAddr) -> IpAddr {
        self.advertised
            .iter()
            .find(|(_, public)| **public == peer)
            .map_or(peer, |(local, _)| *local)
    }

    /// A device's addresses in its access networks.
    pub fn of_access(&self) -> impl Iterator<Item = IpAddr> {
        self.installed
            .iter()
            .filter(|(_, lane)| lane.role == AddressRole::Outside)
            .map(|(address, _)| *address)
    }

    pub fn first_slot(&self, address: IpAddr) -> Option<u32> {
        self.installed.get(&address).map(|lane| lane.first_slot)
    }

    /// Brings the kernel's map up to date. A device receives on every address of its access links.
    pub fn sync<'a>(
        &mut self,
        programs: &mut Programs,
        links: impl Iterator<Item = &'a Link>,
    ) -> Result<(), Error> {
        let role = if self.on_device { AddressRole::Inside } else { AddressRole::Anchor };
        let first_slots = (0..).step_by(self.slots_per_lane as usize);
        let own = self.lanes.iter().zip(first_slots).flat_map(|(lane, first_slot)| {
            lane.iter().map(move |a| (*a, Lane { first_slot, role }))
        });
        let access = links.filter(|_| self.on_device).flat_map(|link| &link.addresses);
        let access =
            access.map(|address| (*address, Lane { first_slot: 0, role: AddressRole::Outside }));
        let wanted: HashMap<IpAddr, Lane> =
            own.chain(access).take(MAX_ADDRESSES as usize).collect();
        for (gone, _) in self.installed.extract_if(|address, _| !wanted.contains_key(address)) {
            programs.remove_address(gone)?;
        }
        for (address, lane) in wanted {
            if self.installed.insert(address, lane).is_none() {
                programs.add_address(address, lane)?;
            }
        }
        Ok(())
    }
}
