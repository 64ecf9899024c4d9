//! What DNS is asked.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    flow::{Peer, Transport},
    syntax::{Host, Uri},
};

/// A name, with what its URI says of port and transport. DNS decides what that leaves open.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Query {
    /// In lower case.
    pub name: Arc<str>,
    /// With one, only addresses are looked up.
    pub port: Option<u16>,
    /// With neither it nor a port, NAPTR records choose.
    pub transport: Option<Transport>,
}

impl Query {
    /// A query from its parts.
    pub fn new(name: Arc<str>, port: Option<u16>, transport: Option<Transport>) -> Self {
        Self { name, port, transport }
    }

    /// The query for a URI. `None` when that has no host name, or a transport that we do not speak.
    pub fn of(uri: &Uri) -> Option<Self> {
        let Peer { transport, host: Host::Name(name), .. } = Peer::of(uri)? else { return None };
        let is_given = uri.is_secure() || uri.params().has("transport");
        Some(Self::new(name, uri.port(), is_given.then_some(transport)))
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}
