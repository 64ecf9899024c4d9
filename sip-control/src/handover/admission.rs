//! The bandwidth and the codecs that access networks allow, and how much of that is in use or
//! reserved.

use std::{collections::HashMap, net::IpAddr};

use ipnet::IpNet;

use crate::{
    b2bua::{CallKey, Side},
    sdp::Demand,
};

#[derive(Clone, Debug)]
pub struct Policy {
    pub name: String,
    pub prefix: IpNet,
    /// For all calls together; `None` is any.
    pub kbit: Option<u32>,
    /// With none, any.
    pub codecs: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{network} does not allow {codec}")]
    Codec { network: String, codec: String },
    #[error("{network} has {left} kbit/s left, and {wanted} are needed")]
    Bandwidth { network: String, left: u64, wanted: u32 },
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

#[derive(Default)]
pub struct Admission {
    /// Each with its load.
    networks: Vec<(Policy, u64)>,
    shares: HashMap<IpAddr, Share>,
    legs: HashMap<(CallKey, bool), (IpAddr, u32)>,
}

impl Admission {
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

    pub fn is_empty(&self) -> bool {
        self.networks.is_empty()
    }

    /// The network that has the address.
    pub fn position(&self, address: IpAddr) -> Option<usize> {
        self.networks.iter().position(|(policy, _)| policy.prefix.contains(&address))
    }

    /// In kbit/s, for each network's name.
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

    /// 0 frees it.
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
