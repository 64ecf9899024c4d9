//! All context, and the triggers that follow from it.

mod decision;
mod environment;
#[cfg(test)]
mod examples;
mod fault;
mod networks;
mod profile;
mod sources;
mod user;
mod users;
mod validation;

use environment::Environment;
pub use environment::Pace;
pub use fault::Fault;
use networks::Networks;
use profile::Profile;
use sources::Sources;
use state_store::{BadRecord, Kind, Record};
use trim_core::time::{Time, WallClock, earliest};
use user::User;
use users::{
    Durability::{self, Stored, Transient},
    Users,
};
pub(crate) use validation::check_length;
use validation::{check_features, check_preferences};

use crate::model::{
    Condition, Detection, Detections, Fact, Features, Habit, Name, Network, Preferences, Presence,
    Trigger, UserContext, Verdict,
};

/// Keeps the context of all users, and decides when their calls should move. It does no I/O.
///
/// A `name` is that of a user, who need not be known yet. After each change, call
/// [`Self::poll_trigger`] until it gives nothing, and [`Self::take_changes`].
#[derive(Default)]
pub struct Engine {
    wall_clock: WallClock,
    pace: Pace,
    users: Users,
    networks: Networks,
    sources: Sources,
}

impl Engine {
    /// The kinds of its stored records, in the order in which to restore them.
    pub const KINDS: [Kind; 2] = [Kind::Network, Kind::Context];

    /// An engine that knows nothing yet.
    pub fn new(pace: Pace) -> Self {
        Self { pace, ..Self::default() }
    }

    /// Changes the pace, for the waits that begin from now on.
    pub fn set_pace(&mut self, pace: Pace) {
        self.pace = pace;
    }

