//! Finds the description in a message body.

use bytes::Bytes;

use super::{description::Sdp, error::SdpError};
use crate::message::{
    Headers,
    multipart::{self, Part},
};

/// The type of a body that is a session description.
pub const CONTENT_TYPE: &str = "application/sdp";

/// The SDP of a message body, which may be one part of several.
#[derive(Clone, Debug)]
pub struct SdpBody {
    /// The description that was found.
    pub sdp: Sdp,
    body: Bytes,
    /// `None` when the SDP is the whole body.
    part: Option<Part>,
}

impl SdpBody {
    /// Finds and parses the description in a body. It gives `Ok(None)` when there is none.
    pub fn find(headers: &Headers, body: &Bytes) -> Result<Option<Self>, SdpError> {
        let is_whole = headers.has_content_type(CONTENT_TYPE) && !body.is_empty();
        let is_sdp = |part: &Part| part.headers.has_content_type(CONTENT_TYPE);
        let part =
            if is_whole { None } else { multipart::parts(headers, body).into_iter().find(is_sdp) };
        let text = match &part {
            Some(part) => &body[part.content.clone()],
            None if is_whole => body,
            None => return Ok(None),
        };
        // A copy, so that a stored description does not keep its whole message alive.
        let sdp = Sdp::parse(Bytes::copy_from_slice(text))?;
        Ok(Some(Self { sdp, body: body.clone(), part }))
    }

    /// The whole body with `sdp` in place of the old description.
    pub fn replaced(&self, sdp: &[u8]) -> Bytes {
        self.part
            .as_ref()
            .map_or_else(|| Bytes::copy_from_slice(sdp), |part| part.replaced(&self.body, sdp))
    }
}
