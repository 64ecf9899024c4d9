//! Devices, their links, and the networks that those are on.

use serde::{Deserialize, Serialize};

use super::name::Name;

/// What a device can do, and which links it has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Features {
    /// The type of device, such as `tv`.
    #[serde(rename = "type")]
    pub kind: Option<Name>,
    /// Its codecs, as SDP names them. With none, the device is taken to have all.
    pub codecs: Vec<Name>,
    /// The diagonal of its screen, in inches.
    pub screen: Option<f32>,
    /// The links that are usable now.
    pub links: Vec<Link>,
    /// The interface of the link in use.
    pub interface: Option<Name>,
}

/// A device's attachment to one access network.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    /// The name of the device's interface.
    pub interface: Name,
    /// The name under which detectors report the network's condition.
    pub network: Option<Name>,
    /// The type of network, such as `wifi`.
    #[serde(rename = "type")]
    pub kind: Option<Name>,
    /// What the device has measured. It counts before the network's condition.
    pub condition: Option<Condition>,
}

/// How good a network or a link is. What is `None` is not known, and is taken to be good.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Condition {
    /// The rate that one call can get, in kbit/s.
    pub available_kbit: Option<u32>,
    /// The one-way delay.
    pub delay_ms: Option<u32>,
    /// The share of packets that are lost, from 0 to 1.
    pub loss: Option<f32>,
}

/// An access network that a detector has reported on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Network {
    /// The name that links refer to it by.
    pub name: Name,
    /// Its latest reported condition.
    pub condition: Condition,
}

/// Where a user is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Presence {
    /// All the devices that the user is at.
    pub near: Vec<Name>,
}
