//! A handover that fails: the calls go back to the link that they came from, and the command says
//! why.

use sip_control::{
    b2bua::B2bua,
    media::Access,
    message::{Response, Status},
    time::Time,
};

use super::{AWAY_PATIENCE, Link, Manager, Phase};
use crate::{CommandError, Output};

/// Where the calls were before the handover that is under way.
#[derive(Default)]
pub struct Origin {
    link: Option<Link>,
    /// The interface that the radio command has taken down.
    switched_off: Option<String>,
    is_returning: bool,
}

impl Origin {
    /// The calls have settled on `link`. Returns whether that is only the way back after a failure.
    pub fn settle(&mut self, link: &Link) -> bool {
        let is_back = self.is_returning && self.link.as_ref() == Some(link);
        *self = Self { link: Some(link.clone()), ..Self::default() };
        is_back
    }

    pub fn note_failure(&mut self) {
        self.is_returning = true;
    }

    pub fn note_switch(&mut self, from: &Link) {
        self.switched_off = Some(from.name.clone());
    }
}

impl Manager {
    /// The link that the calls came from, if it is still there and is not `tried`.
    fn way_back(&self, tried: &Link) -> Option<&Link> {
        self.origin
            .link
            .as_ref()
            .filter(|origin| *origin != tried && self.choice.links.contains(origin))
    }

    /// Tells the calls where they can stay.
    pub(super) fn show_usable_links(&self, b2bua: &mut B2bua) {
        // A radio that has changed its access point may still show the last network's address.
        let is_left = |link: &&Link| {
            let is_moved =
                |current: &Link| current.name == link.name && current.access != link.access;
            self.origin.link.is_none() && self.current.as_ref().is_some_and(is_moved)
        };
        let usable: Vec<Access> = self
            .choice
            .links
            .iter()
            .filter(|link| !is_left(link))
            .map(|link| link.access)
            .collect();
        b2bua.note_usable(&usable);
    }

    /// Passes a link over for a while. Commands fail unless its interface has another proxy to try.
    pub(super) fn give_up(&mut self, now: Time, link: &Link, error: &CommandError) {
        tracing::warn!("{error}");
        if !self.choice.rest(now, link) {
            self.fail_waiting(error);
        }
        self.origin.note_failure();
        // The registrar may have heard the attempt that we gave up, so it must hear from us again.
        self.rejoin_at = Some(now);
    }

    /// Takes the refusal of a REGISTER. Returns whether the link is given up for it.
    pub(super) fn leaves_after_refusal(&mut self, now: Time, response: &Response) -> bool {
        let link = match &self.phase {
            Phase::Registering { link, .. } => Some(link),
            _ => self.current.as_ref(),
        };
        let Some(link) = link.cloned() else { return false };
        let can_stay = self.way_back(&link).is_some_and(|origin| !self.choice.is_resting(origin));
        // RFC 3263 section 4.3.
        let has_next_proxy = response.status == Status::SERVICE_UNAVAILABLE
            && self.choice.alternatives(&link).any(|other| other.name == link.name);
        if !can_stay && !has_next_proxy {
            return false;
        }
        let cause = format!("the registration was refused: {}", response.describe());
        self.give_up(now, &link, &CommandError::Refused { interface: link.name.clone(), cause });
        if matches!(self.phase, Phase::Registering { .. }) {
            self.phase = Phase::Idle;
        }
        true
    }

    /// A call could not be moved to `link`. With nowhere else to go, it goes on asking for a while,
    /// and then ends.
    pub(super) fn note_failed_move(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        link: &Link,
        error: &CommandError,
    ) {
        self.may_have_left_calls = true;
        let switched_off =
            self.origin.switched_off.take().filter(|name| !self.choice.can_use(name));
        let is_at_origin = self.origin.link.as_ref() == Some(link);
        if self.way_back(link).is_some()
            || !is_at_origin && self.choice.alternatives(link).next().is_some()
        {
            return self.give_up(now, link, error);
        }
        tracing::warn!("{error}");
        self.fail_waiting(error);
        self.origin.note_failure();
        if let Some(old) = switched_off {
            b2bua.suspend(now);
            self.outputs
                .push_back(Output::SwitchRadio { from: link.name.clone(), to: old.clone() });
            self.phase =
                Phase::Away { until: now + AWAY_PATIENCE, radio_busy: true, target: Some(old) };
        }
    }
}
