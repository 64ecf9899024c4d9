//! The routes that the eBPF programs cannot look up by themselves.
//!
//! Their helper works only for an interface that forwards, and only in that interface's VRF.
//! Letting any interface forward IPv6 makes the kernel drop the host's default routes from router
//! advertisements. So for IPv6, and for an address in a VRF, the daemon asks the kernel and tells
//! the programs.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    time::Duration,
};

use translator_common::{Address, Exit, Route};

use super::queries::{LinkFacts, Mac, Queries, Routed};
use crate::kernel::{Ends, HopMaps, NextHop};

/// Routes looked up in one go, so that packets and requests get their turn.
const BATCH: usize = 128;
/// The pause after a refresh, for each route. It keeps a router's stream of changes from taking the
/// thread.
const PAUSE_PER_ROUTE: Duration = Duration::from_micros(100);

#[derive(Default)]
struct Entry {
    /// How many legs have these ends.
    users: u32,
    /// What the programs have been told.
    exit: Option<Exit>,
}

pub struct RouteTable {
    queries: Queries,
    maps: HopMaps,
    /// The VRF of each of the translator's addresses that is in one.
    vrfs: HashMap<IpAddr, u32>,
    entries: HashMap<Ends, Entry>,
    /// The neighbour's and our own MAC, as the programs have been told them.
    macs: HashMap<NextHop, [Mac; 2]>,
    /// What the running refresh has yet to look up.
    unchecked: Vec<Ends>,
    /// The neighbours that were looked up since the last refresh began, and the links.
    checked_hops: HashSet<NextHop>,
    checked_links: HashMap<u32, LinkFacts>,
    is_full: bool,
}

/// Former addresses count too, since a probe from there is answered.
fn ends_of(route: &Route) -> impl Iterator<Item = Ends> {
    route.legs.iter().zip(&route.former).flat_map(|(leg, formers)| {
        let is_reachable =
            |remote: &Address| !remote.is_none() && remote.is_ipv4() == leg.local.is_ipv4();
        let remotes =
            [leg.remote, formers[0].address, formers[1].address].into_iter().filter(is_reachable);
        remotes
            .filter(|_| !leg.local.is_none())
            .map(|remote| Ends { local: leg.local.into(), remote: remote.into() })
    })
}

impl RouteTable {
    pub fn new(queries: Queries, maps: HopMaps) -> Self {
        Self {
            queries,
            maps,
            vrfs: HashMap::new(),
            entries: HashMap::new(),
            macs: HashMap::new(),
            unchecked: Vec::new(),
            checked_hops: HashSet::new(),
            checked_links: HashMap::new(),
            is_full: false,
        }
    }

    /// Finds out which of `addresses` are in a VRF. It takes effect with the next refresh.
    pub fn find_vrfs(&mut self, addresses: &[IpAddr], interfaces: &[String]) {
        self.vrfs = self.queries.vrfs_of(addresses, interfaces);
    }

    pub fn vrf_of(&self, address: IpAddr) -> Option<u32> {
        self.vrfs.get(&address).copied()
    }

    pub fn is_on_this_host(&self, ends: Ends) -> bool {
        self.queries.route(ends.local, ends.remote, self.vrf_of(ends.local)) == Routed::ToThisHost
    }

    /// Call it before the programs see `route`.
    pub fn add_users(&mut self, route: &Route) {
        for ends in ends_of(route) {
            let entry = self.entries.entry(ends).or_default();
            entry.users += 1;
            if entry.users == 1 {
                self.look_up(ends);
            }
        }
    }

    /// Call it when the programs no longer see `route`.
    pub fn remove_users(&mut self, route: &Route) {
        for ends in ends_of(route) {
            let Some(entry) = self.entries.get_mut(&ends) else { continue };
            entry.users -= 1;
            if entry.users == 0 {
                self.set_exit(ends, None);
                self.entries.remove(&ends);
            }
        }
    }

