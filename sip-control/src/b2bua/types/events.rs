//! What a call tells of itself: events as they happen, and a record at its end.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::{debug, field::display, info};

use crate::{
    handover::call_key::CallKey,
    media::{MediaAddress, Side, Traffic},
    time::Timestamp,
};

/// The most handovers that a call remembers.
pub const MAX_HANDOVERS: usize = 32;

/// One move of a leg's media to another address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Handover {
    /// When the new address was taken.
    pub at: Timestamp,
    /// The leg whose device moved.
    pub leg: Side,
    /// Where it received its first media line before.
    pub from: Option<IpAddr>,
    /// Where it receives that line now.
    pub to: Option<IpAddr>,
    /// How long the leg's media was buffered; none for a soft handover.
    pub held_ms: Option<u64>,
}

/// The call detail record of a call that has ended.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CallRecord {
    /// trim's own name for the call.
    pub id: CallKey,
    /// The Call-IDs of leg A and leg B.
    pub call_ids: [String; 2],
    /// The URI in the From header of the first request.
    pub caller: String,
    /// The URI in the To header of the first request.
    pub callee: String,
    /// When the first request arrived.
    pub started: Timestamp,
    /// When the call was answered, if it was.
    pub answered: Option<Timestamp>,
    /// When the call ended.
    pub ended: Timestamp,
    /// Why it ended, in words.
    pub reason: String,
    /// How many handovers the call has had.
    pub handover_count: u32,
    /// The latest handovers, oldest first.
    pub handovers: Vec<Handover>,
    /// The media of leg A and leg B, while a translator was in the path.
    pub traffic: [Traffic; 2],
    /// False when a translator did not give its counters.
    pub traffic_is_complete: bool,
}

/// Something that has happened to a call, with its time.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CallEvent {
    /// When it happened.
    pub time: Timestamp,
    /// trim's own name for the call.
    pub session: CallKey,
    /// The Call-ID of the caller's leg at an AS, and of the network's leg on a device.
    pub call_id: String,
    /// What happened.
    #[serde(flatten)]
    pub happening: Happening,
}

/// The kinds of [`CallEvent`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Happening {
    /// The call has been answered.
    Established {
        /// The URI in the From header of the first request.
        caller: String,
        /// The URI in the To header of the first request.
        callee: String,
    },
    /// A device has moved its media to another address.
    Handover(Handover),
    /// The translator has begun to buffer media. This is not SIP's hold.
    Held {
        /// The leg for which the media is bound.
        leg: Side,
    },
    /// The translator has stopped buffering, and sends what it has.
    Released {
        /// The leg for which the media is bound.
        leg: Side,
    },
    /// The AS's translator has left the media path.
    Optimized,
    /// The AS's translator is back in the media path.
    Anchored,
    /// The operator has sent a leg's media elsewhere.
    Moved {
        /// The leg whose media goes elsewhere.
        leg: Side,
        /// Where it goes.
        to: MediaAddress,
    },
    /// A media line has a new binding.
    Reanchored {
        /// The control address of the translator that has it.
        translator: Option<SocketAddr>,
    },
    /// Another of the user's devices has taken a leg.
    Transferred {
        /// The leg that it has taken.
        leg: Side,
        /// The device's contact.
        to: String,
    },
    /// A move to another device has failed, and the call stays where it was.
    TransferFailed {
        /// The leg that was to move.
        leg: Side,
        /// The SIP response that ended the attempt.
        reason: String,
    },
    /// The call has ended, and its counters are final.
    Ended {
        /// Its call detail record.
        record: Box<CallRecord>,
    },
}

impl CallEvent {
    /// Writes it to the log: what every call has at the debug level, and the rest as info.
    pub fn log(&self) {
        let call_id = self.call_id.as_str();
        let session = display(self.session);
        match &self.happening {
            Happening::Established { caller, callee } => {
                debug!(call_id, session, caller, callee, "call established")
            }
            Happening::Ended { record } => {
                debug!(call_id, session, reason = record.reason, "call ended")
            }
            Happening::Handover(Handover { leg, from, to, held_ms, .. }) => {
                let from = from.map(display);
                let to = to.map(display);
                info!(call_id, session, %leg, from, to, held_ms, "handover");
            }
            Happening::Held { leg } => info!(call_id, session, %leg, "media held"),
            Happening::Released { leg } => info!(call_id, session, %leg, "media released"),
            Happening::Transferred { leg, to } => {
                info!(call_id, session, %leg, to, "moved to another device")
            }
            Happening::TransferFailed { leg, reason } => {
                info!(call_id, session, %leg, reason, "transfer failed")
            }
            Happening::Optimized => info!(call_id, session, "route optimized"),
            Happening::Anchored => info!(call_id, session, "anchored again"),
            Happening::Moved { leg, to } => {
                let to = SocketAddr::new(to.address, to.port);
                info!(call_id, session, %leg, %to, "moved by the operator");
            }
            Happening::Reanchored { translator } => {
                info!(
                    call_id,
                    session,
                    translator = translator.map(display),
                    "given a new binding"
                );
            }
        }
    }
}
