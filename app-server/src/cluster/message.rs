use std::net::IpAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sip_control::{flow::Packet, syntax::Identity, transaction::ServerId};

use super::users::Version;

/// What ASs tell each other. It travels as a [`state_store::Record`], which has a version.
#[derive(Serialize, Deserialize)]
pub enum Message {
    User {
        from: String,
        user: String,
        record: Option<Bytes>,
        #[serde(default)]
        version: Version,
    },
    /// A request for one of the receiver's calls.
    Stray(Packet),
    Hold {
        from: String,
        id: ServerId,
        subscriber: Identity,
        address: IpAddr,
    },
    Held(ServerId),
}
