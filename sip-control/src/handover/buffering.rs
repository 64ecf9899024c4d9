//! The MESSAGE with which a device asks its home network to buffer its media.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::message::{HeaderName, Request, Response, Status};

/// The user part of the service's identity.
pub const SERVICE_USER: &str = "trim";
/// The type of the request's body.
pub const CONTENT_TYPE: &str = "application/vnd.trim.handover+json";
/// RFC 3428's limit for a MESSAGE.
pub const MAX_BODY_LEN: usize = 1300;

/// What a buffering request announces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Event {
    /// The device is about to leave its address.
    Handover,
}

/// The body of a buffering request. Unknown fields are ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    /// What is about to happen.
    pub event: Event,
    /// The address being left.
    pub address: IpAddr,
    /// The CSeq of the device's latest REGISTER. A later one from `address` shows that this request
    /// is stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub register_cseq: Option<u32>,
}

impl Announcement {
    /// Reads the body of a MESSAGE.
    ///
    /// # Errors
    ///
    /// The response that the request earns.
    pub fn of(request: &Request) -> Result<Self, Response> {
        if !request.headers.has_content_type(CONTENT_TYPE) {
            return Err(Response::new(Status::UNSUPPORTED_MEDIA_TYPE)
                .with(HeaderName::Accept, CONTENT_TYPE));
        }
        if request.body.len() > MAX_BODY_LEN {
            return Err(Response::refusal(
                Status::MESSAGE_TOO_LARGE,
                format_args!("the body exceeds {MAX_BODY_LEN} bytes"),
            ));
        }
        serde_json::from_slice(&request.body)
            .map_err(|error| Response::refusal(Status::BAD_REQUEST, error))
    }

    /// Makes this the body of `request`.
    pub fn attach_to(&self, request: Request) -> Request {
        request
            .with_body(CONTENT_TYPE, serde_json::to_vec(self).expect("its keys are strings").into())
    }
}
