//! All users. Every change of one is followed by a decision about that user's calls.

use std::collections::{BTreeSet, HashMap, VecDeque};

use trim_core::time::{Time, Timers};

use super::{
    decision::TriggerIds, environment::Environment, fault::Fault, profile::Profile, user::User,
};
use crate::model::{Name, Trigger};

const MAX_USERS: usize = 1_000_000;

/// Whether a change must outlive the process.
#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    Stored,
    Transient,
}

#[derive(Default)]
pub struct Users {
    /// None of them is blank.
    by_name: HashMap<Name, User>,
    /// Those who have a call, and so may get triggers.
    in_calls: BTreeSet<Name>,
    timers: Timers<Name>,
    trigger_ids: TriggerIds,
    undelivered: VecDeque<(Name, Trigger)>,
    unstored: BTreeSet<Name>,
}

impl Users {
    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    pub fn count_in_calls(&self) -> usize {
        self.in_calls.len()
    }

    pub fn get(&self, name: &Name) -> Option<&User> {
        self.by_name.get(name)
    }

    /// Those who have a call, and whose profile is `wanted`.
    pub fn in_calls_where(&self, wanted: impl Fn(&Profile) -> bool) -> Vec<Name> {
        let is_wanted = |name: &&Name| self.get(name).is_some_and(|user| wanted(user.profile()));
        self.in_calls.iter().filter(is_wanted).cloned().collect()
    }

    /// Changes a user, who need not be known yet.
    pub fn change<T>(
        &mut self,
        environment: Environment<'_>,
        name: &Name,
        durability: Durability,
        change: impl FnOnce(&mut User) -> T,
    ) -> Result<T, Fault> {
        if self.by_name.len() >= MAX_USERS && !self.by_name.contains_key(name) {
            return Err(Fault::TooMany("users", MAX_USERS));
        }
        let outcome = change(self.by_name.entry(name.clone()).or_default());
        if durability == Durability::Stored {
            self.unstored.insert(name.clone());
        }
        self.decide(environment, name);
        Ok(outcome)
    }

    pub fn restore(&mut self, environment: Environment<'_>, name: &Name, profile: Profile) {
        self.by_name.insert(name.clone(), User::restored(profile));
        self.decide(environment, name);
    }

    /// Takes whatever step is due for one user's calls.
    pub fn decide(&mut self, environment: Environment<'_>, name: &Name) {
        let Some(user) = self.by_name.get_mut(name) else { return };
        if let Some(trigger) = user.decide(environment, &mut self.trigger_ids) {
            self.undelivered.push_back((name.clone(), trigger));
        }
        self.timers.set(name.clone(), user.next_timeout(environment.now));
        if user.profile().calls().is_empty() {
            self.in_calls.remove(name);
        } else {
            self.in_calls.insert(name.clone());
        }
        if user.is_blank() {
            self.by_name.remove(name);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, environment: Environment<'_>) {
        while let Some(name) = self.timers.pop_due(environment.now) {
            self.decide(environment, &name);
        }
    }

    pub fn poll_trigger(&mut self) -> Option<(Name, Trigger)> {
        self.undelivered.pop_front()
    }

    /// Each user who has changed since the last call, with `None` if nothing is left to store.
    pub fn take_changes(&mut self) -> impl Iterator<Item = (Name, Option<&Profile>)> {
        std::mem::take(&mut self.unstored).into_iter().map(|name| {
            let profile = self.by_name.get(&name).map(User::profile);
            (name, profile.filter(|profile| profile.is_worth_storing()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::examples::{at, call_on, name},
        model::Fact,
    };

    #[test]
    fn a_user_is_kept_and_stored_only_while_something_is_known() {
        let mut users = Users::default();
        let alice = name("alice");
        let call = Fact::Session(Box::new(call_on("pc")));
        for (fact, is_known) in [(call, true), (Fact::Ended(name("call")), false)] {
            let detect = |user: &mut User| user.detect(at(0), 1, fact);
            assert_eq!(users.change(at(0), &alice, Durability::Stored, detect), Ok(Ok(())));
            assert_eq!([users.count(), users.count_in_calls()], [usize::from(is_known); 2]);
            let stored: Vec<_> = users.take_changes().map(|(_, it)| it.is_some()).collect();
            assert_eq!(stored, [is_known]);
        }
        let subscribe = |user: &mut User| user.subscribe(&name("tv"));
        assert_eq!(users.change(at(0), &alice, Durability::Transient, subscribe), Ok(Ok(())));
        assert_eq!([users.count(), users.take_changes().count()], [1, 0]);
    }
}
