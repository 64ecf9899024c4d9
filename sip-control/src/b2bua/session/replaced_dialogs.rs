//! The dialogs that a call's legs have left, until each has had its BYE.

use serde::{Deserialize, Serialize};

use super::awaited_acks::AwaitedAcks;
use crate::{b2bua::types::Side, dialog::Dialog, flow::Flow};

/// A replaced dialog that is owed a BYE.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplacedDialog {
    pub side: Side,
    pub dialog: Dialog,
    pub flow: Flow,
}

/// Oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ReplacedDialogs(Vec<ReplacedDialog>);

impl ReplacedDialogs {
    pub fn add(&mut self, side: Side, dialog: Dialog, flow: Flow) {
        self.0.push(ReplacedDialog { side, dialog, flow });
    }

    /// The next one whose BYE may leave. That waits for the ACK, which shows that the peer has the
    /// new dialog, or for the next replacement.
    pub fn pop_due(&mut self, acks: &AwaitedAcks) -> Option<ReplacedDialog> {
        let is_due = self.0.len() > 1 || !acks.is_due_from(self.0.first()?.side);
        is_due.then(|| self.0.remove(0))
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.0.iter_mut().map(|old| &mut old.flow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::awaited_acks::AwaitedAck,
        testing::{ALICE, flow_to, request, server_id},
    };

    #[test]
    fn only_the_latest_dialog_waits_for_the_ack() {
        let mut acks = AwaitedAcks::default();
        acks.add(AwaitedAck { side: Side::A, server: server_id(1), seq: 2, relayed: None });
        let mut replaced = ReplacedDialogs::default();
        for tag in ["first", "second"] {
            let dialog = Dialog::incoming(&request("INVITE", 1, ALICE, ""), tag);
            replaced.add(Side::A, dialog, flow_to(ALICE));
        }
        assert_eq!(replaced.pop_due(&acks).unwrap().dialog.local.tag(), Some("first"));
        assert!(replaced.pop_due(&acks).is_none());
        assert!(replaced.pop_due(&AwaitedAcks::default()).is_some());
    }
}
