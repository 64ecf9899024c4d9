//! Registering and unregistering on command, as a device does that waits until its user comes near.

use sip_control::{b2bua::B2bua, time::Time};

use super::{MAX_WAITING, Manager, Phase, Purpose};
use crate::{CommandError, Outcome, Output, Ticket};

impl Manager {
    /// Registered, and with nothing under way.
    pub fn is_at_rest(&self) -> bool {
        self.is_registered && self.is_idle() && self.current.is_some()
    }

    pub fn register(&mut self, now: Time, ticket: Ticket) -> Result<(), CommandError> {
        if self.registering.len() >= MAX_WAITING {
            return Err(CommandError::Busy);
        }
        self.registering.push(ticket);
        self.registers = true;
        self.refresh_at = Some(now);
        Ok(())
    }

    /// After a refusal it tries again now, and not when its wait is over.
    pub fn retry_registration(&mut self, now: Time) {
        if !self.is_registered {
            self.refresh_at = self.refresh_at.map(|at| at.min(now));
        }
    }

    pub(super) fn finish_registering(&mut self, outcome: &Result<Outcome, CommandError>) {
        self.outputs
            .extend(self.registering.drain(..).map(|ticket| Output::Done(ticket, outcome.clone())));
    }

    pub fn stand_by(&mut self, now: Time, b2bua: &mut B2bua) {
        if matches!(self.phase, Phase::Registering { .. }) {
            self.phase = Phase::Idle;
        }
        if !matches!(self.phase, Phase::Announcing { .. }) {
            self.stop_exchange(b2bua);
            self.unregister(now, b2bua);
        }
        self.registers = false;
        self.is_registered = false;
        self.refresh_at = None;
        self.keep_alive_at = None;
        self.finish_registering(&Err(CommandError::NotRegistered(
            "the device stands by".to_owned(),
        )));
    }

    pub fn unregister(&mut self, now: Time, b2bua: &mut B2bua) {
        if let Some(link) = self.current.clone().filter(|_| self.is_registered) {
            self.send(now, b2bua, Purpose::Unregister, link.flow(), 0);
        }
    }
}
