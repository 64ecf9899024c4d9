//! The event package with which a device and its home network prepare a handover, and pause and
//! resume its media.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
pub use trim_core::address::Mac;

use crate::{
    digest::Password,
    message::{HeaderName, Request, Response, Status},
    message_auth::Key,
};

pub const EVENT: &str = "trim-mobility";
pub const CONTENT_TYPE: &str = "application/vnd.trim.mobility+json";
/// Most candidates of one handover.
pub const MAX_CANDIDATES: usize = 8;

/// A device's place in the network that it will move to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// With the length of the network's prefix.
    pub address: IpNet,
    pub gateway: IpAddr,
    /// With none, the device keeps its proxy.
    pub proxy: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Notice {
    /// From the AS, after a SUBSCRIBE.
    Ready {
        /// The device's name in IEEE 802.21, and where it sends those messages.
        node: String,
        server: SocketAddr,
        /// With the password, where the AS knows that, it gives the subscription's key.
        nonce: String,
        uses_password: bool,
    },
    Stable {
        address: IpAddr,
    },
    /// The strongest candidate comes first.
    Moving {
        address: IpAddr,
        candidates: Vec<Mac>,
    },
    /// From the AS: resources are reserved there.
    Target {
        access_point: Mac,
        network: String,
        lease: Lease,
        /// That network's AS, for IEEE 802.21.
        server: SocketAddr,
    },
    /// From the AS: no candidate takes the device.
    Refused {
        reason: String,
    },
    /// From the device, and in a call to the end that can buffer.
    Pause {
        address: IpAddr,
    },
    Resume {
        from: IpAddr,
        to: IpAddr,
        /// From the device: it shows the subscription's key, in the place of a digest.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        proof: Option<String>,
    },
}

pub fn is_of_package(request: &Request) -> bool {
    request
        .headers
        .get(HeaderName::Event)
        .is_some_and(|event| event.split(';').next().map(str::trim) == Some(EVENT))
}

pub fn subscription_key(password: Option<&Password>, nonce: &str) -> Key {
    password.map_or(Key([0; 32]), Key::of).derive("subscription", &[nonce.as_bytes()])
}

pub fn proof(key: &Key, to: IpAddr) -> String {
    hex::encode(key.tag("resume", &[to.to_string().as_bytes()]))
}

pub fn is_proof(offered: &str, key: &Key, to: IpAddr) -> bool {
    hex::decode(offered).is_ok_and(|tag| key.verifies(&tag, "resume", &[to.to_string().as_bytes()]))
}

impl Notice {
    /// # Errors
    ///
    /// The response that the request earns.
    pub fn of(request: &Request) -> Result<Self, Response> {
        if !request.headers.has_content_type(CONTENT_TYPE) {
            return Err(Response::new(Status::UNSUPPORTED_MEDIA_TYPE)
                .with(HeaderName::Accept, CONTENT_TYPE));
        }
        serde_json::from_slice(&request.body)
            .map_err(|error| Response::refusal(Status::BAD_REQUEST, error))
    }

    pub fn attach_to(&self, notify: Request) -> Request {
        let notify =
            notify.with(HeaderName::Event, EVENT).with(HeaderName::SubscriptionState, "active");
        notify
            .with_body(CONTENT_TYPE, serde_json::to_vec(self).expect("its keys are strings").into())
    }
}
