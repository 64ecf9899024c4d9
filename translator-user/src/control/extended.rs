//! The requests that not every translator knows, and how a client finds out which it does.
//!
//! [`Request`] and [`Reply`] are closed, so the protocol grows here. A translator refuses a field
//! that it does not know, so a request never gains one: it gets a successor instead. A new request
//! needs a variant of [`ExtendedRequest`] and one of [`Feature`] with the same name, and an arm in
//! `ExtendedRequest::fallback` if an older request can do its work.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use trim_core::media::{BindingId, LegSignalling, LegSpec, Protocol};

use super::{
    message::{ErrorCode, Refusal, Reply, Request, decode},
    owner::BindingOwner,
};

/// The most bindings in one reply to `encrypted`.
pub const MAX_ENCRYPTED: usize = 10_000;

/// An [`ExtendedRequest`] that a translator may know. On the wire it is that request's `op`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Feature {
    /// It knows [`ExtendedRequest::Features`].
    Features,
    /// It knows [`ExtendedRequest::Negotiate`].
    Negotiate,
    /// It knows [`ExtendedRequest::Encrypted`].
    Encrypted,
    /// It knows [`ExtendedRequest::CreateOwned`].
    CreateOwned,
    /// It knows [`ExtendedRequest::ListOwned`].
    ListOwned,
    /// It knows a request that a later release has added.
    #[serde(other)]
    Unknown,
}

impl Feature {
    /// The features of this release's translator.
    pub(crate) const SUPPORTED: [Self; 5] =
        [Self::Features, Self::Negotiate, Self::Encrypted, Self::CreateOwned, Self::ListOwned];
}

/// Any request of the control protocol.
///
/// Where a translator lacks one, a [`Handle`](super::Handle) sends the older request that is named
/// below. If there is none, the translator refuses with [`ErrorCode::BadRequest`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum ExtendedRequest {
    /// Asks which of these requests the translator knows.
    Features {},
    /// Updates both legs, and says what signalling knows of their peers. It falls back to
    /// [`Request::Update`].
    Negotiate {
        /// The binding to change.
        binding: BindingId,
        /// What it carries from now on.
        protocol: Protocol,
        /// Leg A and leg B.
        legs: Box<[LegSpec; 2]>,
        /// What signalling knows of the peers on leg A and leg B.
        signalling: [LegSignalling; 2],
    },
    /// Asks for the bindings that are said to carry RTP in the clear, and whose ends have turned to
    /// ZRTP.
    Encrypted {},
    /// Makes a binding that belongs to `owner`. For [`BindingOwner::CALLS`] it falls back to
    /// [`Request::Create`].
    CreateOwned {
        /// The service that will look after the binding.
        owner: BindingOwner,
        /// What it carries.
        protocol: Protocol,
        /// A text for logs and listings.
        #[serde(default)]
        label: String,
        /// Leg A and leg B.
        #[serde(default)]
        legs: Box<[LegSpec; 2]>,
        /// How long it stays without a renewal or a packet. With none, it stays until it is
        /// deleted.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        lease_ms: Option<u32>,
    },
    /// Asks for a page of the bindings that belong to `owner`. For [`BindingOwner::CALLS`] it falls
    /// back to [`Request::List`].
    ListOwned {
        /// The service whose bindings are wanted.
        owner: BindingOwner,
        /// The last binding of the previous page.
        after: Option<BindingId>,
    },
    /// A request that every translator knows.
    #[serde(untagged, skip_deserializing)]
    Basic(Box<Request>),
}

/// Any reply of the control protocol.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ExtendedReply {
    /// The extended requests that the translator knows.
    Features(Vec<Feature>),
    /// Up to [`MAX_ENCRYPTED`] bindings that carry ZRTP.
    Encrypted(Vec<BindingId>),
    /// A reply that every translator can give. A request with a fallback gets that one's reply.
    #[serde(untagged)]
    Basic(Reply),
}

impl From<Request> for ExtendedRequest {
    fn from(request: Request) -> Self {
        Self::Basic(Box::new(request))
    }
}

impl ExtendedRequest {
    /// What a translator must have to carry the request out. A basic request needs nothing.
    pub fn feature(&self) -> Option<Feature> {
        match self {
            Self::Features {} => Some(Feature::Features),
            Self::Negotiate { .. } => Some(Feature::Negotiate),
            Self::Encrypted {} => Some(Feature::Encrypted),
            Self::CreateOwned { .. } => Some(Feature::CreateOwned),
            Self::ListOwned { .. } => Some(Feature::ListOwned),
            Self::Basic(_) => None,
        }
    }

