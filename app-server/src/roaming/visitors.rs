//! The target network's side of a context transfer: it judges a device's calls, reserves bandwidth
//! and an address, and frees them.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use ipnet::IpNet;
use rand::Rng;
use sip_control::{
    admission::Admission,
    message_auth::Key,
    mih::{Kind, Message},
    mobility::Lease,
    time::{Time, Timers},
};

use super::networks::{Network, Operator};

const MAX_VISITORS: usize = 1_000_000;
/// A device has an address where it is, and some where it may go.
const MAX_ADDRESSES_OF_NODE: usize = 8;
const MAX_LEASE: Duration = Duration::from_secs(600);
/// So many addresses of a pool are tried before it counts as full.
const MAX_PROBES: u128 = 65_536;

/// A device that has an address in one of our networks.
struct Visitor {
    node: String,
    home: Operator,
    /// The security context.
    key: Option<Key>,
}

/// The leases in the networks that this AS serves. A lease and its reserved bandwidth begin and end
/// together.
#[derive(Default)]
pub struct Visitors {
    by_address: HashMap<IpAddr, Visitor>,
    addresses_of_node: BTreeMap<String, Vec<IpAddr>>,
    expiries: Timers<IpAddr>,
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

impl Visitors {
    pub fn count(&self) -> usize {
        self.by_address.len()
    }

    /// The AS that has had a place in `network` reserved for a device.
    pub fn home_of(&self, node: &str, network: &Network) -> Option<Operator> {
        Some(self.find(node, network)?.home)
    }

    /// The key that its home has transferred for it.
    pub fn key_of(&self, node: &str, network: &Network) -> Option<&Key> {
        self.find(node, network)?.key.as_ref()
    }

