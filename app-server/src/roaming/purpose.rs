//! Why a network is asked.

use std::net::SocketAddr;

use sip_control::{mih::Message, mobility::Mac};

/// What to go on with when a network has answered a request.
pub enum Purpose {
    /// Tell the device whether this candidate has room.
    Query,
    /// Send the device there, or else try the next candidate.
    Reserve {
        /// The other candidates, the best one last.
        untried: Vec<Mac>,
        /// Why the earlier ones refused.
        refusals: Vec<String>,
    },
    /// Answer the device's request to transfer its security context.
    Commit { request: Box<Message>, from: SocketAddr },
    /// Nothing: the request renews or releases a reservation, or reports an arrival.
    Inform,
}
