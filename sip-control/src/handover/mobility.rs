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
    syntax::split_params,
};

/// The package's name in the Event header.
pub const EVENT: &str = "trim-mobility";
/// The type of a NOTIFY's body.
pub const CONTENT_TYPE: &str = "application/vnd.trim.mobility+json";
/// Most candidates of one handover.
pub const MAX_CANDIDATES: usize = 8;

/// A device's place in the network that it will move to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// The device's address, with the length of the network's prefix.
    pub address: IpNet,
    /// The default router there.
    pub gateway: IpAddr,
    /// The outbound proxy there. With none, the device keeps its proxy.
    pub proxy: Option<SocketAddr>,
}

/// The body of a NOTIFY in the package.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Notice {
    /// From the AS, after a SUBSCRIBE: context transfer can be used.
    Ready {
        /// The device's name in IEEE 802.21.
        node: String,
        /// Where the device sends its IEEE 802.21 messages.
        server: SocketAddr,
        /// The input of [`subscription_key`].
        nonce: String,
        /// Whether the AS knows the password, which is then the key's other input.
        uses_password: bool,
    },
    /// From the device: it is registered, and is not moving.
    Stable {
        /// Its present address.
        address: IpAddr,
    },
    /// From the device: its signal is weak, and it asks where to go.
    Moving {
        /// Its present address.
        address: IpAddr,
        /// The access points that it could use, the strongest first.
        candidates: Vec<Mac>,
    },
    /// From the AS: resources are reserved in this network.
    Target {
        /// The candidate that was chosen.
        access_point: Mac,
        /// The name of its network.
        network: String,
        /// The device's address there.
        lease: Lease,
        /// That network's AS, for IEEE 802.21.
        server: SocketAddr,
    },
    /// From the AS: no candidate takes the device.
    Refused {
        /// Why, for the log.
        reason: String,
    },
    /// From the device, and in a call to the end that can buffer: buffer the media from now on.
    Pause {
        /// The address being left.
        address: IpAddr,
    },
    /// Ends a pause: send the media to the new address.
    Resume {
        /// The address that was left.
        from: IpAddr,
        /// The new address.
        to: IpAddr,
        /// From the device: it shows the subscription's key, in the place of a digest.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        proof: Option<String>,
    },
}

/// Whether a request's Event header names this package.
pub fn is_of_package(request: &Request) -> bool {
    request
        .headers
        .get(HeaderName::Event)
        .is_some_and(|event| split_params(event).0.trim() == EVENT)
}

/// The key that the device and its AS share during one subscription.
pub fn subscription_key(password: Option<&Password>, nonce: &str) -> Key {
    password.map_or(Key([0; 32]), Key::of).derive("subscription", &[nonce.as_bytes()])
}

/// The value with which [`Notice::Resume`] shows that its sender has the key.
pub fn proof(key: &Key, to: IpAddr) -> String {
    hex::encode(key.tag("resume", &[to.to_string().as_bytes()]))
}

/// Whether `offered` is the [`proof`] for this key and address.
pub fn is_proof(offered: &str, key: &Key, to: IpAddr) -> bool {
    hex::decode(offered).is_ok_and(|tag| key.verifies(&tag, "resume", &[to.to_string().as_bytes()]))
}

impl Notice {
    /// Reads the body of a NOTIFY.
    ///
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

    /// Makes this the body of `notify`, and adds the package's headers.
    pub fn attach_to(&self, notify: Request) -> Request {
        let notify =
            notify.with(HeaderName::Event, EVENT).with(HeaderName::SubscriptionState, "active");
        notify
            .with_body(CONTENT_TYPE, serde_json::to_vec(self).expect("its keys are strings").into())
    }
}
