//! What RFC 3261 section 8.2 has checked before a request is looked at any closer.

use crate::{
    message::{HeaderName, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Sdp, SdpBody},
};

const ALLOWED_METHODS: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE";
/// The methods of SIP that it knows of, and does not take.
const OTHER_METHODS: [&str; 8] =
    ["INFO", "MESSAGE", "NOTIFY", "PRACK", "PUBLISH", "REFER", "REGISTER", "SUBSCRIBE"];

/// `Err` is the refusal.
pub(super) fn check_request(request: &Request) -> Result<(), Response> {
    let Request { method, headers, .. } = request;
    if !ALLOWED_METHODS.split(", ").any(|allowed| allowed == method.as_str()) {
        let is_known = OTHER_METHODS.contains(&method.as_str());
        let status = if is_known { Status::METHOD_NOT_ALLOWED } else { Status::NOT_IMPLEMENTED };
        return Err(Response::new(status).with(HeaderName::Allow, ALLOWED_METHODS));
    }
    request.check_extensions(HeaderName::Require, &[])?;
    let is_sdp =
        |kind: &str| [CONTENT_TYPE, "application/*", "*/*"].iter().any(|sdp| kind.starts_with(sdp));
    let takes_sdp =
        headers.get(HeaderName::Accept).is_none() || headers.list(HeaderName::Accept).any(is_sdp);
    if *method == Method::Invite && !takes_sdp {
        return Err(Response::refusal(Status::NOT_ACCEPTABLE, "the answer can only be SDP"));
    }
    Ok(())
}

/// The response to OPTIONS.
pub(super) fn capabilities() -> Response {
    Response::new(Status::OK)
        .with(HeaderName::Allow, ALLOWED_METHODS)
        .with(HeaderName::Accept, CONTENT_TYPE)
}

/// The offer that a request may have. `Err` is the refusal of any other body.
pub(super) fn offer_in(request: &Request) -> Result<Option<Sdp>, Response> {
    match SdpBody::find(&request.headers, &request.body) {
        Ok(None) if !request.body.is_empty() => {
            Err(Response::new(Status::UNSUPPORTED_MEDIA_TYPE)
                .with(HeaderName::Accept, CONTENT_TYPE))
        }
        Ok(body) => Ok(body.map(|body| body.sdp)),
        Err(error) => Err(Response::refusal(Status::NOT_ACCEPTABLE_HERE, error)),
    }
}
