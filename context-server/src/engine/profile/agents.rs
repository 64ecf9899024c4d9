//! The agents on a user's devices: which take triggers, and which have no phone to ring.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::devices::Devices;
use crate::{
    engine::fault::Fault,
    model::{MAX_ENTRIES, Name},
};

/// It is stored as the list of the devices without a phone.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Agents {
    without_phone: BTreeSet<Name>,
    #[serde(skip)]
    subscribed: BTreeSet<Name>,
}

impl Agents {
    pub fn is_any_subscribed(&self) -> bool {
        !self.subscribed.is_empty()
    }

    pub fn is_subscribed(&self, device: &Name) -> bool {
        self.subscribed.contains(device)
    }

    pub fn subscribe(&mut self, device: &Name) -> Result<(), Fault> {
        if self.subscribed.len() >= MAX_ENTRIES && !self.is_subscribed(device) {
            return Err(Fault::TooMany("subscriptions", MAX_ENTRIES));
        }
        self.subscribed.insert(device.clone());
        Ok(())
    }

    pub fn unsubscribe(&mut self, device: &Name) {
        self.subscribed.remove(device);
    }

    pub fn all_have_phones(&self) -> bool {
        self.without_phone.is_empty()
    }

    pub fn has_phone(&self, device: &Name) -> bool {
        !self.without_phone.contains(device)
    }

    pub fn set_has_phone(&mut self, device: &Name, has_phone: bool, described: &Devices) {
        if has_phone {
            self.without_phone.remove(device);
        } else {
            self.without_phone.insert(device.clone());
        }
        self.forget_all_but(described);
    }

    /// Keeps only what is known of described and of subscribed devices, which are both bounded.
    pub fn forget_all_but(&mut self, described: &Devices) {
        self.without_phone.retain(|device| {
            described.features(device).is_some() || self.subscribed.contains(device)
        });
    }

    /// What a subscribed agent has said stays, since it will not say it again.
    pub fn forget(&mut self, device: &Name) {
        if !self.is_subscribed(device) {
            self.without_phone.remove(device);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::examples::name;

    #[test]
    fn a_missing_phone_is_forgotten_only_when_the_agent_has_gone() {
        let mut agents = Agents::default();
        let tv = name("tv");
        agents.subscribe(&tv).unwrap();
        agents.set_has_phone(&tv, false, &Devices::default());
        agents.forget(&tv);
        assert!(!agents.has_phone(&tv));
        agents.unsubscribe(&tv);
        assert!(!agents.has_phone(&tv));
        agents.forget(&tv);
        assert!(agents.has_phone(&tv));
    }
}
