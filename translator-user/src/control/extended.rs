//! The requests that not every translator knows. A client asks for `features` to learn which.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use trim_core::media::{BindingId, LegSignalling, LegSpec, Protocol};

use super::{ErrorCode, Refusal, Reply, Request, message::decode};

/// The `op` of each extended request, which is also the name of its feature.
pub(crate) const FEATURES: [&str; 3] = ["features", "negotiate", "encrypted"];
/// Most bindings in one reply to `encrypted`.
pub const MAX_ENCRYPTED: usize = 10_000;

/// Any request of the control protocol. New ones are added here.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum ExtendedRequest {
    /// Asks which of these requests the translator knows.
    Features {},
    /// An update of both legs, with what signalling knows of their peers.
    /// A [`Handle`](super::Handle) sends a plain update to a translator that lacks it.
    Negotiate {
        /// The binding to change.
        binding: BindingId,
        /// What it carries from now on.
        protocol: Protocol,
        /// Leg A and leg B.
        legs: Box<[LegSpec; 2]>,
        /// For leg A and leg B.
        signalling: [LegSignalling; 2],
    },
    /// Asks for the bindings that are said to carry RTP in the clear, and whose ends have turned to
    /// ZRTP.
    Encrypted {},
    /// One that every translator knows.
    #[serde(untagged, skip_deserializing)]
    Basic(Box<Request>),
}

/// Any reply of the control protocol.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ExtendedReply {
    /// The `op` of each extended request that the translator knows.
    Features(Vec<String>),
    /// Up to [`MAX_ENCRYPTED`] bindings.
    Encrypted(Vec<BindingId>),
    /// One that every translator can give. `negotiate` gets that of an update.
    #[serde(untagged)]
    Basic(Reply),
}

impl From<Request> for ExtendedRequest {
    fn from(request: Request) -> Self {
        Self::Basic(Box::new(request))
    }
}

impl ExtendedRequest {
    /// Returns the sender's `id` even when the rest is wrong.
    pub(super) fn decode(line: &str) -> (Option<Value>, Result<Self, Refusal>) {
        let (id, fields) = decode::<Value>(line);
        let read = |fields: Value| {
            if fields["op"].as_str().is_some_and(|op| FEATURES.contains(&op)) {
                serde_json::from_value(fields)
            } else {
                serde_json::from_value::<Request>(fields).map(Self::from)
            }
        };
        (
            id,
            fields.and_then(|fields| {
                read(fields).map_err(|error| ErrorCode::BadRequest.because(error))
            }),
        )
    }

    pub(super) fn basic(&self) -> Option<&Request> {
        if let Self::Basic(request) = self { Some(request) } else { None }
    }

    /// What to send in its place to a translator that has only these features.
    pub(super) fn substitute(&self, features: &[String]) -> Option<Request> {
        let Self::Negotiate { binding, protocol, legs, .. } = self else { return None };
        if features.iter().any(|feature| feature == "negotiate") {
            return None;
        }
        let [a, b] = legs.clone().map(Some);
        Some(Request::Update { binding: *binding, protocol: Some(*protocol), a, b })
    }
}

impl ExtendedReply {
    /// For a request that has a basic reply.
    pub(crate) fn into_basic(self) -> Result<Reply, Refusal> {
        match self {
            Self::Basic(reply) => Ok(reply),
            _ => Err(ErrorCode::Other.because("the translator's reply does not fit the request")),
        }
    }
}
