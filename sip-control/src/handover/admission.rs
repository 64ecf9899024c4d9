//! The bandwidth and the codecs that access networks allow, and how much of that is in use or
//! reserved.

use std::{collections::HashMap, net::IpAddr};

use ipnet::IpNet;

use crate::{handover::call_key::CallKey, media::Side, sdp::Demand};

/// What one access network allows.
#[derive(Clone, Debug)]
pub struct Policy {
    /// The network's name, which refusals and metrics show.
    pub name: String,
    /// The addresses of the devices in it.
    pub prefix: IpNet,
    /// The bandwidth for all calls together, in kbit/s. `None` sets no limit.
    pub kbit: Option<u32>,
    /// The names of the allowed codecs. With none, all are allowed.
    pub codecs: Vec<String>,
}

/// The rule of an access network that calls would break.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// A call uses a codec that is not allowed.
    #[error("{network} does not allow {codec}")]
    Codec {
        /// The network's name.
        network: String,
        /// The codec's name.
        codec: String,
    },
    /// The calls need more bandwidth than is left.
    #[error("{network} has {left} kbit/s left, and {wanted} are needed")]
    Bandwidth {
        /// The network's name.
        network: String,
        /// What is left, in kbit/s.
        left: u64,
        /// What is needed, in kbit/s.
        wanted: u32,
    },
}

/// Of one address. Its calls use its reservation first.
#[derive(Clone, Copy, Default)]
struct Share {
    used: u64,
    reserved: u64,
}

impl Share {
    fn size(self) -> u64 {
        self.used.max(self.reserved)
    }
}

/// Counts the bandwidth in each access network, and decides whether more calls fit.
#[derive(Default)]
pub struct Admission {
    /// Each with its load.
    networks: Vec<(Policy, u64)>,
    shares: HashMap<IpAddr, Share>,
    legs: HashMap<(CallKey, bool), (IpAddr, u32)>,
}

impl Admission {
    /// Starts with no load. An address belongs to the first policy whose prefix has it.
    pub fn new(policies: impl IntoIterator<Item = Policy>) -> Self {
        Self {
            networks: policies.into_iter().map(|policy| (policy, 0)).collect(),
            ..Self::default()
        }
    }

    /// Replaces the policies. What is in use or reserved counts in the network that now has its
    /// address.
    pub fn set_policies(&mut self, policies: impl IntoIterator<Item = Policy>) {
        let old = std::mem::replace(self, Self::new(policies));
        for ((key, is_a), usage) in old.legs {
            self.note_leg(key, if is_a { Side::A } else { Side::B }, Some(usage));
        }
        for (address, share) in old.shares {
            self.change(address, |new| new.reserved = share.reserved);
        }
    }

    /// Whether there is no policy.
    pub fn is_empty(&self) -> bool {
        self.networks.is_empty()
    }

    /// The index of the policy whose network has the address.
    pub fn position(&self, address: IpAddr) -> Option<usize> {
        self.networks.iter().position(|(policy, _)| policy.prefix.contains(&address))
    }

    /// Each network's name with the bandwidth that is used or reserved in it, in kbit/s.
    pub fn loads(&self) -> impl Iterator<Item = (&str, u64)> {
        self.networks.iter().map(|(policy, load)| (policy.name.as_str(), *load))
    }

    /// Whether calls with this demand may be added at `address`. What is reserved for it counts as
    /// theirs.
    ///
    /// # Errors
    ///
    /// The rule that they break.
    pub fn check(&self, address: IpAddr, demand: &Demand) -> Result<(), Refusal> {
        let Some((policy, load)) = self.position(address).map(|at| &self.networks[at]) else {
            return Ok(());
        };
        let is_allowed = |codec: &str| {
            policy.codecs.is_empty()
                || policy.codecs.iter().any(|own| own.eq_ignore_ascii_case(codec))
        };
        if let Some(codec) = demand.codecs.iter().find(|codec| !is_allowed(codec)) {
            return Err(Refusal::Codec { network: policy.name.clone(), codec: codec.clone() });
        }
        let share = self.shares.get(&address).copied().unwrap_or_default();
        let unreserved = policy.kbit.map_or(u64::MAX, |kbit| u64::from(kbit).saturating_sub(*load));
        match unreserved.saturating_add(share.size() - share.used) {
            left if left < demand.kbit.into() => {
                Err(Refusal::Bandwidth { network: policy.name.clone(), left, wanted: demand.kbit })
            }
            _ => Ok(()),
        }
    }

    /// Sets the bandwidth that is kept for an address. 0 ends the reservation.
    pub fn reserve(&mut self, address: IpAddr, kbit: u32) {
        self.change(address, |share| share.reserved = kbit.into());
    }

    pub(crate) fn note_leg(&mut self, key: CallKey, side: Side, usage: Option<(IpAddr, u32)>) {
        if let Some((address, kbit)) = self.legs.remove(&(key, side == Side::A)) {
            self.change(address, |share| share.used -= u64::from(kbit));
        }
        if let Some((address, kbit)) =
            usage.filter(|(address, _)| self.position(*address).is_some())
        {
            self.legs.insert((key, side == Side::A), (address, kbit));
            self.change(address, |share| share.used += u64::from(kbit));
        }
    }

    fn change(&mut self, address: IpAddr, change: impl FnOnce(&mut Share)) {
        let Some((_, load)) = self.position(address).map(|at| &mut self.networks[at]) else {
            return;
        };
        let mut share = self.shares.remove(&address).unwrap_or_default();
        *load -= share.size();
        change(&mut share);
        *load += share.size();
        self.shares.extend((share.size() > 0).then_some((address, share)));
    }
}
