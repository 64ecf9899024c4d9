//! What the context server is told of this device.

use std::str::FromStr;

use context_server::{
    client::{Client, Origin},
    model::{self, Features, Name},
};

use crate::agent::{Agent, Callee};

/// How the agent takes part in its user's context.
pub struct ContextConfig {
    /// The client of the context server.
    pub client: Client,
    /// What the device reports of itself. The agent fills in the links.
    pub features: Features,
    /// The networks that the interfaces attach to.
    pub networks: Vec<AccessNetwork>,
}

/// The network that an interface attaches to. Written as `INTERFACE=NAME[:TYPE]`.
#[derive(Clone, Debug)]
pub struct AccessNetwork(pub model::Link);

/// The error for a text that is not an [`AccessNetwork`].
#[derive(Debug, thiserror::Error)]
#[error("write an interface, its network and maybe the type, such as wlan0=office:wifi")]
pub struct BadAccessNetwork;

impl FromStr for AccessNetwork {
    type Err = BadAccessNetwork;

    fn from_str(text: &str) -> Result<Self, BadAccessNetwork> {
        let name = |text: &str| text.parse().map_err(|_| BadAccessNetwork);
        let (interface, rest) = text.split_once('=').ok_or(BadAccessNetwork)?;
        let (network, kind) =
            rest.split_once(':').map_or((rest, None), |(network, kind)| (network, Some(kind)));
        let network = Some(name(network)?);
        let kind = kind.map(name).transpose()?;
        Ok(Self(model::Link { interface: name(interface)?, network, kind, condition: None }))
    }
}

/// By the names that Linux and modem drivers give.
fn usual_type(interface: &str) -> Option<Name> {
    let types = [
        ("wl", "wifi"),
        ("ww", "cellular"),
        ("cell", "cellular"),
        ("rmnet", "cellular"),
        ("e", "ethernet"),
    ];
    types.iter().find(|(start, _)| interface.starts_with(start))?.1.parse().ok()
}

/// What the server should know, and the link to reach it by.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Situation {
    pub features: Features,
    pub origin: Option<Origin>,
    pub callee: Callee,
}

impl ContextConfig {
    pub(crate) fn situation(&self, agent: &Agent) -> Situation {
        let link = |interface: Name| {
            let named = self
                .networks
                .iter()
                .map(|named| &named.0)
                .find(|named| named.interface == interface);
            let kind =
                named.and_then(|named| named.kind.clone()).or_else(|| usual_type(&interface));
            model::Link {
                network: named.and_then(|named| named.network.clone()),
                kind,
                interface,
                condition: None,
            }
        };
        let real = agent
            .manager()
            .links()
            .iter()
            .filter(|link| link.name != translator_user::TUNNEL_INTERFACE);
        let mut usable: Vec<Name> = real.filter_map(|link| link.name.parse().ok()).collect();
        usable.dedup();
        let current = agent.manager().current();
        let interface = current.and_then(|link| link.name.parse().ok());
        Situation {
            features: Features {
                links: usable.into_iter().map(link).collect(),
                interface,
                ..self.features.clone()
            },
            origin: current
                .map(|link| Origin { interface: link.name.clone(), address: link.access.address }),
            callee: agent.callee(),
        }
    }
}
