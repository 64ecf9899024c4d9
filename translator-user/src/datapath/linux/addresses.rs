//! The addresses whose packets the programs translate.

use std::{collections::HashMap, net::IpAddr};

use daemon_support::host::Link;
use translator_common::{AddressRole, Lane, MAX_ADDRESSES};

use crate::{Error, datapath::layout::Layout, kernel::Programs};

/// The daemon's copy of the programs' map of addresses.
#[derive(Default)]
pub struct InstalledAddresses(HashMap<IpAddr, Lane>);

impl InstalledAddresses {
    /// A device's addresses in its access networks.
    pub fn of_access(&self) -> impl Iterator<Item = IpAddr> {
        let outside = self.0.iter().filter(|(_, lane)| lane.role == AddressRole::Outside);
        outside.map(|(address, _)| *address)
    }

    pub fn first_slot(&self, address: IpAddr) -> Option<u32> {
        self.0.get(&address).map(|lane| lane.first_slot)
    }

    /// Brings the programs' map up to date. A device receives on every address of its links.
    pub fn sync(
        &mut self,
        programs: &mut Programs,
        layout: &Layout,
        links: &[&Link],
    ) -> Result<(), Error> {
        let outside = Lane { first_slot: 0, role: AddressRole::Outside };
        let access = links.iter().filter(|_| layout.is_device()).flat_map(|link| &link.addresses);
        let all = layout.lanes().chain(access.map(|address| (*address, outside)));
        let wanted: HashMap<IpAddr, Lane> = all.take(MAX_ADDRESSES as usize).collect();
        for (gone, _) in self.0.extract_if(|address, _| !wanted.contains_key(address)) {
            programs.remove_address(gone)?;
        }
        for (address, lane) in wanted {
            if self.0.insert(address, lane).is_none() {
                programs.add_address(address, lane)?;
            }
        }
        Ok(())
    }
}
