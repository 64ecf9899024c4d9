//! The flags of a translator, whether in the network or on a device.

use std::{collections::HashMap, net::IpAddr, ops::RangeInclusive, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use translator_user::{Attach, BufferLimits, Mode};

use super::values::{Advertised, Limit, duration, port_range, rate, size};

#[derive(Clone, Copy, ValueEnum)]
pub enum AttachMode {
    /// Native XDP on a NIC whose driver has it, TC elsewhere
    Auto,
    /// Native XDP, or fail
    Xdp,
    Tc,
}

impl From<AttachMode> for Attach {
    fn from(mode: AttachMode) -> Self {
        match mode {
            AttachMode::Auto => Self::Auto,
            AttachMode::Xdp => Self::Xdp,
            AttachMode::Tc => Self::Tc,
        }
    }
}

/// What the network's translator and a device's have in common.
#[derive(Args)]
pub struct MediaArguments {
    /// Keep state here. Calls then go on while the daemon is stopped, and after it starts again
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The media ports on each address; a stream takes four
    #[arg(
        long,
        value_name = "FIRST-LAST",
        default_value = "10000-32767",
        value_parser = port_range
    )]
    ports: RangeInclusive<u16>,
    /// How long a peer's old address stays valid after a move
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    grace: Duration,
    /// The memory for buffered packets, in all
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    buffer_total: usize,
    /// The memory for the buffered packets of one subscriber
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    buffer_per_subscriber: usize,
    /// Buffered packets are dropped when the buffering lasts longer
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    longest_hold: Duration,
    /// How much faster than it arrives a buffered stream is released, or "max"
    #[arg(long, value_name = "RATE", default_value = "2Mbit", value_parser = rate)]
    release_extra: Limit<u64>,
}

pub fn translator_config(
    mode: Mode,
    interfaces: Vec<String>,
    attach: Attach,
    media: MediaArguments,
) -> translator_user::Config {
    let buffer = BufferLimits {
        total_bytes: media.buffer_total,
        subscriber_bytes: media.buffer_per_subscriber,
        longest_hold: media.longest_hold,
        extra_rate: media.release_extra.0,
    };
    translator_user::Config {
        mode,
        interfaces,
        attach,
        ports: media.ports,
        grace: media.grace,
        buffer,
        state_dir: media.state_dir,
    }
}

/// `locals` are the addresses that the daemon was given.
pub fn public_addresses(
    advertised: &[Advertised],
    locals: &[IpAddr],
) -> Result<HashMap<IpAddr, IpAddr>> {
    for (at, Advertised { local, public }) in advertised.iter().enumerate() {
        let is_given = locals.iter().any(|given| given == local || given.is_unspecified());
        ensure!(
            is_given,
            "--advertise names {local}, which the daemon does not use; write the local address \
             first"
        );
        let is_repeated = advertised[..at]
            .iter()
            .any(|earlier| earlier.local == *local || earlier.public == *public);
        ensure!(
            !is_repeated,
            "--advertise names {local} or {public} twice; give each address one partner"
        );
    }
    Ok(advertised.iter().map(|pair| (pair.local, pair.public)).collect())
}
