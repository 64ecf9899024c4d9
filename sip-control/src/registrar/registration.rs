//! One contact of a user, as the registrar keeps it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::q_value::QValue;
use crate::{
    flow::{Flow, Nat, Peer},
    syntax::{Identity, NameAddr, Uri, unescape},
    time::Time,
};

/// Most contacts under one user name. A further one displaces the oldest.
pub const MAX_CONTACTS: usize = 16;
/// The Contact parameter with which a device names itself.
pub const DEVICE_PARAMETER: &str = "trim-device";
/// Longest registration, and the one given when none is asked for.
pub const MAX_EXPIRY: Duration = Duration::from_secs(3600);

/// One contact that is bound to a user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    /// The address of record.
    pub identity: Identity,
    /// The Contact as it was registered, with its parameters.
    pub contact: NameAddr,
    /// The proxies that lead to the contact (RFC 3327).
    pub path: Vec<NameAddr>,
    /// The flow that the REGISTER came by.
    pub flow: Flow,
    /// Whether that flow leads to the contact itself.
    pub is_direct: bool,
    /// The NAT that the device is behind, if its REGISTER showed one.
    pub nat: Option<Nat>,
    /// The core that holds the registration, and has only told us of it.
    pub core: Option<Uri>,
    /// The way from that core to the device.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path_from_core: Vec<NameAddr>,
    /// When it ends unless it is refreshed.
    pub expires: Time,
    pub(super) call_id: String,
    /// The sequence number of the last REGISTER.
    pub cseq: u32,
}

impl Registration {
    /// The flow that requests for this contact take; `None` when we cannot speak to its next hop.
    pub fn route(&self) -> Option<Flow> {
        if self.is_direct {
            return Some(self.flow.clone());
        }
        Some(Flow {
            local: self.flow.local,
            peer: Peer::of(&self.path.first().unwrap_or(&self.contact).uri)?,
        })
    }

    /// The contact's `q` parameter.
    pub fn q(&self) -> QValue {
        self.contact.params.get("q").and_then(|q| q.parse().ok()).unwrap_or(QValue::HIGHEST)
    }

    /// The device's `+sip.instance`, such as `urn:uuid:…`.
    pub fn instance(&self) -> Option<&str> {
        Some(self.contact.params.get("+sip.instance")?.trim_matches(['"', '<', '>']))
    }

    /// The name that the device gives itself, or else its instance, or else its contact's address.
    pub fn device(&self) -> String {
        let named = self
            .contact
            .params
            .get(DEVICE_PARAMETER)
            .map(|name| name.trim_matches('"'))
            .or(self.instance());
        let address =
            || Peer::of(&self.contact.uri).map(|peer| format!("{}:{}", peer.host, peer.port));
        named.map(str::to_owned).or_else(address).unwrap_or_else(|| self.contact.uri.to_string())
    }

    /// Whether the `gr` parameter of a GRUU (RFC 5627) means this device.
    pub fn has_name(&self, name: &str) -> bool {
        let name = unescape(name);
        self.device() == name
            || self.instance().is_some_and(|instance| instance.eq_ignore_ascii_case(&name))
    }

    /// Whether `contact` leads to the same address and port as this one's.
    pub fn is_at(&self, contact: &Uri) -> bool {
        let place = |uri: &Uri| Peer::of(uri).map(|peer| (peer.host, peer.port));
        place(contact).is_some() && place(contact) == place(&self.contact.uri)
    }

    /// A device keeps its instance when its address changes (RFC 5626).
    pub(super) fn is_same_device(&self, contact: &NameAddr) -> bool {
        let instance = contact.params.get("+sip.instance");
        instance.is_some() && instance == self.contact.params.get("+sip.instance")
            || contact.uri.is_equivalent(&self.contact.uri)
    }
}

/// A device registered again over another flow.
#[derive(Debug, PartialEq, Eq)]
pub struct Relocation {
    /// The flow of the earlier registration.
    pub from: Flow,
    /// The flow of the new one.
    pub to: Flow,
    /// The NAT on the new flow, if there is one.
    pub nat: Option<Nat>,
}
