//! What is known of one user, and how detectors change it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use trim_core::{media::Reception, time::Time};

use super::{
    Fault, Scene, check_length,
    habits::Habits,
    triggers::{Place, Steering},
};
use crate::model::*;

/// A report that tells of loss is repeated, so an older one no longer holds.
const QUALITY_LIFETIME: Duration = Duration::from_secs(30);
const MAX_TEXT_LEN: usize = 4096;

#[derive(Serialize, Deserialize)]
pub struct Tracked {
    pub session: Session,
    source: u64,
    /// The user put it where it is, so it stays until she moves.
    pub is_pinned: bool,
    /// Of downlink and uplink, each with its time.
    #[serde(skip)]
    quality: [Option<(Reception, Time)>; 2],
    #[serde(skip)]
    deaf_until: Time,
}

impl Tracked {
    pub fn quality(&self, now: Time) -> [Option<Reception>; 2] {
        self.quality.map(|heard| {
            heard.filter(|(_, at)| now - *at < QUALITY_LIFETIME).map(|(reception, _)| reception)
        })
    }

    /// The first report after a move still covers the time before it.
    fn note_move(&mut self, scene: Scene<'_>) {
        self.quality = [None; 2];
        self.deaf_until = scene.now + scene.pace.dwell / 2;
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct User {
    pub preferences: Preferences,
    pub devices: BTreeMap<Name, Features>,
    /// `None` until a detector has told.
    pub near: Option<BTreeSet<Name>>,
    registered: Vec<Registered>,
    pub sessions: BTreeMap<Name, Tracked>,
    pub habits: Habits,
    /// The devices whose agent has no phone to ring.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    without_phone: BTreeSet<Name>,
    #[serde(skip)]
    pub subscribed: BTreeSet<Name>,
    #[serde(skip)]
    pub steering: Steering,
}

impl User {
    pub fn has_stored_part(&self) -> bool {
        !(self.preferences == Preferences::default()
            && self.devices.is_empty()
            && self.near.is_none()
            && self.registered.is_empty()
            && self.sessions.is_empty()
            && self.habits.is_empty())
    }

    pub fn is_blank(&self) -> bool {
        !self.has_stored_part() && self.subscribed.is_empty()
    }

    pub fn erase(&mut self) {
        (self.preferences, self.devices, self.near, self.habits, self.steering) =
            Default::default();
        self.without_phone.retain(|device| self.subscribed.contains(device));
    }

    pub fn sources(&self) -> impl Iterator<Item = u64> {
        self.sessions.values().map(|tracked| tracked.source)
    }

    pub fn forget_source(&mut self, source: u64) {
        self.sessions.retain(|_, tracked| tracked.source != source);
    }

    pub fn is_near(&self, device: &Name) -> bool {
        self.near.as_ref().is_some_and(|near| near.contains(device))
    }

    pub fn is_registered(&self, now: Time, device: &Name) -> bool {
        self.registered.iter().any(|known| known.device == *device && now < known.until.0)
    }

    pub fn has_phone(&self, device: &Name) -> bool {
        !self.without_phone.contains(device)
    }

    pub fn set_has_phone(&mut self, device: &Name, has_phone: bool) {
        if has_phone {
            self.without_phone.remove(device);
        } else {
            self.without_phone.insert(device.clone());
        }
        // Both of these are bounded.
        self.without_phone
            .retain(|device| self.devices.contains_key(device) || self.subscribed.contains(device));
    }

    pub fn remove_device(&mut self, device: &Name) -> Option<Features> {
        if !self.subscribed.contains(device) {
            self.without_phone.remove(device);
        }
        self.devices.remove(device)
    }

    pub fn is_on(&self, network: &Name) -> bool {
        self.devices
            .values()
            .flat_map(|device| &device.links)
            .any(|link| link.network.as_ref() == Some(network))
    }

    /// Every device that anyone has named.
    pub fn device_names(&self) -> BTreeSet<&Name> {
        let registered = self.registered.iter().map(|known| &known.device);
        let in_use = self.sessions.values().filter_map(|tracked| tracked.session.device.as_ref());
        self.devices
            .keys()
            .chain(registered)
            .chain(in_use)
            .chain(self.near.iter().flatten())
            .collect()
    }

    pub fn set_near(&mut self, near: BTreeSet<Name>) {
        if self.near.as_ref() != Some(&near) {
            self.sessions.values_mut().for_each(|tracked| tracked.is_pinned = false);
            self.near = Some(near);
        }
    }

    pub fn set_devices(
        &mut self,
        scene: Scene<'_>,
        devices: Vec<(Name, Features)>,
    ) -> Result<(), Fault> {
        let names: BTreeSet<&Name> =
            devices.iter().map(|(name, _)| name).chain(self.devices.keys()).collect();
        check_length("devices", &Vec::from_iter(names))?;
        for (name, features) in devices {
            let now_on = features.interface.clone();
            let left = self.devices.insert(name.clone(), features).and_then(|old| old.interface);
            if let Some(left) = left.filter(|left| Some(left) != now_on.as_ref()) {
                let moved = self
                    .sessions
                    .values_mut()
                    .filter(|tracked| tracked.session.device.as_ref() == Some(&name));
                moved.for_each(|tracked| tracked.note_move(scene));
                self.steering.shun(scene, Place { device: name, interface: Some(left) });
            }
        }
        Ok(())
    }

    pub fn set_subscribed(&mut self, device: &Name, is_subscribed: bool) -> Result<(), Fault> {
        if !is_subscribed {
            self.subscribed.remove(device);
        } else if self.subscribed.len() < MAX_ENTRIES || self.subscribed.contains(device) {
            self.subscribed.insert(device.clone());
            self.steering.repeat_for(device);
        } else {
            return Err(Fault::TooMany("subscriptions", MAX_ENTRIES));
        }
        Ok(())
    }

    pub fn detect(&mut self, scene: Scene<'_>, source: u64, fact: Fact) -> Result<(), Fault> {
        match fact {
            Fact::Session(session) => self.set_session(scene, source, *session)?,
            Fact::Ended(id) => _ = self.sessions.remove(&id),
            Fact::Registrations(mut all) => {
                check_length("devices", &all)?;
                // From here on it is a deadline, which a step of the clock must not move.
                all.iter_mut().for_each(|known| known.until.0 = scene.wall_clock.time(known.until));
                self.registered = all;
            }
            Fact::Quality { session, is_uplink, reception } => {
                if let Some(tracked) = self
                    .sessions
                    .get_mut(&session)
                    .filter(|tracked| tracked.deaf_until <= scene.now)
                {
                    tracked.quality[usize::from(is_uplink)] = Some((reception, scene.now));
                }
            }
        }
        Ok(())
    }

    fn set_session(
        &mut self,
        scene: Scene<'_>,
        source: u64,
        session: Session,
    ) -> Result<(), Fault> {
        check_length("codecs", &session.codecs)?;
        let Session { dialog, user_uri, peer_uri, sdp, .. } = &session;
        let texts =
            [&dialog.call_id, &dialog.local_tag, &dialog.remote_tag, user_uri, peer_uri, sdp];
        if texts.iter().any(|text| text.len() > MAX_TEXT_LEN) {
            return Err(Fault::TooMany("bytes in a session's text", MAX_TEXT_LEN));
        }
        let is_full = self.sessions.len() >= MAX_ENTRIES;
        let Some(tracked) = self.sessions.get_mut(&session.id) else {
            if is_full {
                return Err(Fault::TooMany("sessions", MAX_ENTRIES));
            }
            let tracked = Tracked {
                session,
                source,
                is_pinned: false,
                quality: [None; 2],
                deaf_until: Time::ZERO,
            };
            self.sessions.insert(tracked.session.id.clone(), tracked);
            return Ok(());
        };
        let old = std::mem::replace(&mut tracked.session, session);
        tracked.source = source;
        let Some((from, to)) =
            old.device.zip(tracked.session.device.clone()).filter(|(from, to)| from != to)
        else {
            return Ok(());
        };
        tracked.note_move(scene);
        let (is_ours, is_accepted) = self.steering.has_ordered(&old.id, &to);
        tracked.is_pinned = !is_ours;
        // Learning from its own moves would only confirm them.
        if (is_accepted || !is_ours) && !self.preferences.never_learn {
            self.habits.learn(&old.peer_uri, self.preferences.part_of_day(scene.time_of_day()), to);
        }
        self.steering.shun(scene, Place { device: from, interface: None });
        Ok(())
    }

    pub fn context(&self, name: &Name, scene: Scene<'_>) -> UserContext {
        let device = |name: &Name| {
            let mut features = self.devices.get(name).cloned().unwrap_or_default();
            features.links.iter_mut().for_each(|link| link.condition = scene.condition_of(link));
            DeviceContext {
                name: name.clone(),
                features,
                is_near: self.is_near(name),
                is_registered: self.is_registered(scene.now, name),
                is_subscribed: self.subscribed.contains(name),
            }
        };
        let session = |tracked: &Tracked| {
            let [downlink, uplink] = tracked.quality(scene.now);
            SessionContext { session: tracked.session.clone(), downlink, uplink }
        };
        UserContext {
            user: name.clone(),
            preferences: self.preferences.clone(),
            devices: self.device_names().into_iter().map(device).collect(),
            sessions: self.sessions.values().map(session).collect(),
        }
    }
}
