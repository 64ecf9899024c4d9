//! The settings of a translator.

use std::{collections::HashMap, net::IpAddr, ops::RangeInclusive, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

/// Which of the kernel's hooks to attach the programs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Attach {
    /// Native XDP on a NIC whose driver has it, TC elsewhere.
    #[default]
    Auto,
    /// Native XDP on every interface. A driver without it is an error.
    Xdp,
    /// TC on every interface.
    Tc,
}

/// Where a translator stands, and which addresses it has there.
#[derive(Clone, Debug)]
pub enum Mode {
    /// In the network, between two remote parties. The n-th IPv4 and the n-th IPv6 address share
    /// their ports.
    Anchor {
        /// The host's addresses that peers send their media to.
        addresses: Vec<IpAddr>,
        /// What peers are told in place of an address, behind one-to-one NAT.
        advertised: HashMap<IpAddr, IpAddr>,
        /// The named network that an address faces. Each binding has an address in every one.
        networks: HashMap<IpAddr, String>,
    },
    /// On a device, between its applications (leg A) and its access networks (leg B).
    Device {
        /// What applications bind to.
        internal: IpAddr,
        /// What they send to.
        peer: IpAddr,
    },
}

/// How much media may be buffered, for how long, and how fast it is released.
#[derive(Clone, Copy, Debug)]
pub struct BufferLimits {
    /// The most bytes that all bindings may have buffered together.
    pub total_bytes: usize,
    /// The most bytes that may be buffered for one subscriber.
    pub subscriber_bytes: usize,
    /// The longest that a leg is buffered. After that its packets are dropped.
    pub longest_hold: Duration,
    /// How much faster than it arrives a stream is released, in bits per second; `None` is as fast
    /// as possible.
    pub extra_rate: Option<u64>,
}

impl Default for BufferLimits {
    fn default() -> Self {
        Self {
            total_bytes: 256 << 20,
            subscriber_bytes: 16 << 20,
            longest_hold: Duration::from_secs(30),
            extra_rate: Some(2_000_000),
        }
    }
}

/// What a translator needs to start.
#[derive(Clone, Debug)]
pub struct Config {
    /// Whether it is an anchor or on a device, with the addresses of that role.
    pub mode: Mode,
    /// The names of the interfaces that media arrives on.
    pub interfaces: Vec<String>,
    /// The hook to use on those interfaces.
    pub attach: Attach,
    /// The UDP and TCP ports for bindings, each of which takes four.
    pub ports: RangeInclusive<u16>,
    /// How long a leg's old source stays valid after a move.
    pub grace: Duration,
    /// The limits for buffered media.
    pub buffer: BufferLimits,
    /// The folder to store the bindings in. With one, the programs outlive the process, and the
    /// next start takes their bindings over.
    pub state_dir: Option<PathBuf>,
}

impl Config {
    /// The usual port range. It lies below Linux's ephemeral range, so that the host's own
    /// connections never use one.
    pub const DEFAULT_PORTS: RangeInclusive<u16> = 10_000..=32_767;
    /// The usual grace time. It is longer than a lost UPDATE and a round of glare take.
    pub const DEFAULT_GRACE: Duration = Duration::from_secs(10);

    /// Makes a configuration with the usual limits, and without a state directory.
    pub fn new(mode: Mode, interfaces: Vec<String>) -> Self {
        let ports = Self::DEFAULT_PORTS;
        let grace = Self::DEFAULT_GRACE;
        Self {
            mode,
            interfaces,
            attach: Attach::Auto,
            ports,
            grace,
            buffer: BufferLimits::default(),
            state_dir: None,
        }
    }
}

/// Settings beyond those of [`Config`]. Start from the default, and change what you need.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The TOS byte or traffic class of a leg that has none of its own. With none, each packet
    /// keeps its own.
    pub tos: Option<u8>,
    /// A peer behind a NAT with several addresses may send from any IPv4 address that shares so
    /// many bits with the source of its SIP.
    pub latch_prefix_v4: u8,
    /// The same for IPv6.
    pub latch_prefix_v6: u8,
}

impl Default for Options {
    fn default() -> Self {
        Self { tos: None, latch_prefix_v4: 24, latch_prefix_v6: 64 }
    }
}

/// The name of a device's tunnel to its next router. It may be among the interfaces while it does
/// not exist.
pub const TUNNEL_INTERFACE: &str = "trim-next";
