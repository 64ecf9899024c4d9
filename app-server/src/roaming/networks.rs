//! The file of access networks, roaming agreements and users' preferences.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use ipnet::IpNet;
use serde::Deserialize;
use sip_control::{admission::Policy, message_auth::Key, mih::MAX_TEXT_LEN, mobility::Mac};

const MAX_NETWORKS: usize = 4096;
const MIN_SECRET_LEN: usize = 16;

/// Names an agreement, and goes on doing so when the file is read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AgreementId(usize);

/// The AS that serves a network, or that is a device's home.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    /// This one.
    Own,
    Partner(AgreementId),
}

/// The access networks that an AS knows, its roaming agreements, and its users' preferences. It is
/// parsed from TOML.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessNetworks {
    #[serde(rename = "network")]
    networks: Vec<Network>,
    #[serde(rename = "agreement")]
    agreements: Vec<Agreement>,
    /// By user name: names or types of networks, the preferred one first.
    preferences: HashMap<String, Vec<String>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Network {
    pub name: String,
    #[serde(rename = "type")]
    kind: Option<String>,
    pub prefix: IpNet,
    #[serde(default)]
    access_points: Vec<Mac>,
    kbit: Option<u32>,
    #[serde(default)]
    codecs: Vec<String>,
    /// The agreement with the AS that serves it. With none, this one does.
    agreement: Option<String>,
    /// The addresses that arriving devices get, and their way out.
    pub pool: Option<IpNet>,
    pub gateway: Option<IpAddr>,
    /// A P-CSCF that devices must use there.
    pub proxy: Option<SocketAddr>,
}

impl Network {
    /// What a preference may call it.
    fn words(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.name).chain(&self.kind)
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Agreement {
    /// Both ASs know it by this.
    pub name: String,
    /// The other one's `--mih`.
    pub address: SocketAddr,
    #[serde(rename = "secret", deserialize_with = "key")]
    pub key: Key,
    /// It has left the file since the start.
    #[serde(skip)]
    has_ended: bool,
}

fn key<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Key, D::Error> {
    let secret =
        String::deserialize(deserializer).ok().filter(|secret| secret.len() >= MIN_SECRET_LEN);
    let too_short = || serde::de::Error::custom("a secret is a text of at least 16 characters");
    secret.map(|secret| Key::of(&secret.as_str().into())).ok_or_else(too_short)
}

/// Why a file of access networks is refused. It never quotes a line, which may hold a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadNetworks {
    /// The TOML is malformed or has a wrong key: the number of the line, and the cause.
    #[error("line {0}: {1}")]
    Syntax(usize, String),
    /// A network breaks a rule: its name, and the rule.
    #[error("network {0:?}: {1}")]
    Network(String, &'static str),
    /// The name of an agreement is empty, too long, or used twice.
    #[error("agreement {0:?}: its name must stand once, and have 1 to {MAX_TEXT_LEN} bytes")]
    Agreement(String),
    /// A preference names something that is no network.
    #[error("preferences of {user:?}: no network has the name or type {word:?}")]
    Preference {
        /// The user who has the preference.
        user: String,
        /// The name or type that no network has.
        word: String,
    },
    /// The file has more networks than the limit.
    #[error("there may be at most {MAX_NETWORKS} networks")]
    TooMany,
}

impl FromStr for AccessNetworks {
    type Err = BadNetworks;

    fn from_str(text: &str) -> Result<Self, BadNetworks> {
        let all: Self = toml::from_str(text).map_err(|error| {
            let line = error.span().map_or(1, |span| {
                text.bytes().take(span.start).filter(|c| *c == b'\n').count() + 1
            });
            BadNetworks::Syntax(line, error.message().replace('\n', "; "))
        })?;
        if all.networks.len() > MAX_NETWORKS {
            return Err(BadNetworks::TooMany);
        }
        for (at, Agreement { name, .. }) in all.agreements.iter().enumerate() {
            if !(1..=MAX_TEXT_LEN).contains(&name.len())
                || all.agreement_named(name) != Some(AgreementId(at))
            {
                return Err(BadNetworks::Agreement(name.clone()));
            }
        }
        for (at, network) in all.networks.iter().enumerate() {
            if let Some(fault) = all.fault_of(network, &all.networks[..at]) {
                return Err(BadNetworks::Network(network.name.clone(), fault));
            }
        }
        let known: HashSet<&String> = all.networks.iter().flat_map(Network::words).collect();
        for (user, words) in &all.preferences {
            if let Some(word) = words.iter().find(|word| !known.contains(word)) {
                return Err(BadNetworks::Preference { user: user.clone(), word: word.clone() });
            }
        }
        Ok(all)
    }
}

impl AccessNetworks {
    fn fault_of(&self, network: &Network, earlier: &[Network]) -> Option<&'static str> {
        let Network { prefix, pool, gateway, agreement, .. } = network;
        let overlaps =
            |other: &Network| other.prefix.contains(prefix) || prefix.contains(&other.prefix);
        let shares_point = |other: &Network| {
            other.access_points.iter().any(|point| network.access_points.contains(point))
        };
        let faults = [
            (earlier.iter().any(|other| other.name == network.name), "its name stands twice"),
            (earlier.iter().any(overlaps), "its prefix overlaps another's"),
            (earlier.iter().any(shares_point), "one of its access points is another network's too"),
            (
                agreement.as_ref().is_some_and(|name| self.agreement_named(name).is_none()),
                "it names no [[agreement]]",
            ),
            (
                agreement.is_some() && (pool.is_some() || network.proxy.is_some()),
                "pool and proxy are for the AS that serves it",
            ),
            (pool.is_some() != gateway.is_some(), "pool and gateway go together"),
            (pool.is_some_and(|pool| !prefix.contains(&pool)), "its pool must lie in its prefix"),
            (
                gateway.is_some_and(|gateway| gateway.is_ipv4() != prefix.addr().is_ipv4()),
                "its gateway is of the other family",
            ),
        ];
        faults.into_iter().find(|(applies, _)| *applies).map(|(_, fault)| fault)
    }

