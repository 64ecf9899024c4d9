//! What a call waits for: responses to its requests, and ACKs for its responses.

use serde::{Deserialize, Serialize};

use super::{
    Side,
    leg::{Addresses, Description},
    reservation::Stage,
};
use crate::{
    message::{Method, Request},
    time::Time,
    transaction::{ClientId, ServerId},
};

/// A request of ours that has no final response yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Sent {
    pub id: ClientId,
    pub side: Side,
    pub seq: u32,
    pub method: Method,
    /// Kept only where a challenge could be answered.
    pub copy: Option<Request>,
    pub attempts: u8,
    pub cause: Cause,
}

impl Sent {
    /// Whether it is part of an offer and answer between the two ends.
    pub fn negotiates(&self) -> bool {
        match &self.cause {
            Cause::Relay { undo, .. } => undo.is_some() || self.method == Method::Invite,
            cause => matches!(cause, Cause::Refresh | Cause::Renegotiation { .. }),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Cause {
    /// The other leg's request. `undo` restores the session if its offer fails.
    Relay {
        server: ServerId,
        seq: u32,
        starts_call: bool,
        undo: Option<Box<Undo>>,
    },
    Offer {
        addresses: Addresses,
        sent_at: Time,
    },
    /// A handover's INVITE that has its answer, and waits until we confirm our resources.
    Reserving {
        /// Of the last reliable response.
        rseq: u32,
        stage: Stage,
    },
    /// One of the two INVITEs with which a device fetches a call.
    Pull,
    /// An offer that follows from the transfer of the leg `moved`.
    Renegotiation {
        moved: Side,
        addresses: Addresses,
    },
    /// It asks the far side to buffer.
    Pause,
    /// It keeps the far side's session timer going.
    Refresh,
    /// It asks whether a silent peer is still there.
    Ping,
    /// Its outcome no longer matters, but a 2xx to an INVITE still needs its ACK.
    Obsolete {
        starts_call: bool,
    },
    /// A BYE or a PRACK: no response to it changes anything.
    Notice,
}

impl Cause {
    /// Whether the request tells the peer of new addresses.
    pub fn is_own_offer(&self) -> bool {
        matches!(self, Self::Offer { .. } | Self::Reserving { .. })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Undo {
    pub description: Option<Description>,
    pub told: Option<Addresses>,
    /// The same for the other direction, once a provisional response has answered the offer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Box<Undo>>,
}

/// A 2xx of ours that waits for its ACK.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Unacknowledged {
    pub side: Side,
    pub server: ServerId,
    pub seq: u32,
    /// The other leg's INVITE and its CSeq, when the 2xx came from there.
    pub relayed: Option<(ClientId, u32)>,
}