    /// Returns the sender's `id` even when the rest is wrong.
    pub(super) fn decode(line: &str) -> (Option<Value>, Result<Self, Refusal>) {
        let (id, fields) = decode::<Value>(line);
        (id, fields.and_then(Self::from_fields))
    }

    fn from_fields(fields: Value) -> Result<Self, Refusal> {
        let request = match Feature::deserialize(&fields["op"]) {
            Ok(Feature::Unknown) | Err(_) => Request::deserialize(fields).map(Self::from),
            Ok(_) => serde_json::from_value(fields),
        };
        request.map_err(|error| ErrorCode::BadRequest.because(error))
    }

    pub(super) fn basic(&self) -> Option<&Request> {
        if let Self::Basic(request) = self { Some(request) } else { None }
    }

    /// Whether it changes nothing, and its reply may be long.
    pub(super) fn is_listing(&self) -> bool {
        matches!(self, Self::Encrypted {} | Self::ListOwned { .. })
            || matches!(self.basic(), Some(Request::List { .. } | Request::Receptions { .. }))
    }

    /// What to send in its place to a translator that has only these features.
    pub(super) fn fallback(&self, features: &[Feature]) -> Option<Request> {
        if features.contains(&self.feature()?) {
            return None;
        }
        match self.clone() {
            Self::Negotiate { binding, protocol, legs, .. } => {
                let [a, b] = legs.map(Some);
                Some(Request::Update { binding, protocol: Some(protocol), a, b })
            }
            Self::CreateOwned { owner, protocol, label, legs, lease_ms } if owner.is_calls() => {
                let [a, b] = *legs;
                Some(Request::Create { protocol, label, a, b, lease_ms })
            }
            Self::ListOwned { owner, after } if owner.is_calls() => Some(Request::List { after }),
            _ => None,
        }
    }
}

impl ExtendedReply {
    /// For a request that has a basic reply.
    pub(crate) fn into_basic(self) -> Result<Reply, Refusal> {
        match self {
            Self::Basic(reply) => Ok(reply),
            _ => Err(Refusal::unfitting_reply()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::control::message::encode;

    fn one_of_each(owner: &BindingOwner) -> [ExtendedRequest; Feature::SUPPORTED.len()] {
        let protocol = Protocol::Udp;
        [
            ExtendedRequest::Features {},
            ExtendedRequest::Negotiate {
                binding: BindingId(1),
                protocol,
                legs: Box::default(),
                signalling: Default::default(),
            },
            ExtendedRequest::Encrypted {},
            ExtendedRequest::CreateOwned {
                owner: owner.clone(),
                protocol,
                label: "label".to_owned(),
                legs: Box::default(),
                lease_ms: Some(5),
            },
            ExtendedRequest::ListOwned { owner: owner.clone(), after: None },
        ]
    }

    #[test]
    fn each_feature_is_the_op_of_a_request_that_survives_the_wire() {
        let requests = one_of_each(&BindingOwner::CALLS);
        for (request, feature) in requests.into_iter().zip(Feature::SUPPORTED) {
            assert_eq!(request.feature(), Some(feature));
            assert_eq!(json!(request)["op"], json!(feature));
            let line = String::from_utf8(encode(None, &request)).unwrap();
            assert_eq!(ExtendedRequest::decode(&line).1, Ok(request));
        }
    }

    #[test]
    fn the_features_of_a_later_release_can_be_read() {
        let reply = decode(r#"{"v":1,"features":["negotiate","teleport"]}"#).1;
        assert_eq!(reply, Ok(ExtendedReply::Features(vec![Feature::Negotiate, Feature::Unknown])));
    }

    #[test]
    fn a_request_falls_back_only_if_it_must_and_no_owner_is_lost() {
        let ops = |owner: &BindingOwner, features: &[Feature]| {
            let op = |request: ExtendedRequest| json!(request.fallback(features))["op"].take();
            json!(one_of_each(owner).map(op))
        };
        let calls = BindingOwner::CALLS;
        let tunnels = "tunnels".parse().unwrap();
        assert_eq!(ops(&calls, &[]), json!([null, "update", null, "create", "list"]));
        assert_eq!(ops(&tunnels, &[]), json!([null, "update", null, null, null]));
        assert_eq!(ops(&calls, &Feature::SUPPORTED), json!([null, null, null, null, null]));
    }
}
