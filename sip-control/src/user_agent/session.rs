//! The data of one session.

use serde::{Deserialize, Serialize};

use crate::{
    dialog::Dialog,
    flow::Flow,
    sdp::Sdp,
    transaction::{ClientId, ServerId},
};

pub(super) enum Phase {
    Calling(ClientId),
    Ringing(ServerId),
    Established,
    /// It was hung up, and its BYE must not overtake our 2xx (RFC 3261 section 15).
    Closing,
}

/// A 2xx of ours that waits for its ACK.
#[derive(Clone, Copy)]
pub(super) struct Unacknowledged {
    pub(super) server: ServerId,
    pub(super) seq: u32,
    /// The INVITE had no offer, so the ACK brings the answer.
    pub(super) awaits_answer: bool,
}

/// What the copies of an INVITE that came by different ways have in common (RFC 3261 section
/// 8.2.2.2).
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Invitation {
    pub(super) call_id: String,
    pub(super) from_tag: Option<String>,
    pub(super) seq: u32,
}

pub(super) struct Session {
    pub(super) dialog: Dialog,
    pub(super) flow: Flow,
    pub(super) phase: Phase,
    pub(super) local: Option<Sdp>,
    pub(super) remote: Option<Sdp>,
    /// Our update that has no final response yet.
    pub(super) offered: Option<Sdp>,
    pub(super) unacknowledged: Option<Unacknowledged>,
    pub(super) invitation: Option<Invitation>,
}

impl Session {
    pub(super) fn new(dialog: Dialog, flow: Flow, phase: Phase) -> Self {
        Self {
            dialog,
            flow,
            phase,
            local: None,
            remote: None,
            offered: None,
            unacknowledged: None,
            invitation: None,
        }
    }

    pub(super) fn restore(SavedSession { dialog, flow, local, remote }: SavedSession) -> Self {
        Self { local, remote, ..Self::new(dialog, flow, Phase::Established) }
    }

    /// `None` unless it is established.
    pub(super) fn save(&self) -> Option<SavedSession> {
        matches!(self.phase, Phase::Established).then(|| SavedSession {
            dialog: self.dialog.clone(),
            flow: self.flow.clone(),
            local: self.local.clone(),
            remote: self.remote.clone(),
        })
    }

    pub(super) fn awaits_first_ack(&self) -> bool {
        self.unacknowledged
            .zip(self.invitation.as_ref())
            .is_some_and(|(waiting, first)| waiting.seq == first.seq)
    }
}

/// An established session, as data that another process can go on from.
#[derive(Serialize, Deserialize)]
pub struct SavedSession {
    dialog: Dialog,
    flow: Flow,
    local: Option<Sdp>,
    remote: Option<Sdp>,
}
