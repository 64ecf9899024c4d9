//! The address translation that a message shows.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::{
    message::{HeaderName, Headers},
    syntax::{NameAddr, Via, unquote},
};

/// An address translation between a sender and the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nat {
    /// The address that the sender has.
    pub private: IpAddr,
    /// The address that the network sees.
    pub public: IpAddr,
}

impl Nat {
    /// The Contact parameter in which an agent declares its NAT. A response has no Via of its
    /// sender to show it.
    pub const PARAMETER: &str = "trim-nat";

    /// The NAT that a Contact declares.
    pub fn declared_in(contact: &NameAddr) -> Option<Self> {
        let value = unquote(contact.params.get(Self::PARAMETER)?);
        let (private, public) = value.split_once('/')?;
        Some(Self { private: private.parse().ok()?, public: public.parse().ok()? })
    }

    /// Adds the parameter that declares this NAT.
    pub fn declare_in(&self, contact: NameAddr) -> NameAddr {
        contact.with_param(Self::PARAMETER, &format!("\"{}/{}\"", self.private, self.public))
    }

    /// What the first hop saw of the request's sender.
    pub fn of_sender(request: &Headers) -> Option<Self> {
        let via: Via = request.list(HeaderName::Via).last()?.parse().ok()?;
        Some(Self { private: via.host.ip()?, public: via.translated_address()? })
    }
}
