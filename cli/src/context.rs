//! `trim context`, and the flags with which the other daemons take part in context.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use clap::Args;
use context_server::{
    Pace,
    client::{Address, Client},
    model::{Features, Name},
};
use sip_control::transport::Tls;
use ue_agent::{AccessNetwork, ContextConfig};

use crate::{
    access::{self, GateArguments},
    values::{duration, inches},
};

#[derive(Args)]
pub struct ContextArguments {
    /// Where to serve the HTTP API. Any address but loopback needs a token, which is the operator's
    #[arg(long, value_name = "IP:PORT", default_value_t = context_server::DEFAULT_ADDRESS, visible_alias = "api")]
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
    gate: GateArguments,
}

#[derive(Args)]
pub struct ContextLink {
    /// The context server, as in https://context.example.org:8463
    #[arg(long, value_name = "URL")]
    context: Option<Address>,
    /// A file with a token that it has issued; or set TRIM_CONTEXT_TOKEN
    #[arg(long, value_name = "FILE", requires = "context")]
    context_token_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct DeviceArguments {
    /// The name under which calls are pushed to this device [default: the host's name]
    #[arg(long, value_name = "NAME", value_parser = device_name)]
    pub device: Option<String>,
    /// Register only when the context server or `trim ctl register` says so
    #[arg(long)]
    pub standby: bool,
    #[command(flatten)]
    link: ContextLink,
    /// For the context server: what kind of device this is, such as tv
    #[arg(long, value_name = "NAME")]
    device_type: Option<Name>,
    /// For the context server: the codecs of its phone, as SDP names them [default: any]
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',')]
    codecs: Vec<Name>,
    /// For the context server: the diagonal of its screen
    #[arg(long, value_name = "INCHES", value_parser = inches)]
    screen: Option<f32>,
    /// For the context server: the access network of an interface, and its type
    #[arg(long, value_name = "IF=NAME[:TYPE]", num_args = 1.., value_delimiter = ',')]
    network: Vec<AccessNetwork>,
}

fn device_name(text: &str) -> Result<String, &'static str> {
    let is_fit = (1..=64).contains(&text.len())
        && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    is_fit
        .then(|| text.to_owned())
        .ok_or("write up to 64 letters, digits, hyphens, dots and underscores")
}

impl ContextLink {
    pub fn client(&self, tls: &Tls) -> Result<Option<Client>> {
        let Some(address) = self.context.clone() else { return Ok(None) };
        let token = access::token(self.context_token_file.as_deref(), "TRIM_CONTEXT_TOKEN")?;
        Ok(Some(Client { address, token, tls: tls.clone() }))
    }
}

impl DeviceArguments {
    pub fn name(&self) -> String {
        let of_host =
            || device_name(std::fs::read_to_string("/proc/sys/kernel/hostname").ok()?.trim()).ok();
        self.device.clone().or_else(of_host).unwrap_or_else(|| "device".to_owned())
    }

    pub fn config(self, interfaces: &[String], tls: &Tls) -> Result<Option<ContextConfig>> {
        let mut named = self.network.iter().map(|network| &network.0.interface);
        if let Some(stray) =
            named.find(|name| interfaces.iter().all(|interface| *interface != ***name))
        {
            bail!("--network names {stray}, which is no --interface; add it there");
        }
        let features = Features {
            kind: self.device_type,
            codecs: self.codecs,
            screen: self.screen,
            ..Features::default()
        };
        Ok(self.link.client(tls)?.map(|client| ContextConfig {
            client,
            features,
            networks: self.network,
        }))
    }
}

pub fn server(arguments: ContextArguments) -> Result<context_server::DaemonConfig> {
    let ContextArguments { listen, state_dir, settle, dwell, gate } = arguments;
    Ok(context_server::DaemonConfig {
        listen,
        gate: gate.gate()?,
        state_dir,
        pace: Pace { settle, dwell },
    })
}
