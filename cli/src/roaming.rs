//! `trim access-router`, and the flags with which a device's single radio roams.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use access_router::Neighbour;
use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use ipnet::Ipv6Net;
use translator_user::BufferLimits;
use ue_agent::{Method, RadioControl, RoamingConfig};

use crate::{
    text_file,
    values::{Limit, duration, rate, size},
};

#[derive(Args)]
pub struct RouterArguments {
    /// The link that devices attach to
    #[arg(long, value_name = "IF")]
    interface: String,
    /// This router's IPv6 address there, with the length of the prefix
    #[arg(long, value_name = "IP/LENGTH")]
    address: Ipv6Net,
    /// Whose devices it serves: one name:password per line
    #[arg(long, value_name = "FILE")]
    users: PathBuf,
    /// An access point nearby, with the --address and the MAC of its access router
    #[arg(long, value_name = "BSSID=IP/LENGTH@MAC", num_args = 1.., value_delimiter = ',')]
    neighbour: Vec<Neighbour>,
    /// Where to serve /metrics and /healthz, over HTTP
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<SocketAddr>,
    /// The memory for held packets, in all
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    buffer_total: usize,
    /// The memory for the held packets of one subscriber
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    buffer_per_subscriber: usize,
    /// Held packets are dropped when their device takes longer to arrive
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    longest_hold: Duration,
    /// How much faster than it arrives a held stream is released, or "max"
    #[arg(long, value_name = "RATE", default_value = "2Mbit", value_parser = rate)]
    release_extra: Limit<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodName {
    /// Through a tunnel to the next access router
    Fast,
    /// Prepared by the home network
    Transfer,
    /// The home network buffers
    Buffered,
    /// None of these
    Plain,
}

#[derive(Args)]
pub struct RoamingArguments {
    /// Roam between access points through wpa_supplicant: its control socket, as in
    /// /run/wpa_supplicant/wlan0
    #[arg(long, value_name = "SOCKET")]
    supplicant: Option<PathBuf>,
    /// Roam through this program instead, as for a modem
    #[arg(long, value_name = "PROGRAM", conflicts_with = "supplicant")]
    roam_command: Option<PathBuf>,
    /// The interface that roams [default: the first]
    #[arg(long, value_name = "IF")]
    roam_interface: Option<String>,
    /// Roam when the smoothed signal is weaker than this
    #[arg(long, value_name = "DBM", default_value_t = -75, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(i16).range(-150..=0))]
    roam_below: i16,
    /// Another access point must be this much stronger
    #[arg(long, value_name = "DB", default_value_t = 6, value_parser = clap::value_parser!(u8).range(1..=60))]
    roam_margin: u8,
    /// The methods that it may use. It takes the best that the networks offer
    #[arg(long, value_enum, value_name = "METHOD", num_args = 1.., value_delimiter = ',')]
    #[arg(default_value = "fast,transfer,buffered")]
    roam_with: Vec<MethodName>,
}

impl RoamingArguments {
    pub fn config(self, interfaces: &[String]) -> Option<RoamingConfig> {
        let method = |name| match name {
            MethodName::Fast => Method::Fast,
            MethodName::Transfer => Method::Transfer,
            MethodName::Buffered => Method::Buffered,
            MethodName::Plain => Method::Plain,
        };
        Some(RoamingConfig {
            control: self
                .supplicant
                .map(RadioControl::Supplicant)
                .or(self.roam_command.map(RadioControl::Hook))?,
            interface: self.roam_interface.or(interfaces.first().cloned())?,
            threshold: self.roam_below.into(),
            hysteresis: self.roam_margin.into(),
            methods: self.roam_with.into_iter().map(method).collect(),
        })
    }
}

pub fn router(arguments: RouterArguments) -> Result<access_router::DaemonConfig> {
    let RouterArguments {
        interface,
        address,
        users,
        neighbour: neighbours,
        metrics,
        longest_hold,
        ..
    } = arguments;
    let users = text_file::read(&users)?.parse().with_context(|| users.display().to_string())?;
    let buffer = BufferLimits {
        total_bytes: arguments.buffer_total,
        subscriber_bytes: arguments.buffer_per_subscriber,
        longest_hold,
        extra_rate: arguments.release_extra.0,
    };
    let router = access_router::Config { address, users, neighbours, buffer };
    Ok(access_router::DaemonConfig { router, interface, metrics })
}
