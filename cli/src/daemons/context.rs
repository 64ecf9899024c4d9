//! `trim context`: its flags, and how it is set up and run.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::Result;
use clap::Args;
use context_server::Pace;
use daemon_support::Supervisor;

use super::{daemon::Daemon, secrets::Secrets};
use crate::flags::{access::AccessArguments, values::duration};

#[derive(Args)]
pub struct ContextArguments {
    /// Where to serve the HTTP API. Any address but loopback needs a token, which is the operator's
    #[arg(
        long,
        value_name = "IP:PORT",
        default_value_t = context_server::DEFAULT_ADDRESS,
        visible_alias = "api"
    )]
    listen: SocketAddr,
    /// Keep all context and the issued tokens here
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// How long the cause of a trigger must last
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    settle: Duration,
    /// How long a call keeps off a device that it has left; six times that for a link. Both double
    /// each time
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    dwell: Duration,
    #[command(flatten)]
    access: AccessArguments,
}

impl Daemon for ContextArguments {
    type Setup = context_server::DaemonConfig;
    type Reload = context_server::Pace;
    const RELOADED: &[&str] = &["settle", "dwell"];

    fn set_up(self) -> Result<Self::Setup> {
        set_up(self)
    }

    fn secrets(setup: &Self::Setup) -> Secrets {
        Secrets::of_listener(&setup.gate)
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.pace
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(context_server::run_supervised(setup, supervisor, stop).await?)
    }
}

fn set_up(arguments: ContextArguments) -> Result<context_server::DaemonConfig> {
    let ContextArguments { listen, state_dir, settle, dwell, access } = arguments;
    Ok(context_server::DaemonConfig {
        listen,
        gate: access.access_control()?,
        state_dir,
        pace: Pace { settle, dwell },
    })
}
