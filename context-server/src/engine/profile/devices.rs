//! What a user's devices can do, which of them the user is at, and where the user is registered.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use trim_core::time::{Time, WallClock};

use crate::{
    engine::{fault::Fault, validation::check_length},
    model::{Features, Name, Registered},
};

/// The features of the devices that have been described.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Devices(BTreeMap<Name, Features>);

/// A device has left one of its links.
#[derive(Debug, PartialEq)]
pub struct LinkChange {
    pub device: Name,
    pub left: Name,
}

impl Devices {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.keys()
    }

    pub fn features(&self, device: &Name) -> Option<&Features> {
        self.0.get(device)
    }

    pub fn interface_in_use(&self, device: &Name) -> Option<&Name> {
        self.0.get(device)?.interface.as_ref()
    }

    pub fn has_link_to(&self, network: &Name) -> bool {
        let mut links = self.0.values().flat_map(|device| &device.links);
        links.any(|link| link.network.as_ref() == Some(network))
    }

    /// Describes all of `devices` or, if they would be too many, none.
    pub fn describe(&mut self, devices: Vec<(Name, Features)>) -> Result<Vec<LinkChange>, Fault> {
        let names: BTreeSet<&Name> =
            devices.iter().map(|(name, _)| name).chain(self.names()).collect();
        check_length("devices", &Vec::from_iter(names))?;
        let mut changes = Vec::new();
        for (device, features) in devices {
            let old = self.0.insert(device.clone(), features);
            if let Some(left) = old.and_then(|old| old.interface)
                && self.interface_in_use(&device) != Some(&left)
            {
                changes.push(LinkChange { device, left });
            }
        }
        Ok(changes)
    }

    pub fn remove(&mut self, device: &Name) -> Result<(), Fault> {
        self.0.remove(device).map(drop).ok_or(Fault::Unknown("device"))
    }
}

/// The devices that the user is at, once a detector has told.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Nearby(Option<BTreeSet<Name>>);

impl Nearby {
    pub fn is_known(&self) -> bool {
        self.0.is_some()
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.iter().flatten()
    }

    pub fn contains(&self, device: &Name) -> bool {
        self.0.as_ref().is_some_and(|near| near.contains(device))
    }

    /// Returns whether the user has moved.
    pub fn replace(&mut self, near: BTreeSet<Name>) -> bool {
        let old = self.0.replace(near);
        old != self.0
    }
}

/// The user's SIP registrations. Each `until` is a deadline on the engine's clock, so that a step
/// of the time of day does not move it.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Registrations(Vec<Registered>);

impl Registrations {
    pub fn new(mut all: Vec<Registered>, wall_clock: WallClock) -> Result<Self, Fault> {
        check_length("devices", &all)?;
        for registration in &mut all {
            registration.until.0 = wall_clock.time(registration.until);
        }
        Ok(Self(all))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.iter().map(|registration| &registration.device)
    }

    pub fn contains(&self, now: Time, device: &Name) -> bool {
        self.0.iter().any(|known| known.device == *device && now < known.until.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{engine::examples::name, model::MAX_ENTRIES};

    fn on(device: &str, interface: &str) -> (Name, Features) {
        (name(device), Features { interface: Some(name(interface)), ..Features::default() })
    }

    #[test]
    fn only_another_interface_is_a_change_of_link() {
        let mut devices = Devices::default();
        assert_eq!(devices.describe(vec![on("pc", "eth0"), on("phone", "wlan0")]), Ok(vec![]));
        let changes = devices.describe(vec![on("pc", "eth0"), on("phone", "cell0")]);
        assert_eq!(changes, Ok(vec![LinkChange { device: name("phone"), left: name("wlan0") }]));
    }

    #[test]
    fn too_many_devices_change_nothing() {
        let mut devices = Devices::default();
        let many = (0..=MAX_ENTRIES).map(|number| on(&number.to_string(), "eth0")).collect();
        assert_eq!(devices.describe(many), Err(Fault::TooMany("devices", MAX_ENTRIES)));
        assert!(devices.is_empty());
    }
}
