//! The router's settings.

use std::str::FromStr;

use ipnet::Ipv6Net;
use sip_control::{digest::Users, mobility::Mac};
use translator_user::BufferLimits;

use crate::message::NextRouter;

/// The settings of an access router.
#[derive(Clone)]
pub struct Config {
    /// The router's address on the access link, with the length of the prefix.
    pub address: Ipv6Net,
    /// The users whose devices may open a tunnel.
    pub users: Users,
    /// The access points nearby whose routers have the feature.
    pub neighbours: Vec<Neighbour>,
    /// How much is buffered and for how long, and how fast it is released.
    pub buffer: BufferLimits,
}

/// An access point nearby whose router has the feature. Written as `BSSID=ADDRESS/LENGTH@MAC`.
#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    /// The access point's BSSID.
    pub access_point: Mac,
    /// The router behind it.
    pub router: NextRouter,
}

/// The error for a text that is not a [`Neighbour`].
#[derive(Debug, thiserror::Error)]
#[error(
    "write an access point, and its router's --address and MAC, such as \
     02:00:5e:00:53:02=2001:db8:2::1/64@02:00:5e:00:53:22"
)]
pub struct BadNeighbour;

impl FromStr for Neighbour {
    type Err = BadNeighbour;

    fn from_str(text: &str) -> Result<Self, BadNeighbour> {
        let read = || {
            let (access_point, router) = text.split_once('=')?;
            let (address, mac) = router.split_once('@')?;
            let address = address
                .trim()
                .parse()
                .ok()
                .filter(|address: &Ipv6Net| address.prefix_len() <= 64)?;
            Some(Self {
                access_point: access_point.trim().parse().ok()?,
                router: NextRouter { address, mac: mac.trim().parse().ok()? },
            })
        };
        read().ok_or(BadNeighbour)
    }
}
