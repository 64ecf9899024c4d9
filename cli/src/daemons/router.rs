//! `trim access-router`: its flags, and how it is set up and run.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use access_router::Neighbour;
use anyhow::{Context, Result};
use clap::Args;
use daemon_support::Supervisor;
use ipnet::Ipv6Net;
use translator_user::BufferLimits;

use super::{daemon::Daemon, secrets::Secrets};
use crate::{
    flags::values::{Limit, duration, rate, size},
    text_file,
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
    /// The memory for buffered packets, in all
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    buffer_total: usize,
    /// The memory for the buffered packets of one subscriber
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    buffer_per_subscriber: usize,
    /// Buffered packets are dropped when their device takes longer to arrive
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    longest_hold: Duration,
    /// How much faster than it arrives a buffered stream is released, or "max"
    #[arg(long, value_name = "RATE", default_value = "2Mbit", value_parser = rate)]
    release_extra: Limit<u64>,
}

impl Daemon for RouterArguments {
    type Setup = access_router::DaemonConfig;
    type Reload = access_router::Config;
    const RELOADED: &[&str] = &["users", "neighbour"];

    fn set_up(self) -> Result<Self::Setup> {
        set_up(self)
    }

    fn secrets(_: &Self::Setup) -> Secrets {
        Secrets::default()
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.router
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(access_router::run_supervised(setup, supervisor, stop).await?)
    }
}

fn set_up(arguments: RouterArguments) -> Result<access_router::DaemonConfig> {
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
