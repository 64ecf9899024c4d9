//! What the cluster's tasks report to the AS.

use redis::RedisError;
use sip_control::{b2bua::CallKey, time::Time, transaction::ServerId};
use tokio::sync::mpsc;

use super::{
    forwarding::{CallRequest, Forwarded},
    membership::{Members, Presence},
    message::Message,
    store::{Calls, Connection, is_retired},
    users::Entry,
};

/// Where one has a `u64`, that is the number of the connection that it is about.
pub enum Report {
    /// `is_new` when Redis did not know us, as after it has lost its data.
    Connected {
        connection: Connection,
        is_new: bool,
    },
    Failed(u64, RedisError),
    Heartbeat {
        asked: Time,
        members: Option<Members>,
    },
    Presence {
        asked: Time,
        presence: Presence,
    },
    Received(Message),
    Written(u64),
    /// These calls are being adopted. If no more follows, they may have become ours or not.
    Adopting(Vec<String>),
    Adopted(Calls),
    AdoptionOver,
    /// The calls that Redis has under our name.
    OwnKeys(Vec<CallKey>),
    Users(Vec<Entry>),
    Synchronized(u64),
    Forwarded(CallRequest, Forwarded),
    /// How many ASs have got a buffering request, including this one.
    BufferingPublished(ServerId, i64),
}

impl Report {
    /// Whether it says that another AS has our calls.
    pub fn is_of_replacement(&self) -> bool {
        matches!(self, Self::Failed(_, error) if is_retired(error))
    }
}

/// Unbounded, but its senders run on the thread of its reader.
#[derive(Clone)]
pub struct Reporter(mpsc::UnboundedSender<Report>);

impl Reporter {
    pub fn channel() -> (Self, mpsc::UnboundedReceiver<Report>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    pub fn send(&self, report: Report) {
        let _ = self.0.send(report);
    }
}