    /// Sets the clock for habits, the times of triggers and the expiry of registrations. Until
    /// then, each `now` is taken to be the time of day.
    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.wall_clock = wall_clock;
    }

    /// How many users anything is known of.
    pub fn user_count(&self) -> usize {
        self.users.count()
    }

    /// How many users have a call.
    pub fn talking_count(&self) -> usize {
        self.users.count_in_calls()
    }

    /// The next trigger to send, with its user. It is for the device that it names.
    pub fn poll_trigger(&mut self) -> Option<(Name, Trigger)> {
        self.users.poll_trigger()
    }

    /// When to call [`Self::handle_timeout`].
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.users.poll_timeout(), self.sources.poll_timeout()])
    }

    /// Drops the calls of ASs that have stopped reporting, and makes the triggers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(source) = self.sources.pop_expired(now) {
            let has_call = |user: &Profile| user.calls().iter().any(|call| call.source() == source);
            for name in self.users.in_calls_where(has_call) {
                let _ = self.change_profile(now, &name, |profile| profile.end_calls_of(source));
            }
        }
        let (users, environment) = self.users_at(now);
        users.handle_timeout(environment);
    }

    /// All that is known of a user.
    pub fn context(&self, now: Time, name: &Name) -> UserContext {
        self.read(name, |user| user.profile().context(self.environment(now), name))
    }

    /// Where the user's calls could go, the best targets first. With `device`, what that one could
    /// pull.
    pub fn verdicts(&self, now: Time, name: &Name, device: Option<&Name>) -> Vec<Verdict> {
        self.read(name, |user| decision::verdicts(self.environment(now), user.profile(), device))
    }

    /// Where the user has moved calls to, by peer and time of day.
    pub fn habits(&self, _now: Time, name: &Name) -> Vec<Habit> {
        self.read(name, |user| user.profile().habits())
    }

    /// The user's latest triggers, newest first.
    pub fn triggers(&self, _now: Time, name: &Name) -> Vec<Trigger> {
        self.read(name, User::trigger_history)
    }

    /// The features of one device, if it has been described.
    pub fn features(&self, name: &Name, device: &Name) -> Option<&Features> {
        self.users.get(name)?.profile().devices().features(device)
    }

    /// Forgets what has been learnt from the user's moves.
    pub fn erase_habits(&mut self, now: Time, name: &Name) -> Result<(), Fault> {
        self.change_profile(now, name, Profile::erase_habits)
    }

    /// Forgets a user, but for the calls and registrations that an AS has reported.
    pub fn erase_user(&mut self, now: Time, name: &Name) -> Result<(), Fault> {
        self.change(now, name, Stored, |user, _| user.erase())
    }

    /// Replaces all of the user's preferences.
    pub fn set_preferences(
        &mut self,
        now: Time,
        name: &Name,
        preferences: Preferences,
    ) -> Result<(), Fault> {
        check_preferences(&preferences)?;
        self.change_profile(now, name, |profile| profile.set_preferences(preferences))
    }

    /// Says which devices the user is at.
    pub fn set_presence(
        &mut self,
        now: Time,
        name: &Name,
        presence: Presence,
    ) -> Result<(), Fault> {
        check_length("devices", &presence.near)?;
        let near = presence.near.into_iter().collect();
        self.change_profile(now, name, |profile| profile.set_near(near))
    }

    /// Describes some of the user's devices: all of those given, or none if one is refused.
    pub fn set_devices(
        &mut self,
        now: Time,
        name: &Name,
        devices: Vec<(Name, Features)>,
    ) -> Result<(), Fault> {
        devices.iter().try_for_each(|(_, features)| check_features(features))?;
        self.change(now, name, Stored, |user, environment| {
            user.describe_devices(environment, devices)
        })?
    }

    /// Forgets the description of a device.
    pub fn remove_device(&mut self, now: Time, name: &Name, device: &Name) -> Result<(), Fault> {
        self.change_profile(now, name, |profile| profile.remove_device(device))?
    }

    /// Says whether a device takes triggers. One that subscribes is sent the trigger that waits for
    /// it.
    pub fn set_subscribed(
        &mut self,
        now: Time,
        name: &Name,
        device: &Name,
        is_subscribed: bool,
    ) -> Result<(), Fault> {
        if is_subscribed {
            self.change(now, name, Transient, |user, _| user.subscribe(device))?
        } else {
            self.change(now, name, Transient, |user, _| user.profile_mut().unsubscribe(device))
        }
    }

    /// Says whether a call to a device would ring. None is sent there while it would not.
    pub fn set_has_phone(
        &mut self,
        now: Time,
        name: &Name,
        device: &Name,
        has_phone: bool,
    ) -> Result<(), Fault> {
        if self.read(name, |user| user.profile().agents().has_phone(device)) == has_phone {
            return Ok(());
        }
        self.change_profile(now, name, |profile| profile.set_has_phone(device, has_phone))
    }

    /// Accepts or rejects a trigger for the user. With no `id`, the open trigger is meant.
    pub fn answer(
        &mut self,
        now: Time,
        name: &Name,
        id: Option<u64>,
        accepts: bool,
    ) -> Result<Trigger, Fault> {
        self.change(now, name, Transient, |user, environment| {
            user.answer(environment, id, accepts)
        })?
    }

    /// Says that a device could not carry out an order.
    pub fn report_failure(
        &mut self,
        now: Time,
        name: &Name,
        id: u64,
        reason: &str,
    ) -> Result<(), Fault> {
        self.change(now, name, Transient, |user, environment| {
            user.report_failure(environment, id, reason)
        })?
    }

    /// All networks whose condition is known, in the order of their names.
    pub fn networks(&self) -> Vec<Network> {
        self.networks.list()
    }

    /// Sets the condition of a network, or forgets the network if there is none.
    pub fn set_network(
        &mut self,
        now: Time,
        network: &Name,
        condition: Option<Condition>,
    ) -> Result<(), Fault> {
        match condition {
            Some(condition) => self.networks.set(network, condition)?,
            None => self.networks.remove(network)?,
        }
        let (users, environment) = self.users_at(now);
        for name in users.in_calls_where(|user| user.devices().has_link_to(network)) {
            users.decide(environment, &name);
        }
        Ok(())
    }

    /// Takes the report of an AS. A detection that is beyond a limit is left out, so that one user
    /// cannot stop the news of all.
    pub fn detect(&mut self, now: Time, report: Detections) -> Result<(), Fault> {
        let Detections { source, is_first, news } = report;
        self.sources.note_report(now, source, is_first)?;
        for Detection { user: name, fact } in news {
            let durability = if matches!(fact, Fact::Quality { .. }) { Transient } else { Stored };
            let outcome = self.change(now, &name, durability, |user, environment| {
                user.detect(environment, source, fact)
            });
            if let Err(fault) = outcome.flatten() {
                tracing::debug!(user = %name, "a detection is left out: {fault}");
            }
        }
        Ok(())
    }

    /// Passes on each record that has changed, and `None` for one that has gone.
    pub fn take_changes(&mut self, mut take: impl FnMut(Kind, String, Option<Record>)) {
        for (name, profile) in self.users.take_changes() {
            take(Kind::Context, name.to_string(), profile.map(Record::of));
        }
        for (name, condition) in self.networks.take_changes() {
            take(Kind::Network, name.to_string(), condition.map(Record::of));
        }
    }

    /// Takes back a stored record. Its calls are dropped unless their AS soon reports them again.
    pub fn restore(
        &mut self,
        now: Time,
        kind: Kind,
        name: &str,
        record: &Record,
    ) -> Result<(), BadRecord> {
        let name: Name = name.parse().map_err(|_| BadRecord::Checksum)?;
        if kind == Kind::Network {
            self.networks.restore(name, record.read()?);
            return Ok(());
        }
        let profile: Profile = record.read()?;
        for call in profile.calls().iter() {
            self.sources.await_report(now, call.source());
        }
        let (users, environment) = self.users_at(now);
        users.restore(environment, &name, profile);
        Ok(())
    }

    fn environment(&self, now: Time) -> Environment<'_> {
        Environment { now, wall_clock: self.wall_clock, pace: self.pace, networks: &self.networks }
    }

    fn users_at(&mut self, now: Time) -> (&mut Users, Environment<'_>) {
        let Self { wall_clock, pace, users, networks, .. } = self;
        (users, Environment { now, wall_clock: *wall_clock, pace: *pace, networks })
    }

    /// A user who is not known reads as a blank one.
    fn read<T>(&self, name: &Name, read: impl FnOnce(&User) -> T) -> T {
        read(self.users.get(name).unwrap_or(&User::default()))
    }

    fn change<T>(
        &mut self,
        now: Time,
        name: &Name,
        durability: Durability,
        change: impl FnOnce(&mut User, Environment<'_>) -> T,
    ) -> Result<T, Fault> {
        let (users, environment) = self.users_at(now);
        users.change(environment, name, durability, |user| change(user, environment))
    }

    fn change_profile<T>(
        &mut self,
        now: Time,
        name: &Name,
        change: impl FnOnce(&mut Profile) -> T,
    ) -> Result<T, Fault> {
        self.change(now, name, Stored, |user, _| change(user.profile_mut()))
    }
}