    /// Begins to look all routes up again, and returns how long to pause afterwards.
    pub fn start_refresh(&mut self) -> Duration {
        let matters =
            |(ends, entry): &(&Ends, &Entry)| entry.exit.is_some() || self.needs_lookup(ends.local);
        self.unchecked = self.entries.iter().filter(matters).map(|(ends, _)| *ends).collect();
        self.checked_hops.clear();
        self.checked_links.clear();
        PAUSE_PER_ROUTE * self.unchecked.len() as u32
            + PAUSE_PER_ROUTE * (self.entries.len() / BATCH) as u32
    }

    pub fn is_refreshing(&self) -> bool {
        !self.unchecked.is_empty()
    }

    /// Does a part of the refresh. Returns whether the programs' maps have changed.
    pub fn continue_refresh(&mut self) -> bool {
        let mut has_changed = false;
        for ends in self.unchecked.split_off(self.unchecked.len().saturating_sub(BATCH)) {
            has_changed |= self.entries.contains_key(&ends) && self.look_up(ends);
        }
        if self.unchecked.is_empty() {
            for (unused, _) in self.macs.extract_if(|hop, _| !self.checked_hops.contains(hop)) {
                self.maps.remove_macs(unused);
            }
        }
        has_changed
    }

    /// XDP sends past the kernel's neighbour code, which would never notice that a MAC has changed.
    pub fn probe_neighbours_of_xdp(&mut self) {
        self.maps.take_hops_of_xdp().into_iter().for_each(|hop| self.queries.probe_if_stale(hop));
    }

    fn needs_lookup(&self, local: IpAddr) -> bool {
        local.is_ipv6() || self.vrfs.contains_key(&local)
    }

    /// Returns whether the programs' maps have changed.
    fn look_up(&mut self, ends: Ends) -> bool {
        if !self.needs_lookup(ends.local) {
            return self.set_exit(ends, None);
        }
        let Routed::Out { next_hop, mtu } =
            self.queries.route(ends.local, ends.remote, self.vrf_of(ends.local))
        else {
            return self.set_exit(ends, Some(Exit::default()));
        };
        let read_link = || self.queries.link(next_hop.ifindex).unwrap_or_default();
        let link = *self.checked_links.entry(next_hop.ifindex).or_insert_with(read_link);
        let has_new_macs = self.checked_hops.insert(next_hop) && self.look_up_macs(next_hop, link);
        let mtu = link.mtu.min(mtu.unwrap_or(u32::MAX)).min(u16::MAX.into());
        let exit = Exit { ifindex: next_hop.ifindex, mtu, next_hop: next_hop.address.into() };
        self.set_exit(ends, Some(exit)) | has_new_macs
    }

    fn look_up_macs(&mut self, hop: NextHop, link: LinkFacts) -> bool {
        let macs = self.queries.mac_of(hop).zip(link.mac).map(<[Mac; 2]>::from);
        if self.macs.get(&hop) == macs.as_ref() {
            return false;
        }
        // Without an entry, TC has the kernel find the MAC.
        if let Some(macs) = macs.filter(|macs| self.maps.set_macs(hop, *macs).is_ok()) {
            self.macs.insert(hop, macs);
        } else {
            self.macs.remove(&hop);
            self.maps.remove_macs(hop);
        }
        true
    }

    fn set_exit(&mut self, ends: Ends, exit: Option<Exit>) -> bool {
        let Some(entry) = self.entries.get_mut(&ends).filter(|entry| entry.exit != exit) else {
            return false;
        };
        match self.maps.set_route(ends, exit) {
            Ok(()) => {
                entry.exit = exit;
                self.is_full = false;
            }
            Err(error) if !self.is_full => {
                tracing::warn!("no media can be sent to {}: {error}", ends.remote);
                self.is_full = true;
            }
            Err(_) => {}
        }
        true
    }
}
