//! What transactions give their user.

use std::collections::VecDeque;

use super::id::{ClientId, ServerId};
use crate::{
    flow::{Inbound, Packet},
    message::{Request, Response, Status},
};

/// The messages to send, in order.
pub(super) type Outbox = VecDeque<Packet>;

/// What the transaction user must act on. `O` says who started a transaction.
#[derive(Debug)]
pub enum Event<O> {
    /// A new request has come, and must be answered.
    Request(ServerId, Inbound<Request>),
    /// The ACK for a 2xx.
    Ack(Inbound<Request>),
    /// A CANCEL matched this unanswered INVITE. The CANCEL itself has been answered.
    Cancelled(ServerId, Option<O>),
    /// A 2xx was never confirmed.
    Unacknowledged(ServerId, Option<O>),
    /// A response to a request of this owner has come. Retransmissions are left out.
    Response(ClientId, O, Inbound<Response>),
    /// No final response will come: 408 for silence, 503 for a transport error, 513 for too long a
    /// datagram.
    Failed(ClientId, O, Status),
}
