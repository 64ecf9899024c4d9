//! All context, and the triggers that follow from it.

mod habits;
mod planning;
mod targets;
mod triggers;
mod user;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    time::Duration,
};

use state_store::{BadRecord, Kind, Record};
use trim_core::time::{Time, Timers, Timestamp, WallClock, earliest};
use user::User;

use crate::model::*;

pub const MAX_USERS: usize = 1_000_000;
pub const MAX_NETWORKS: usize = 100_000;
const MAX_SOURCES: usize = 1024;
/// An AS that has not reported for this long has lost its sessions.
const SOURCE_PATIENCE: Duration = Duration::from_secs(20);

type Networks = BTreeMap<Name, Condition>;

/// What keeps calls from flapping.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// How long the cause of a trigger must last.
    pub settle: Duration,
    /// How long a call keeps off a device that it has left. For a link it is six times that, and
    /// both double each time.
    pub dwell: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self { settle: Duration::from_secs(1), dwell: Duration::from_secs(10) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("there is no such {0}")]
    Unknown(&'static str),
    #[error("there may be at most {1} {0}")]
    TooMany(&'static str, usize),
    #[error("{0}")]
    OutOfRange(&'static str),
    #[error("that trigger waits for no answer")]
    NotOpen,
    #[error("this source is not known; start again with is_first")]
    UnknownSource,
}

/// What a decision about one user may look at.
#[derive(Clone, Copy)]
struct Scene<'a> {
    now: Time,
    wall_clock: WallClock,
    pace: Pace,
    networks: &'a Networks,
}

impl Scene<'_> {
    fn time_of_day(&self) -> Timestamp {
        self.wall_clock.timestamp(self.now)
    }
}

#[derive(Default)]
pub struct Engine {
    wall_clock: WallClock,
    pace: Pace,
    users: HashMap<Name, User>,
    networks: Networks,
    /// The users that have a call, and so may have triggers.
    talking: BTreeSet<Name>,
    timers: Timers<Name>,
    sources: Timers<u64>,
    known_sources: BTreeSet<u64>,
    last_trigger: u64,
    deliveries: VecDeque<(Name, Trigger)>,
    changed: BTreeSet<(Kind, Name)>,
}

pub(crate) fn check_length<T>(what: &'static str, list: &[T]) -> Result<(), Fault> {
    if list.len() <= MAX_ENTRIES { Ok(()) } else { Err(Fault::TooMany(what, MAX_ENTRIES)) }
}

fn check_condition(condition: Condition) -> Result<(), Fault> {
    let is_fit = condition.loss.is_none_or(|loss| (0.0..=1.0).contains(&loss));
    is_fit.then_some(()).ok_or(Fault::OutOfRange("loss is from 0 to 1"))
}

fn check_screen(inches: f32) -> Result<(), Fault> {
    (0.0..=1000.0)
        .contains(&inches)
        .then_some(())
        .ok_or(Fault::OutOfRange("a screen is from 0 to 1000 inches"))
}

impl Engine {
    pub const KINDS: [Kind; 2] = [Kind::Network, Kind::Context];

    pub fn new(pace: Pace) -> Self {
        Self { pace, ..Self::default() }
    }

    /// It counts for the waits that begin from now on.
    pub fn set_pace(&mut self, pace: Pace) {
        self.pace = pace;
    }

    pub fn user_count(&self) -> usize {
        self.users.len()
    }

