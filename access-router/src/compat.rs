//! Released names that have been replaced. Each forwards to its successor.

use std::{
    io,
    net::{IpAddr, Ipv6Addr},
};

use sip_control::{message_auth::Key, mobility::Mac};

use crate::{
    host::Host,
    message::{Envelope, Unverified},
};

/// The former name of [`Envelope`].
#[deprecated(note = "use `Envelope`")]
pub type Letter = Envelope;

/// The former name of [`Unverified`].
#[deprecated(note = "use `Unverified`")]
pub type Sealed = Unverified;

impl Envelope {
    /// The former name of [`Self::sign`].
    #[deprecated(note = "use `sign`")]
    pub fn seal(&self, key: &Key, device: Ipv6Addr) -> Vec<u8> {
        self.sign(key, device)
    }
}

impl Host {
    /// The former name of [`Self::add_neighbour`].
    #[deprecated(note = "use `add_neighbour`")]
    pub async fn meet(&self, ifindex: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        self.add_neighbour(ifindex, address, mac).await
    }

    /// The former name of [`Self::knows_neighbour`].
    #[deprecated(note = "use `knows_neighbour`")]
    pub async fn has_met(&self, ifindex: u32, address: IpAddr) -> io::Result<bool> {
        self.knows_neighbour(ifindex, address).await
    }
}