    /// Answers a home AS that asks about a place in `network`, reserves it, or releases it.
    pub fn serve(
        &mut self,
        now: Time,
        home: Operator,
        request: &Message,
        network: &Network,
        admission: &mut Admission,
        rng: &mut impl Rng,
    ) -> Message {
        let node = request.node.as_deref().unwrap_or_default();
        if self.home_of(node, network).is_some_and(|known| known != home) {
            return request.refused("that device is another network's");
        }
        let leased = self.address_of(node, network);
        if request.kind == Kind::NetworkComplete {
            if let Some(address) = leased {
                self.release(address, admission);
            }
            return request.response();
        }
        let Some(address) = leased.or_else(|| self.free_address(node, network, rng)) else {
            return request.refused(format_args!("{} has no free address", network.name));
        };
        let demand = request.demand.clone().unwrap_or_default();
        let is_query = request.kind == Kind::NetworkQuery;
        match admission.check(address, &demand) {
            // A device that is here keeps its address, whatever its calls have become.
            Err(refusal) if leased.is_none() || is_query => request.refused(refusal),
            _ if is_query => request.response(),
            _ => {
                admission.reserve(address, demand.kbit);
                self.lease(now, home, request, network, address)
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.expiries.next()
    }

    /// Ends the leases that were not renewed in time.
    pub fn handle_timeout(&mut self, now: Time, admission: &mut Admission) {
        while let Some(address) = self.expiries.pop_due(now) {
            self.release(address, admission);
        }
    }

    fn address_of(&self, node: &str, network: &Network) -> Option<IpAddr> {
        let addresses = self.addresses_of_node.get(node)?;
        addresses.iter().copied().find(|address| network.prefix.contains(address))
    }

    fn find(&self, node: &str, network: &Network) -> Option<&Visitor> {
        self.by_address.get(&self.address_of(node, network)?)
    }

    /// Picks at random, so that an address rests long before it is given again.
    fn free_address(&self, node: &str, network: &Network, rng: &mut impl Rng) -> Option<IpAddr> {
        let pool = network.pool?;
        let of_node = self.addresses_of_node.get(node).map_or(0, Vec::len);
        if self.count() >= MAX_VISITORS || of_node >= MAX_ADDRESSES_OF_NODE {
            return None;
        }
        let reserved = [network.prefix.network(), network.prefix.broadcast()];
        let is_free = |address: &IpAddr| {
            !self.by_address.contains_key(address)
                && !reserved.contains(address)
                && network.gateway != Some(*address)
        };
        let host_bits = pool.max_prefix_len() - pool.prefix_len();
        let size = 1_u128.checked_shl(host_bits.into()).unwrap_or(u128::MAX);
        let start = rng.random::<u128>();
        (0..size.min(MAX_PROBES)).map(|step| nth(pool, start.wrapping_add(step))).find(is_free)
    }

    /// Begins or renews a lease.
    fn lease(
        &mut self,
        now: Time,
        home: Operator,
        request: &Message,
        network: &Network,
        address: IpAddr,
    ) -> Message {
        let visitor = self.by_address.entry(address).or_insert_with(|| {
            let node = request.node.clone().unwrap_or_default();
            self.addresses_of_node.entry(node.clone()).or_default().push(address);
            Visitor { node, home, key: None }
        });
        let lifetime = Duration::from_secs(request.lifetime.unwrap_or(0).into());
        self.expiries.set(address, Some(now + lifetime.min(MAX_LEASE)));
        if request.key.is_some() {
            if network.proxy.is_some() {
                let name = &network.name;
                return request
                    .refused(format_args!("the proxy of {name} takes no security context"));
            }
            visitor.key.clone_from(&request.key);
        }
        let lease = IpNet::new(address, network.prefix.prefix_len()).ok().zip(network.gateway);
        let lease =
            lease.map(|(address, gateway)| Lease { address, gateway, proxy: network.proxy });
        Message { lease, ..request.response() }
    }

    fn release(&mut self, address: IpAddr, admission: &mut Admission) {
        let Some(Visitor { node, .. }) = self.by_address.remove(&address) else { return };
        self.expiries.set(address, None);
        admission.reserve(address, 0);
        let mut others = self.addresses_of_node.remove(&node).unwrap_or_default();
        others.retain(|other| *other != address);
        if !others.is_empty() {
            self.addresses_of_node.insert(node, others);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};
    use sip_control::sdp::Demand;

    use super::*;
    use crate::{roaming::networks::AccessNetworks, testing::at_ms};

    struct Target {
        networks: AccessNetworks,
        visitors: Visitors,
        admission: Admission,
        rng: StdRng,
        now: Time,
    }

    impl Target {
        fn new(seed: u64) -> Self {
            let networks = AccessNetworks::example();
            Self {
                admission: Admission::new(networks.policies()),
                networks,
                visitors: Visitors::default(),
                rng: StdRng::seed_from_u64(seed),
                now: at_ms(0),
            }
        }

        fn serve(&mut self, home: Operator, kind: Kind, node: &str, kbit: u32) -> Message {
            let request = Message {
                node: Some(node.to_owned()),
                demand: Some(Demand { kbit, codecs: Vec::new() }),
                lifetime: Some(30),
                ..Message::request(kind, "", "", Vec::new())
            };
            let network = self.networks.own_at(AccessNetworks::EXAMPLE_POINT).unwrap();
            self.visitors.serve(
                self.now,
                home,
                &request,
                network,
                &mut self.admission,
                &mut self.rng,
            )
        }

        fn commit(&mut self, node: &str, kbit: u32) -> Option<Lease> {
            self.serve(Operator::Own, Kind::NetworkCommit, node, kbit).lease
        }

        fn reserved_kbit(&self) -> u64 {
            self.admission.loads().map(|(_, load)| load).sum()
        }
    }

    #[test]
    fn a_newcomer_must_fit_but_a_device_that_is_here_keeps_its_address() {
        let mut target = Target::new(0);
        let lease = target.commit("one", 80);
        assert!(lease.is_some());
        assert_eq!(target.commit("two", 80), None);
        assert_eq!(target.commit("one", 500), lease);
    }

    #[test]
    fn only_its_home_releases_a_device() {
        let mut target = Target::new(0);
        target.commit("one", 80);
        let other = Operator::Partner(target.networks.agreement_named("a").unwrap());
        assert!(target.serve(other, Kind::NetworkComplete, "one", 0).refusal.is_some());
        assert_eq!(target.visitors.count(), 1);
        target.serve(Operator::Own, Kind::NetworkComplete, "one", 0);
        assert_eq!(target.visitors.count(), 0);
    }

    #[test]
    fn leases_reservations_and_timers_agree_whatever_is_asked() {
        for seed in 0..50 {
            let mut target = Target::new(seed);
            for _ in 0..200 {
                let kinds = [Kind::NetworkQuery, Kind::NetworkCommit, Kind::NetworkComplete];
                let kind = kinds[target.rng.random_range(0..3)];
                let node = target.rng.random_range(0..4).to_string();
                target.serve(Operator::Own, kind, &node, 10);
                target.now = target.now + Duration::from_secs(target.rng.random_range(0..10));
                target.visitors.handle_timeout(target.now, &mut target.admission);

                let count = target.visitors.count();
                assert!(
                    count <= 2,
                    "seed {seed}: the gateway's or the network's address is leased"
                );
                assert_eq!(target.reserved_kbit(), 10 * count as u64, "seed {seed}");
                assert_eq!(target.visitors.addresses_of_node.len(), count, "seed {seed}");
                assert_eq!(target.visitors.poll_timeout().is_some(), count > 0, "seed {seed}");
            }
        }
    }
}
