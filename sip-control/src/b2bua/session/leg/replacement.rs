//! A leg that goes on in a new dialog (RFC 3891), as when a device changes its proxy.
//!
//! Both ends switch to the new dialog at once, and treat its INVITE as a re-INVITE. They switch
//! back if that fails.

use serde::{Deserialize, Serialize};

use super::peer_route::PeerRoute;
use crate::{
    dialog::{Dialog, DialogId},
    flow::{Flow, Nat, Peer},
    transaction::ServerId,
};

/// A leg as it was before a replacement that is still open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rollback {
    /// The INVITE, if it was the peer's.
    server: Option<ServerId>,
    dialog: Dialog,
    flow: Flow,
    keeps_flow: bool,
    source: Peer,
    nat: Option<Nat>,
    former: Option<Box<DialogId>>,
}

/// The replacement of one leg's dialog: the one that is open, and what the last one has left.
#[derive(Clone, Debug, Default)]
pub struct Replacement {
    open: Option<Box<Rollback>>,
    /// The dialog that the present one replaced. A peer that missed our 200 still names it.
    former: Option<Box<DialogId>>,
}

impl Replacement {
    pub fn restored(open: Option<Rollback>, former: Option<DialogId>) -> Self {
        Self { open: open.map(Box::new), former: former.map(Box::new) }
    }

    pub fn rollback(&self) -> Option<&Rollback> {
        self.open.as_deref()
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Whether the open replacement is the peer's, with this INVITE.
    pub fn was_begun_by(&self, invite: ServerId) -> bool {
        self.open.as_ref().is_some_and(|open| open.server == Some(invite))
    }

    /// The dialog that is being replaced.
    pub fn old_dialog(&self) -> Option<&Dialog> {
        self.open.as_ref().map(|open| &open.dialog)
    }

    pub fn former(&self) -> Option<&DialogId> {
        self.former.as_deref()
    }

    pub fn flow_mut(&mut self) -> Option<&mut Flow> {
        self.open.as_mut().map(|open| &mut open.flow)
    }

    /// The leg has left `dialog`. A further attempt still replaces the last dialog that we know the
    /// peer to have.
    pub fn begin(&mut self, dialog: Dialog, route: &PeerRoute, server: Option<ServerId>) {
        if self.open.is_some() {
            return;
        }
        let former = self.former.replace(Box::new(dialog.id()));
        let PeerRoute { flow, keeps_flow, source, nat } = route.clone();
        self.open =
            Some(Box::new(Rollback { server, dialog, flow, keeps_flow, source, nat, former }));
    }

    /// The peer has said which dialog it replaces.
    pub fn note_named(&mut self, named: DialogId) {
        self.former = Some(Box::new(named));
    }

    /// Makes the new dialog final. Returns the old one, with the flow for its BYE.
    pub fn commit(&mut self) -> Option<(Dialog, Flow)> {
        self.open.take().map(|old| (old.dialog, old.flow))
    }

    /// Returns the dialog and the route that the leg must go back to.
    pub fn roll_back(&mut self) -> Option<(Dialog, PeerRoute)> {
        let Rollback { dialog, flow, keeps_flow, source, nat, former, .. } = *self.open.take()?;
        self.former = former;
        Some((dialog, PeerRoute { flow, keeps_flow, source, nat }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, ELSEWHERE, flow_to, request};

    fn dialog(tag: &str) -> Dialog {
        Dialog::incoming(&request("INVITE", 1, ALICE, ""), tag)
    }

    #[test]
    fn after_two_failed_attempts_the_leg_is_back_in_the_dialog_that_the_peer_has() {
        let mut replacement = Replacement::default();
        replacement.begin(dialog("first"), &PeerRoute::over(flow_to(ALICE)), None);
        replacement.begin(dialog("second"), &PeerRoute::over(flow_to(ELSEWHERE)), None);
        let (back, route) = replacement.roll_back().unwrap();
        assert_eq!(back.id(), dialog("first").id());
        assert_eq!(route.flow, flow_to(ALICE));
        assert_eq!(replacement.former(), None);
    }

    #[test]
    fn a_replaced_dialog_is_still_known_by_its_name() {
        let mut replacement = Replacement::default();
        replacement.begin(dialog("first"), &PeerRoute::over(flow_to(ALICE)), None);
        assert!(replacement.commit().is_some());
        assert!(replacement.roll_back().is_none());
        assert_eq!(replacement.former(), Some(&dialog("first").id()));
    }
}
