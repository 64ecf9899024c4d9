//! A single radio changes its network. Whoever switches it says when the device departs, and how it
//! arrives.

use std::net::IpAddr;

use sip_control::{b2bua::B2bua, time::Time};

use super::{AWAY_PATIENCE, Manager, Phase};
use crate::{CommandError, Outcome, Output, Ticket};

/// After a context transfer, the registrar hears of it this much later.
const LATE_REGISTRATION: std::time::Duration = std::time::Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Arrival {
    pub interface: String,
    /// With none, whatever address the interface gets.
    pub address: Option<IpAddr>,
    /// The home network expects the calls there, so that they need no offer.
    pub is_prepared: bool,
}

impl Manager {
    /// Holds the uplink, and takes no notice of the links until [`Self::arrive`].
    pub fn depart(&mut self, now: Time, b2bua: &mut B2bua) {
        b2bua.suspend(now);
        self.stop_exchange(b2bua);
        self.fail_waiting(&CommandError::Busy);
        self.origin = Default::default();
        self.phase = Phase::Switching { until: now + AWAY_PATIENCE, arrival: None };
    }

    pub fn arrive(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        ticket: Ticket,
        wanted: Arrival,
    ) -> Result<(), CommandError> {
        self.check_command(Some(&wanted.interface))?;
        if !matches!(self.phase, Phase::Switching { .. }) {
            self.depart(now, b2bua);
        }
        self.waiting.push((ticket, Some(wanted.interface.clone())));
        self.phase = Phase::Switching { until: now + AWAY_PATIENCE, arrival: Some(wanted) };
        Ok(())
    }

    /// The proxy has answered over the current link, and the calls are being told of it.
    pub fn is_moving_calls(&self) -> bool {
        matches!(self.phase, Phase::Updating { until: Some(_), .. })
    }

    pub(super) fn watch_for_arrival(&mut self, now: Time, b2bua: &mut B2bua) {
        let Phase::Switching { until, arrival } = &self.phase else { return };
        let found = arrival.as_ref().and_then(|Arrival { interface, address, is_prepared }| {
            let mut links = self.choice.links.iter().filter(|link| link.name == *interface);
            let is_same_proxy = |link: &&super::Link| {
                self.current.as_ref().is_some_and(|old| old.proxy == link.proxy)
            };
            let link = links.find(|link| {
                address.is_none_or(|own| own == link.access.address)
                    && (!is_prepared || is_same_proxy(link))
            });
            Some((link?.clone(), *is_prepared))
        });
        match found {
            Some((link, true)) => {
                b2bua.resume_at(now, &self.attachment(&link));
                if self.registers && self.current.as_ref().is_some_and(|old| old.sip != link.sip) {
                    self.refresh_at = Some(now + LATE_REGISTRATION);
                    self.handovers += 1;
                }
                self.outputs.extend(
                    self.waiting
                        .drain(..)
                        .map(|(ticket, _)| Output::Done(ticket, Ok(Outcome::Done))),
                );
                self.choice.choose(link.name.clone());
                self.choice.confirm();
                self.origin.settle(&link);
                self.current = Some(link);
                self.phase = Phase::Idle;
            }
            Some((link, false)) => {
                self.choice.choose(link.name);
                self.come_back();
            }
            None if now >= *until => {
                self.fail_waiting(&CommandError::NoNetwork);
                self.come_back();
            }
            None => {}
        }
    }
}