    pub(crate) fn agreement_named(&self, name: &str) -> Option<AgreementId> {
        let is_meant = |agreement: &Agreement| agreement.name == name && !agreement.has_ended;
        self.agreements.iter().position(is_meant).map(AgreementId)
    }

    pub(crate) fn agreement(&self, id: AgreementId) -> &Agreement {
        &self.agreements[id.0]
    }

    /// Takes a newer file. Each agreement keeps its place in the list, which is its id.
    pub(crate) fn replace_with(&mut self, new: Self) {
        self.networks = new.networks;
        self.preferences = new.preferences;
        self.agreements.iter_mut().for_each(|agreement| agreement.has_ended = true);
        for agreement in new.agreements {
            match self.agreements.iter_mut().find(|known| known.name == agreement.name) {
                Some(known) => *known = agreement,
                None => self.agreements.push(agreement),
            }
        }
    }

    /// The network of an access point, if a context can be transferred there.
    pub(crate) fn at(&self, point: Mac) -> Option<&Network> {
        let has_it = |network: &&Network| network.access_points.contains(&point);
        self.networks
            .iter()
            .find(has_it)
            .filter(|network| network.agreement.is_some() || network.pool.is_some())
    }

    /// The same, if this AS serves it.
    pub(crate) fn own_at(&self, point: Mac) -> Option<&Network> {
        self.at(point).filter(|network| network.agreement.is_none())
    }

    /// Who serves the network of an access point, if a context can be transferred there.
    pub(crate) fn operator_at(&self, point: Mac) -> Option<Operator> {
        let name = self.at(point)?.agreement.as_deref();
        let agreement = name.and_then(|name| self.agreement_named(name));
        Some(agreement.map_or(Operator::Own, Operator::Partner))
    }

    /// The place of a network in a user's preferences. The lower, the better.
    pub(crate) fn rank(&self, user: &str, network: &Network) -> usize {
        let is_meant = |word: &String| network.words().any(|own| own == word);
        self.preferences
            .get(user)
            .and_then(|words| words.iter().position(is_meant))
            .unwrap_or(usize::MAX)
    }

    pub(crate) fn policies(&self) -> impl Iterator<Item = Policy> {
        let networks = self.networks.iter().cloned();
        networks.map(|Network { name, prefix, kbit, codecs, .. }| Policy {
            name,
            prefix,
            kbit,
            codecs,
        })
    }
}

#[cfg(test)]
impl AccessNetworks {
    /// The access point of the one network that this AS serves.
    pub(crate) const EXAMPLE_POINT: Mac = Mac([2, 0, 0, 0, 0, 1]);

    /// That network has 100 kbit/s and two addresses to lease. There are agreements `a` and `b`.
    pub(crate) fn example() -> Self {
        let text = "
            [[network]]
            name = 'wlan'
            prefix = '10.1.0.0/24'
            access-points = ['02:00:00:00:00:01']
            kbit = 100
            pool = '10.1.0.0/30'
            gateway = '10.1.0.1'
            [[agreement]]
            name = 'a'
            address = '192.0.2.10:4551'
            secret = 'aaaaaaaaaaaaaaaa'
            [[agreement]]
            name = 'b'
            address = '192.0.2.11:4551'
            secret = 'bbbbbbbbbbbbbbbb'";
        text.parse().unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agreements(names: &[&str]) -> AccessNetworks {
        let entry = |name| {
            format!(
                "[[agreement]]\nname='{name}'\naddress='192.0.2.1:4551'\nsecret='{name:x<16}'\n"
            )
        };
        names.iter().map(entry).collect::<String>().parse().unwrap()
    }

    #[test]
    fn agreements_keep_their_places_when_others_come_and_go() {
        let mut networks = agreements(&["a", "b"]);
        networks.replace_with(agreements(&["c", "b"]));
        assert_eq!(
            ["a", "b", "c"].map(|name| networks.agreement_named(name).map(|id| id.0)),
            [None, Some(1), Some(2)]
        );
        networks.replace_with(agreements(&["a"]));
        assert_eq!(
            ["a", "b", "c"].map(|name| networks.agreement_named(name).map(|id| id.0)),
            [Some(0), None, None]
        );
    }
}
