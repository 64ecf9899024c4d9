//! The flags that describe a device to the context server.

use anyhow::{Result, bail};
use clap::Args;
use context_server::model::{Features, Name};
use daemon_support::tls::Tls;
use ue_agent::{AccessNetwork, ContextConfig};

use super::{context_client::ContextClientArguments, values::inches};

#[derive(Args)]
pub struct DeviceArguments {
    /// The name under which calls are pushed to this device [default: the host's name]
    #[arg(long, value_name = "NAME", value_parser = device_name)]
    pub device: Option<String>,
    /// Register only when the context server or `trim ctl register` says so
    #[arg(long)]
    pub standby: bool,
    #[command(flatten)]
    link: ContextClientArguments,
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

impl DeviceArguments {
    pub fn name(&self) -> String {
        let of_host =
            || device_name(std::fs::read_to_string("/proc/sys/kernel/hostname").ok()?.trim()).ok();
        self.device.clone().or_else(of_host).unwrap_or_else(|| "device".to_owned())
    }

    pub fn config(self, interfaces: &[String], tls: &Tls) -> Result<Option<ContextConfig>> {
        let mut named = self.network.iter().map(|network| &network.0.interface);
        if let Some(unknown) =
            named.find(|name| interfaces.iter().all(|interface| *interface != ***name))
        {
            bail!("--network names {unknown}, which is no --interface; add it there");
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