    /// For habits, triggers and the expiry of registrations. Until then, the time that it is given
    /// is that of the day.
    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.wall_clock = wall_clock;
    }

    pub fn talking_count(&self) -> usize {
        self.talking.len()
    }

    /// Each with its user. It is for the device that it names.
    pub fn poll_trigger(&mut self) -> Option<(Name, Trigger)> {
        self.deliveries.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.timers.next(), self.sources.next()])
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(source) = self.sources.pop_due(now) {
            self.known_sources.remove(&source);
            let affected = self
                .talking
                .iter()
                .filter(|name| self.users[*name].sources().any(|own| own == source));
            for name in affected.cloned().collect::<Vec<_>>() {
                let _ = self.store(now, &name, |user, _| user.forget_source(source));
            }
        }
        while let Some(name) = self.timers.pop_due(now) {
            self.evaluate(now, &name);
        }
    }

    /// Changes a user, who need not be known yet, and takes whatever step follows.
    fn edit<T>(
        &mut self,
        now: Time,
        name: &Name,
        change: impl FnOnce(&mut User, Scene<'_>) -> T,
    ) -> Result<T, Fault> {
        if self.users.len() >= MAX_USERS && !self.users.contains_key(name) {
            return Err(Fault::TooMany("users", MAX_USERS));
        }
        let scene =
            Scene { now, wall_clock: self.wall_clock, pace: self.pace, networks: &self.networks };
        let outcome = change(self.users.entry(name.clone()).or_default(), scene);
        self.evaluate(now, name);
        Ok(outcome)
    }

    /// As [`Self::edit`], for a change that the store must have.
    fn store<T>(
        &mut self,
        now: Time,
        name: &Name,
        change: impl FnOnce(&mut User, Scene<'_>) -> T,
    ) -> Result<T, Fault> {
        self.edit(now, name, change)
            .inspect(|_| _ = self.changed.insert((Kind::Context, name.clone())))
    }

    fn evaluate(&mut self, now: Time, name: &Name) {
        let Some(user) = self.users.get_mut(name) else { return };
        user.advance(
            Scene { now, wall_clock: self.wall_clock, pace: self.pace, networks: &self.networks },
            &mut self.last_trigger,
        );
        self.deliveries.extend(user.take_delivery().map(|trigger| (name.clone(), trigger)));
        self.timers.set(name.clone(), user.next_timeout(now));
        if user.sessions.is_empty() {
            self.talking.remove(name);
        } else {
            self.talking.insert(name.clone());
        }
        if user.is_blank() {
            self.users.remove(name);
        }
    }

    fn read<T>(&self, now: Time, name: &Name, read: impl FnOnce(&User, Scene<'_>) -> T) -> T {
        let scene =
            Scene { now, wall_clock: self.wall_clock, pace: self.pace, networks: &self.networks };
        read(self.users.get(name).unwrap_or(&User::default()), scene)
    }

    pub fn context(&self, now: Time, name: &Name) -> UserContext {
        self.read(now, name, |user, scene| user.context(name, scene))
    }

    /// Where could the user's calls go? The best come first. With `device`: what could that one
    /// pull?
    pub fn verdicts(&self, now: Time, name: &Name, device: Option<&Name>) -> Vec<Verdict> {
        self.read(now, name, |user, scene| user.verdicts(scene, device))
    }

    pub fn habits(&self, now: Time, name: &Name) -> Vec<Habit> {
        self.read(now, name, |user, _| user.habits.list())
    }

    /// The latest, newest first.
    pub fn triggers(&self, now: Time, name: &Name) -> Vec<Trigger> {
        self.read(now, name, |user, _| user.steering.triggers.iter().cloned().collect())
    }

    pub fn erase_habits(&mut self, now: Time, name: &Name) -> Result<(), Fault> {
        self.store(now, name, |user, _| user.habits = Default::default())
    }

    /// What its AS knows of the user stays.
    pub fn erase_user(&mut self, now: Time, name: &Name) -> Result<(), Fault> {
        self.store(now, name, |user, _| user.erase())
    }

    pub fn set_preferences(
        &mut self,
        now: Time,
        name: &Name,
        preferences: Preferences,
    ) -> Result<(), Fault> {
        check_length("devices", &preferences.devices)
            .and(check_length("network types", &preferences.network_types))?;
        check_screen(preferences.smallest_screen)?;
        if preferences.utc_offset_minutes.unsigned_abs() > 15 * 60 {
            return Err(Fault::OutOfRange("the offset from UTC is at most 900 minutes"));
        }
        self.store(now, name, |user, _| user.preferences = preferences)
    }

    pub fn set_presence(
        &mut self,
        now: Time,
        name: &Name,
        presence: Presence,
    ) -> Result<(), Fault> {
        check_length("devices", &presence.near)?;
        self.store(now, name, |user, _| user.set_near(presence.near.into_iter().collect()))
    }

    /// Sets all of them, or none.
    pub fn set_devices(
        &mut self,
        now: Time,
        name: &Name,
        devices: Vec<(Name, Features)>,
    ) -> Result<(), Fault> {
        for (_, features) in &devices {
            check_length("codecs", &features.codecs).and(check_length("links", &features.links))?;
            features.screen.map_or(Ok(()), check_screen)?;
            features
                .links
                .iter()
                .filter_map(|link| link.condition)
                .try_for_each(check_condition)?;
        }
        self.store(now, name, |user, scene| user.set_devices(scene, devices))?
    }

    pub fn features(&self, name: &Name, device: &Name) -> Option<&Features> {
        self.users.get(name)?.devices.get(device)
    }

    pub fn remove_device(&mut self, now: Time, name: &Name, device: &Name) -> Result<(), Fault> {
        self.store(now, name, |user, _| user.remove_device(device))?
            .map(drop)
            .ok_or(Fault::Unknown("device"))
    }

    /// A device that subscribes is sent the trigger that waits for it.
    pub fn set_subscribed(
        &mut self,
        now: Time,
        name: &Name,
        device: &Name,
        is_subscribed: bool,
    ) -> Result<(), Fault> {
        self.edit(now, name, |user, _| user.set_subscribed(device, is_subscribed))?
    }

    /// No call is sent to a device whose agent says that it has no phone. That holds until it says
    /// otherwise.
    pub fn set_has_phone(
        &mut self,
        now: Time,
        name: &Name,
        device: &Name,
        has_phone: bool,
    ) -> Result<(), Fault> {
        if self.read(now, name, |user, _| user.has_phone(device)) == has_phone {
            return Ok(());
        }
        self.store(now, name, |user, _| user.set_has_phone(device, has_phone))
    }

    /// With no `id`, the open trigger is meant.
    pub fn answer(
        &mut self,
        now: Time,
        name: &Name,
        id: Option<u64>,
        accepts: bool,
    ) -> Result<Trigger, Fault> {
        self.edit(now, name, |user, scene| user.steering.answer(scene, id, accepts))?
    }

    pub fn report_failure(
        &mut self,
        now: Time,
        name: &Name,
        id: u64,
        reason: &str,
    ) -> Result<(), Fault> {
        self.edit(now, name, |user, scene| user.steering.fail(scene, id, reason))?
    }

    pub fn networks(&self) -> Vec<Network> {
        self.networks
            .iter()
            .map(|(name, condition)| Network { name: name.clone(), condition: *condition })
            .collect()
    }

    /// `None` forgets it.
    pub fn set_network(
        &mut self,
        now: Time,
        network: &Name,
        condition: Option<Condition>,
    ) -> Result<(), Fault> {
        condition.map_or(Ok(()), check_condition)?;
        match condition {
            Some(_)
                if self.networks.len() >= MAX_NETWORKS && !self.networks.contains_key(network) =>
            {
                return Err(Fault::TooMany("networks", MAX_NETWORKS));
            }
            Some(condition) => _ = self.networks.insert(network.clone(), condition),
            None => _ = self.networks.remove(network).ok_or(Fault::Unknown("network"))?,
        }
        self.changed.insert((Kind::Network, network.clone()));
        let affected = self.talking.iter().filter(|name| self.users[*name].is_on(network));
        affected.cloned().collect::<Vec<_>>().iter().for_each(|name| self.evaluate(now, name));
        Ok(())
    }

    /// What is beyond a limit is left out, so that one user cannot stop the news of all.
    pub fn detect(
        &mut self,
        now: Time,
        Detections { source, is_first, news }: Detections,
    ) -> Result<(), Fault> {
        match self.known_sources.contains(&source) {
            false if !is_first => return Err(Fault::UnknownSource),
            false if self.known_sources.len() >= MAX_SOURCES => {
                return Err(Fault::TooMany("sources", MAX_SOURCES));
            }
            _ => _ = self.known_sources.insert(source),
        }
        self.sources.set(source, Some(now + SOURCE_PATIENCE));
        for Detection { user: name, fact } in news {
            let is_passing = matches!(fact, Fact::Quality { .. });
            let change = |user: &mut User, scene: Scene<'_>| user.detect(scene, source, fact);
            let outcome = if is_passing {
                self.edit(now, &name, change)
            } else {
                self.store(now, &name, change)
            };
            if let Err(fault) = outcome.flatten() {
                tracing::debug!(user = %name, "a detection is left out: {fault}");
            }
        }
        Ok(())
    }

    /// Passes on each record that has changed, and `None` for one that has gone.
    pub fn take_changes(&mut self, mut take: impl FnMut(Kind, String, Option<Record>)) {
        for (kind, name) in std::mem::take(&mut self.changed) {
            let record = match kind {
                Kind::Network => self.networks.get(&name).map(Record::of),
                _ => self.users.get(&name).filter(|user| user.has_stored_part()).map(Record::of),
            };
            take(kind, name.to_string(), record);
        }
    }

    /// Stored sessions go unless their AS soon tells of them again.
    pub fn restore(
        &mut self,
        now: Time,
        kind: Kind,
        name: &str,
        record: &Record,
    ) -> Result<(), BadRecord> {
        let name: Name = name.parse().map_err(|_| BadRecord::Checksum)?;
        if kind == Kind::Network {
            self.networks.insert(name, record.read()?);
            return Ok(());
        }
        let user: User = record.read()?;
        user.sources().for_each(|source| self.sources.set(source, Some(now + SOURCE_PATIENCE)));
        self.users.insert(name.clone(), user);
        self.evaluate(now, &name);
        Ok(())
    }
}
