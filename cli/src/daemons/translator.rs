//! `trim translator`: its flags, and how it is set up and run.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use clap::{Args, value_parser};
use daemon_support::{
    Supervisor,
    auth::AccessControl,
    listener,
    privileges::{self, CapabilitySet},
};
use ipnet::IpNet;
use translator_user::{Mode, Options, Translator, ng};

use super::{daemon::Daemon, secrets::Secrets};
use crate::flags::{
    access::AccessArguments,
    media::{AttachMode, MediaArguments, public_addresses, translator_config},
    values::{Advertised, NamedAddress, advertised, duration, named_address, network},
};

#[derive(Args)]
pub struct TranslatorArguments {
    /// The interfaces that media arrives on
    #[arg(long, value_name = "IF", required = true, num_args = 1.., value_delimiter = ',')]
    interface: Vec<String>,
    /// The addresses of this host that media is sent to
    #[arg(long, value_name = "IP", required = true, num_args = 1.., value_delimiter = ',')]
    address: Vec<IpAddr>,
    /// Behind one-to-one NAT: the public address to put in SDP for one of these
    #[arg(
        long,
        value_name = "IP=PUBLIC-IP",
        num_args = 1..,
        value_delimiter = ',',
        value_parser = advertised
    )]
    advertise: Vec<Advertised>,
    /// Where to serve the control protocol. Any address but loopback needs a token
    #[arg(long, value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Where to serve /metrics and /healthz, over HTTP
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<SocketAddr>,
    /// Where to serve rtpengine's ng protocol, over UDP. It has no authentication
    #[arg(long, value_name = "IP:PORT")]
    ng: Option<SocketAddr>,
    /// Who may send ng commands, besides this host [default: private addresses]
    #[arg(long, value_name = "CIDR", num_args = 1.., value_delimiter = ',', value_parser = network)]
    ng_trust: Vec<IpNet>,
    /// A call made over ng is deleted when its media stops for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    ng_timeout: Duration,
    /// An offer made over ng gives up its ports when it has had no answer for this long
    #[arg(long, value_name = "TIME", default_value = "300s", value_parser = duration)]
    ng_offer_timeout: Duration,
    /// Further calls over ng are refused, so that the proxy turns to its next relay
    #[arg(long, value_name = "N", default_value_t = app_server::Config::DEFAULT_MAX_CALLS)]
    ng_max_calls: usize,
    /// Names the network that one of the addresses faces, for ng's direction
    #[arg(
        long,
        value_name = "NAME=IP",
        num_args = 1..,
        value_delimiter = ',',
        value_parser = named_address
    )]
    network: Vec<NamedAddress>,
    /// The TOS byte or traffic class of media, such as 184 for EF [default: as it came]
    #[arg(long, value_name = "N")]
    tos: Option<u8>,
    /// A peer behind NAT may send from any IPv4 address that shares so many bits with the source of
    /// its SIP
    #[arg(
        long,
        value_name = "BITS",
        default_value_t = Options::default().latch_prefix_v4,
        value_parser = value_parser!(u8).range(..=32)
    )]
    latch_prefix_v4: u8,
    /// The same for IPv6
    #[arg(
        long,
        value_name = "BITS",
        default_value_t = Options::default().latch_prefix_v6,
        value_parser = value_parser!(u8).range(..=128)
    )]
    latch_prefix_v6: u8,
    /// The hook to attach to
    #[arg(long, value_enum, default_value = "auto")]
    attach: AttachMode,
    #[command(flatten)]
    media: MediaArguments,
    #[command(flatten)]
    access: AccessArguments,
}

pub struct TranslatorSetup {
    config: translator_user::Config,
    options: Options,
    access: AccessControl,
    listen: SocketAddr,
    metrics: Option<SocketAddr>,
    ng: Option<SocketAddr>,
    ng_config: ng::Config,
    ng_options: ng::Options,
}

impl Daemon for TranslatorArguments {
    type Setup = TranslatorSetup;
    type Reload = ();
    const RELOADED: &[&str] = &[];

    fn set_up(self) -> Result<Self::Setup> {
        set_up(self)
    }

    fn secrets(setup: &Self::Setup) -> Secrets {
        Secrets::of_listener(&setup.access)
    }

    fn reload(_: Self::Setup) {}

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<()>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        setup.run(supervisor, stop).await
    }
}

fn set_up(arguments: TranslatorArguments) -> Result<TranslatorSetup> {
    let TranslatorArguments { interface, address, listen, attach, media, .. } = arguments;
    let advertised = public_addresses(&arguments.advertise, &address)?;
    let networks: HashMap<IpAddr, String> =
        arguments.network.into_iter().map(|named| (named.address, named.name)).collect();
    if let Some(unknown) = networks.keys().find(|named| !address.contains(named)) {
        bail!("--network names {unknown}, which is no --address; add it there");
    }
    let ng_config = ng::Config {
        networks: networks
            .iter()
            .map(|(local, name)| (*advertised.get(local).unwrap_or(local), name.clone()))
            .collect(),
        max_calls: arguments.ng_max_calls,
        timeout: arguments.ng_timeout.max(Duration::from_secs(1)),
        trust: arguments.ng_trust,
    };
    let mut options = Options::default();
    options.tos = arguments.tos;
    options.latch_prefix_v4 = arguments.latch_prefix_v4;
    options.latch_prefix_v6 = arguments.latch_prefix_v6;
    let mut ng_options = ng::Options::default();
    ng_options.offer_timeout = arguments.ng_offer_timeout.max(Duration::from_secs(1));
    let mode = Mode::Anchor { addresses: address, advertised, networks };
    Ok(TranslatorSetup {
        config: translator_config(mode, interface, attach.into(), media),
        options,
        access: arguments.access.access_control()?,
        listen,
        metrics: arguments.metrics,
        ng: arguments.ng,
        ng_config,
        ng_options,
    })
}

impl TranslatorSetup {
    async fn run(
        self,
        mut supervisor: Supervisor<()>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let Self { config, options, access, listen, ng_config, ng_options, .. } = self;
        let listener = access.listen(listen).await?;
        let metrics_listener = match self.metrics {
            Some(address) => Some(listener::bind(address).await?),
            None => None,
        };
        let ng_socket = match self.ng {
            Some(address) => Some(ng::listen(address).await?),
            None => None,
        };
        let mut translator = Translator::start_with(config, options)?;
        if let Some(socket) = ng_socket {
            tracing::info!("ng on {}", socket.local_addr()?);
            translator.serve_ng_with(socket.into_std()?, ng_config, ng_options)?;
        }
        if let Some(listener) = metrics_listener {
            tokio::spawn(translator_user::monitoring::serve(listener, translator.handle.clone()));
        }
        privileges::keep_only(CapabilitySet::empty());
        let control_address = listener.local_addr()?;
        translator.serve_control_behind(access, listener.into_std()?)?;
        tracing::info!("ready: control on {control_address}");
        supervisor.report_ready();
        let mut stop = std::pin::pin!(stop);
        loop {
            tokio::select! {
                path = translator.silent_paths.recv() => {
                    ensure!(path.is_some(), translator_user::Error::Stopped);
                }
                Some(()) = supervisor.next_reload() => {}
                () = &mut stop => return Ok(()),
            }
        }
    }
}
