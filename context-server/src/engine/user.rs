//! One user: what is known, and what has been decided from it.

use trim_core::time::{Time, earliest};

use super::{
    decision::{Backoff, Place, TriggerIds, Triggers, next_step},
    environment::Environment,
    fault::Fault,
    profile::{LinkChange, Profile},
};
use crate::model::{Action, Fact, Features, Name, State, Trigger};

#[derive(Default)]
pub struct User {
    profile: Profile,
    triggers: Triggers,
    backoff: Backoff,
}

impl User {
    pub fn restored(profile: Profile) -> Self {
        Self { profile, ..Self::default() }
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// For the changes that concern neither triggers nor back-off.
    pub fn profile_mut(&mut self) -> &mut Profile {
        &mut self.profile
    }

    pub fn trigger_history(&self) -> Vec<Trigger> {
        self.triggers.history()
    }

    /// Whether forgetting the user would lose nothing.
    pub fn is_blank(&self) -> bool {
        !self.profile.is_worth_storing() && !self.profile.agents().is_any_subscribed()
    }

    pub fn erase(&mut self) {
        self.profile.erase();
        self.triggers = Triggers::default();
        self.backoff = Backoff::default();
    }

    pub fn describe_devices(
        &mut self,
        environment: Environment<'_>,
        devices: Vec<(Name, Features)>,
    ) -> Result<(), Fault> {
        for LinkChange { device, left } in self.profile.describe_devices(environment, devices)? {
            self.backoff.avoid(environment, Place::link(&device, &left));
        }
        Ok(())
    }

    pub fn subscribe(&mut self, device: &Name) -> Result<(), Fault> {
        self.profile.subscribe(device)?;
        self.triggers.repeat_for(device);
        Ok(())
    }

    pub fn detect(
        &mut self,
        environment: Environment<'_>,
        source: u64,
        fact: Fact,
    ) -> Result<(), Fault> {
        if let Some(transfer) = self.profile.detect(environment, source, fact)? {
            let initiator = self.triggers.initiator_of(&transfer.session, &transfer.to);
            self.profile.note_transfer(environment, &transfer, initiator);
            self.backoff.avoid(environment, Place::device(&transfer.from));
        }
        Ok(())
    }

    pub fn answer(
        &mut self,
        environment: Environment<'_>,
        id: Option<u64>,
        accepts: bool,
    ) -> Result<Trigger, Fault> {
        if accepts {
            return self.triggers.accept(environment, id);
        }
        let (trigger, place) = self.triggers.reject(environment, id)?;
        if let Some(place) = place {
            self.backoff.avoid_rejected(environment.now, place);
        }
        Ok(trigger)
    }

    pub fn report_failure(
        &mut self,
        environment: Environment<'_>,
        id: u64,
        reason: &str,
    ) -> Result<(), Fault> {
        if let Some(place) = self.triggers.fail(id, reason)? {
            self.backoff.avoid(environment, place);
        }
        Ok(())
    }

    /// Closes the open trigger if it is over, and makes the next one if that is due. Returns the
    /// trigger to send.
    pub fn decide(
        &mut self,
        environment: Environment<'_>,
        ids: &mut TriggerIds,
    ) -> Option<Trigger> {
        self.close_trigger_if_over(environment);
        let awaits_effect = self.triggers.open().is_some_and(|open| open.state == State::Ordered);
        if !awaits_effect {
            let step = next_step(environment, &self.profile, &self.backoff);
            self.triggers.pursue(environment, step, self.profile.preferences().mode, ids);
        }
        self.triggers.take_delivery()
    }

    /// When to decide again, if nothing changes before.
    pub fn next_timeout(&self, now: Time) -> Option<Time> {
        let backoff = self.backoff.next_end(now).filter(|_| !self.profile.calls().is_empty());
        earliest([self.triggers.next_timeout(now), backoff])
    }

    fn close_trigger_if_over(&mut self, environment: Environment<'_>) {
        let Some(open) = self.triggers.open() else { return };
        if self.has_taken_effect(environment.now, open) {
            self.triggers.complete();
        } else if self.profile.calls().get(&open.session).is_none() {
            self.triggers.lapse();
        } else if environment.now >= self.triggers.order_deadline() {
            // This changes nothing unless the trigger is an order.
            let _ = self.report_failure(environment, open.id, "it had no effect");
        }
    }

    fn has_taken_effect(&self, now: Time, trigger: &Trigger) -> bool {
        let call = self.profile.calls().get(&trigger.session);
        let device_of_call = call.and_then(|call| call.session().device.as_ref());
        match &trigger.action {
            Action::Push { to, .. } => device_of_call == Some(to),
            Action::Pull { .. } => device_of_call == Some(&trigger.device),
            Action::Handover { interface } => {
                self.profile.devices().interface_in_use(&trigger.device) == Some(interface)
            }
            Action::Register => self.profile.is_registered(now, &trigger.device),
        }
    }
}
