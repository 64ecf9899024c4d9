//! What a call's transactions tell it.

use crate::{
    b2bua::types::Side,
    message::{Headers, Method, Request, Response, Status},
    sdp::{SdpBody, SdpError},
    transaction::{ClientId, Inbound, ServerId},
};

/// A message's SDP, or the refusal that it earns.
pub type Body = Result<Option<SdpBody>, Response>;

/// One event of one of a call's transactions.
pub enum Input {
    Request {
        side: Side,
        id: ServerId,
        request: Box<Inbound<Request>>,
    },
    Ack {
        side: Side,
        ack: Box<Inbound<Request>>,
    },
    /// With the CANCEL's Reason headers.
    Cancelled(ServerId, Headers),
    /// Our 2xx has had no ACK.
    Unacknowledged(ServerId),
    Response {
        id: ClientId,
        response: Box<Inbound<Response>>,
    },
    /// Our request will have no response.
    Failed(ClientId, Status),
}

impl Input {
    /// Whether the transaction has sent a 200 or an ACK by itself, so that the peer will not repeat
    /// this.
    pub fn is_confirmed_by_transaction(&self) -> bool {
        match self {
            Self::Cancelled(..) => true,
            Self::Response { response, .. } => {
                response.message.status.is_failure()
                    && response.envelope.cseq.method == Method::Invite
            }
            _ => false,
        }
    }

    /// The SDP that takes part in offer and answer.
    pub fn sdp(&self) -> Result<Option<SdpBody>, SdpError> {
        match self {
            Self::Request { request, .. } | Self::Ack { ack: request, .. }
                if request.message.method.negotiates() =>
            {
                SdpBody::find(&request.message.headers, &request.message.body)
            }
            Self::Response { response, .. }
                if response.envelope.cseq.method.negotiates()
                    && !response.message.status.is_failure() =>
            {
                SdpBody::find(&response.message.headers, &response.message.body)
            }
            _ => Ok(None),
        }
    }
}
