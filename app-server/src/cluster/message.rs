//! What ASs send each other through Redis.

use std::net::IpAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sip_control::{flow::Packet, syntax::Identity, transaction::ServerId};

/// The cluster's time of a change in milliseconds, or more. What the first release writes has 0.
pub type Version = u64;

/// It travels as a [`state_store::Record`], in which the names of variants and fields are fixed.
#[derive(Serialize, Deserialize)]
pub enum Message {
    /// The registrations under a user name have changed.
    User {
        from: String,
        user: String,
        record: Option<Bytes>,
        #[serde(default)]
        version: Version,
    },
    /// A SIP request for one of the receiver's calls.
    #[serde(rename = "Stray")]
    Forwarded(Packet),
    /// A device has asked the sender to buffer its media.
    #[serde(rename = "Hold")]
    Buffer { from: String, id: ServerId, subscriber: Identity, address: IpAddr },
    /// The sender now buffers for the receiver's request with this id.
    #[serde(rename = "Held")]
    Buffering(ServerId),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{PHONE, address, local_user, packet, server_id};

    #[test]
    fn messages_keep_the_names_that_released_servers_read() {
        let buffer = Message::Buffer {
            from: String::new(),
            id: server_id(1),
            subscriber: local_user("alice"),
            address: address(PHONE).ip(),
        };
        for (message, name) in [
            (Message::Forwarded(packet(PHONE, "BYE sip:192.0.2.1", &[])), "Stray"),
            (buffer, "Hold"),
            (Message::Buffering(server_id(1)), "Held"),
        ] {
            assert!(serde_json::to_value(message).unwrap().get(name).is_some(), "{name}");
        }
    }
}
