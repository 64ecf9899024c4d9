//! The target network's part: it judges a device's calls, sets resources and an address aside, and
//! frees them.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use ipnet::IpNet;
use rand::Rng;
use sip_control::{
    message_auth::Key,
    mih::{Kind, Message},
    mobility::{Lease, Mac},
    sdp::Demand,
    time::Time,
};

use super::{Partner, Timer, networks::Network, preparing::Purpose};
use crate::Server;

const MAX_GUESTS: usize = 1_000_000;
/// Where it is, and where it may go.
const MAX_ADDRESSES_OF_NODE: usize = 8;
const LONGEST_LEASE: Duration = Duration::from_secs(600);
/// So many addresses of a pool are tried before it counts as full.
const MAX_PROBES: u128 = 65_536;

pub(super) struct Guest {
    node: String,
    home: Partner,
    /// The security context.
    key: Option<Key>,
}

/// The pool's address with this number, counted round.
fn nth(pool: IpNet, number: u128) -> IpAddr {
    match pool {
        IpNet::V4(pool) => {
            Ipv4Addr::from(pool.network().to_bits() | number as u32 & pool.hostmask().to_bits())
                .into()
        }
        IpNet::V6(pool) => {
            Ipv6Addr::from(pool.network().to_bits() | number & pool.hostmask().to_bits()).into()
        }
    }
}

impl Server {
    fn own_network(&self, point: Option<&Mac>) -> Option<&Network> {
        self.config.networks.at(*point?).filter(|network| network.agreement.is_none())
    }

    fn address_of(&self, node: &str, network: &Network) -> Option<IpAddr> {
        self.roaming
            .addresses
            .get(node)?
            .iter()
            .copied()
            .find(|address| network.prefix.contains(address))
    }

    fn guest(&self, node: &str, point: Option<&Mac>) -> Option<&Guest> {
        self.roaming.guests.get(&self.address_of(node, self.own_network(point)?)?)
    }

    pub(super) fn key_of_guest(&self, claim: &Message) -> Option<Key> {
        self.guest(&claim.source, claim.points.first())
            .filter(|_| claim.kind == Kind::Complete)?
            .key
            .clone()
    }

    /// At random, so that an address rests long before it is given again.
    fn free_address(&mut self, network: &Network) -> Option<IpAddr> {
        let pool = network.pool.filter(|_| self.roaming.guests.len() < MAX_GUESTS)?;
        let start = self.roaming.rng.random::<u128>();
        let reserved = [network.prefix.network(), network.prefix.broadcast()];
        let is_free = |address: &IpAddr| {
            !self.roaming.guests.contains_key(address)
                && !reserved.contains(address)
                && network.gateway != Some(*address)
        };
        let size = 1_u128
            .checked_shl((pool.max_prefix_len() - pool.prefix_len()).into())
            .unwrap_or(u128::MAX);
        (0..size.min(MAX_PROBES)).map(|step| nth(pool, start.wrapping_add(step))).find(is_free)
    }

    pub(super) fn serve_network(&mut self, now: Time, home: Partner, request: &Message) -> Message {
        let Some(node) = request.node.as_deref() else {
            return request.refused("no device is named");
        };
        let Some(network) = self.own_network(request.points.first()).cloned() else {
            if request.kind == Kind::NetworkComplete {
                self.note_arrival_from(now, home, node);
                return request.response();
            }
            return request.refused("this AS serves no such network");
        };
        let known = self.address_of(node, &network);
        if known.is_some_and(|address| self.roaming.guests[&address].home != home) {
            return request.refused("that device is another network's");
        }
        if request.kind == Kind::NetworkComplete {
            known.inspect(|address| self.dismiss(*address));
            return request.response();
        }
        let has_room =
            self.roaming.addresses.get(node).is_none_or(|own| own.len() < MAX_ADDRESSES_OF_NODE);
        let Some(address) = known.or_else(|| self.free_address(&network).filter(|_| has_room))
        else {
            return request.refused(format_args!("{} has no free address", network.name));
        };
        let demand = request.demand.clone().unwrap_or_default();
        match self.b2bua.admission().check(address, &demand) {
            // A device that is here keeps its address, whatever its calls have become.
            Err(refusal) if known.is_none() || request.kind == Kind::NetworkQuery => {
                request.refused(refusal)
            }
            _ if request.kind == Kind::NetworkQuery => request.response(),
            _ => self.admit_guest(now, home, request, &network, address, &demand),
        }
    }

    fn admit_guest(
        &mut self,
        now: Time,
        home: Partner,
        request: &Message,
        network: &Network,
        address: IpAddr,
        demand: &Demand,
    ) -> Message {
        let node = request.node.clone().unwrap_or_default();
        let roaming = &mut self.roaming;
        let guest = roaming.guests.entry(address).or_insert_with(|| {
            roaming.addresses.entry(node.clone()).or_default().push(address);
            Guest { node, home, key: None }
        });
        let lifetime = Duration::from_secs(request.lifetime.unwrap_or(0).into()).min(LONGEST_LEASE);
        roaming.timers.set(Timer::Guest(address), Some(now + lifetime));
        self.b2bua.admission_mut().reserve(address, demand.kbit);
        if request.key.is_some() && network.proxy.is_some() {
            return request
                .refused(format_args!("the proxy of {} takes no security context", network.name));
        }
        guest.key = request.key.clone().or(guest.key.take());
        let lease = IpNet::new(address, network.prefix.prefix_len()).ok().zip(network.gateway);
        Message {
            lease: lease.map(|(address, gateway)| Lease { address, gateway, proxy: network.proxy }),
            ..request.response()
        }
    }

    /// A guest says that it has arrived, which its home must hear.
    pub(super) fn greet(&mut self, now: Time, complete: &Message) -> Message {
        let Some(home) =
            self.guest(&complete.source, complete.points.first()).map(|guest| guest.home)
        else {
            return complete.refused("nothing is reserved here");
        };
        let arrived = Message {
            node: Some(complete.source.clone()),
            ..Message::request(Kind::NetworkComplete, "", "", Vec::new())
        };
        self.ask(now, home, arrived, Purpose::None);
        complete.response()
    }

    pub(super) fn dismiss(&mut self, address: IpAddr) {
        let Some(Guest { node, .. }) = self.roaming.guests.remove(&address) else { return };
        self.roaming.timers.set(Timer::Guest(address), None);
        self.b2bua.admission_mut().reserve(address, 0);
        let mut others = self.roaming.addresses.remove(&node).unwrap_or_default();
        others.retain(|other| *other != address);
        self.roaming.addresses.extend((!others.is_empty()).then_some((node, others)));
    }
}
