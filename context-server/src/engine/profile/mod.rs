//! What is known of one user. It decides nothing.

mod agents;
mod calls;
mod devices;
mod habits;

use std::collections::BTreeSet;

use agents::Agents;
use calls::Calls;
pub use calls::{Call, Transfer};
pub use devices::LinkChange;
use devices::{Devices, Nearby, Registrations};
use habits::{Habits, part_of_day};
use serde::{Deserialize, Serialize};
use trim_core::time::Time;

use super::{environment::Environment, fault::Fault};
use crate::model::{
    DeviceContext, Fact, Features, Habit, Name, PartOfDay, Preferences, SessionContext, UserContext,
};

/// This is the stored record of a user, by these field names.
#[derive(Default, Serialize, Deserialize)]
pub struct Profile {
    preferences: Preferences,
    devices: Devices,
    near: Nearby,
    registered: Registrations,
    #[serde(rename = "sessions")]
    calls: Calls,
    habits: Habits,
    #[serde(rename = "without_phone", default, skip_serializing_if = "Agents::all_have_phones")]
    agents: Agents,
}

/// Who has caused a call's transfer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Initiator {
    /// The user, without a trigger.
    User,
    /// A trigger that the user has accepted.
    AcceptedTrigger,
    /// A trigger that the user was not asked about.
    AutomaticTrigger,
}

impl Profile {
    pub fn preferences(&self) -> &Preferences {
        &self.preferences
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    pub fn calls(&self) -> &Calls {
        &self.calls
    }

    pub fn agents(&self) -> &Agents {
        &self.agents
    }

    pub fn habits(&self) -> Vec<Habit> {
        self.habits.list()
    }

    pub fn is_near(&self, device: &Name) -> bool {
        self.near.contains(device)
    }

    pub fn is_registered(&self, now: Time, device: &Name) -> bool {
        self.registered.contains(now, device)
    }

    /// Where the user usually takes a call with this peer at this time of day.
    pub fn usual_device(&self, environment: Environment<'_>, peer_uri: &str) -> Option<&Name> {
        self.habits.device(peer_uri, self.part_of_day(environment))
    }

    fn part_of_day(&self, environment: Environment<'_>) -> PartOfDay {
        part_of_day(environment.time_of_day(), self.preferences.utc_offset_minutes)
    }

    /// Every device that anyone has named.
    pub fn device_names(&self) -> BTreeSet<&Name> {
        let in_calls = self.calls.iter().filter_map(|call| call.session().device.as_ref());
        let named = self.devices.names().chain(self.registered.names()).chain(self.near.names());
        named.chain(in_calls).collect()
    }

    pub fn is_worth_storing(&self) -> bool {
        self.preferences != Preferences::default()
            || !self.devices.is_empty()
            || self.near.is_known()
            || !self.registered.is_empty()
            || !self.calls.is_empty()
            || !self.habits.is_empty()
    }

    pub fn set_preferences(&mut self, preferences: Preferences) {
        self.preferences = preferences;
    }

    /// When the user moves, the calls that the user has placed by hand may follow again.
    pub fn set_near(&mut self, near: BTreeSet<Name>) {
        if self.near.replace(near) {
            self.calls.unpin_all();
        }
    }

    pub fn describe_devices(
        &mut self,
        environment: Environment<'_>,
        devices: Vec<(Name, Features)>,
    ) -> Result<Vec<LinkChange>, Fault> {
        let changes = self.devices.describe(devices)?;
        for change in &changes {
            self.calls.note_handover(environment, &change.device);
        }
        Ok(changes)
    }

    pub fn remove_device(&mut self, device: &Name) -> Result<(), Fault> {
        self.agents.forget(device);
        self.devices.remove(device)
    }

    pub fn subscribe(&mut self, device: &Name) -> Result<(), Fault> {
        self.agents.subscribe(device)
    }

    pub fn unsubscribe(&mut self, device: &Name) {
        self.agents.unsubscribe(device);
    }

    pub fn set_has_phone(&mut self, device: &Name, has_phone: bool) {
        self.agents.set_has_phone(device, has_phone, &self.devices);
    }

    /// Takes what an AS reports. A transfer that this returns goes to [`Self::note_transfer`].
    pub fn detect(
        &mut self,
        environment: Environment<'_>,
        source: u64,
        fact: Fact,
    ) -> Result<Option<Transfer>, Fault> {
        match fact {
            Fact::Session(session) => return self.calls.report(environment, source, *session),
            Fact::Ended(id) => self.calls.end(&id),
            Fact::Registrations(all) => {
                self.registered = Registrations::new(all, environment.wall_clock)?;
            }
            Fact::Quality { session, is_uplink, reception } => {
                self.calls.note_reception(environment.now, &session, is_uplink, reception);
            }
        }
        Ok(None)
    }

    /// Pins a call that the user has moved, and learns from a move that the user wanted.
    pub fn note_transfer(
        &mut self,
        environment: Environment<'_>,
        transfer: &Transfer,
        initiator: Initiator,
    ) {
        self.calls.set_pinned(&transfer.session, initiator == Initiator::User);
        // Learning from its own moves would only confirm them.
        if initiator != Initiator::AutomaticTrigger && !self.preferences.never_learn {
            let part_of_day = self.part_of_day(environment);
            self.habits.learn(&transfer.peer_uri, part_of_day, transfer.to.clone());
        }
    }

    pub fn end_calls_of(&mut self, source: u64) {
        self.calls.end_all_of(source);
    }

    pub fn erase_habits(&mut self) {
        self.habits = Habits::default();
    }

    /// Erases all but what the ASs and the subscribed agents know.
    pub fn erase(&mut self) {
        self.preferences = Preferences::default();
        self.devices = Devices::default();
        self.near = Nearby::default();
        self.erase_habits();
        self.agents.forget_all_but(&self.devices);
    }

    /// The profile as the API shows it.
    pub fn context(&self, environment: Environment<'_>, user: &Name) -> UserContext {
        let device = |name: &Name| {
            let mut features = self.devices.features(name).cloned().unwrap_or_default();
            for link in &mut features.links {
                link.condition = environment.networks.condition_of(link);
            }
            DeviceContext {
                name: name.clone(),
                features,
                is_near: self.is_near(name),
                is_registered: self.is_registered(environment.now, name),
                is_subscribed: self.agents.is_subscribed(name),
            }
        };
        let session = |call: &Call| SessionContext {
            session: call.session().clone(),
            downlink: call.downlink(environment.now),
            uplink: call.uplink(environment.now),
        };
        UserContext {
            user: user.clone(),
            preferences: self.preferences.clone(),
            devices: self.device_names().into_iter().map(device).collect(),
            sessions: self.calls.iter().map(session).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::engine::examples::{call_on, name};

    #[test]
    fn the_stored_form_keeps_its_field_names() {
        let stored = json!({
            "preferences": Preferences::default(),
            "devices": {"tv": Features::default()},
            "near": ["tv"],
            "registered": [{"device": "pc", "until": "1970-01-01T00:01:00.000Z"}],
            "sessions": {"call": {"session": call_on("pc"), "source": 7, "is_pinned": true}},
            "habits": [{"peer_uri": "sip:bob@example.org", "part_of_day": "night", "device": "tv"}],
            "without_phone": ["tv"],
        });
        let profile: Profile = serde_json::from_value(stored.clone()).unwrap();
        assert!(profile.is_near(&name("tv")) && !profile.agents().has_phone(&name("tv")));
        assert_eq!(serde_json::to_value(&profile).unwrap(), stored);
    }
}
