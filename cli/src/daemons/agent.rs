//! `trim ue`: its flags, and how it is set up and run.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use anyhow::{Result, ensure};
use clap::{ArgAction, Args, ValueEnum};
use daemon_support::Supervisor;
use ipnet::IpNet;
use sha2::{Digest, Sha256};
use sip_control::{flow::Transport, syntax::Uri};
use translator_user::{Attach, Mode};
use ue_agent::Proxy;

use super::{daemon::Daemon, secrets::Secrets};
use crate::flags::{
    access::{self, AccessArguments},
    device::DeviceArguments,
    media::{MediaArguments, translator_config},
    roaming::RoamingArguments,
    values::{network, routable_uri, user_uri},
};

/// Addresses that no real host has: the IPv4 dummy address (RFC 7600) and one of the discard prefix
/// (RFC 6666).
const DEFAULT_PEER: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(192, 0, 0, 8), Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 8));

#[derive(Clone, Copy, ValueEnum)]
pub enum TransportName {
    Udp,
    Tcp,
    Tls,
}

impl From<TransportName> for Transport {
    fn from(name: TransportName) -> Self {
        match name {
            TransportName::Udp => Self::Udp,
            TransportName::Tcp => Self::Tcp,
            TransportName::Tls => Self::Tls,
        }
    }
}

#[derive(Args)]
pub struct UeArguments {
    /// The user's address, such as sip:alice@example.org
    #[arg(long, value_name = "SIP-URI", value_parser = user_uri)]
    pub user: Uri,
    /// The AS or the core's P-CSCF, for one interface or for all; further ones are tried in turn
    #[arg(
        long,
        value_name = "[IF=]HOST[:PORT]",
        required = true,
        num_args = 1..,
        value_delimiter = ','
    )]
    pub proxy: Vec<Proxy>,
    /// The access interfaces, the preferred one first
    #[arg(long, value_name = "IF", required = true, num_args = 1.., value_delimiter = ',')]
    pub interface: Vec<String>,
    /// The unchanging address that applications bind to; phones find the agent there
    #[arg(long, value_name = "IP")]
    pub internal_address: IpAddr,
    /// The agent's SIP port on the internal address. For a phone that needs 5060, change this and
    /// --sip-port
    #[arg(
        long,
        value_name = "PORT",
        default_value_t = 5060,
        value_parser = clap::value_parser!(u16).range(1..)
    )]
    pub internal_port: u16,
    /// The address that applications see all peers at [default: 192.0.0.8, or 100::8]
    #[arg(long, value_name = "IP")]
    pub peer_address: Option<IpAddr>,
    /// Where to serve `trim ctl`. Any address but loopback needs a token
    #[arg(long, value_name = "IP:PORT", default_value_t = ue_agent::api::DEFAULT_ADDRESS)]
    pub api: SocketAddr,
    /// A file with the digest password; or set TRIM_PASSWORD
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// The digest user name, where it is not the user part of --user
    #[arg(long, value_name = "NAME")]
    pub auth_name: Option<String>,
    /// The digest realms that the password answers [default: the registrar's, the user's domain and
    /// the proxy's address]
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',')]
    pub realm: Vec<String>,
    /// How to speak to the proxy
    #[arg(long, value_enum, default_value = "udp")]
    pub transport: TransportName,
    /// The authorities that vouch for the proxy over TLS [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// The SIP port on the access networks; 0 takes any
    #[arg(long, value_name = "PORT", default_value_t = 5060)]
    pub sip_port: u16,
    /// False for a fixed host that is called at its address
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub register: bool,
    /// Who may call, besides the proxy
    #[arg(long, value_name = "CIDR", num_args = 1.., value_delimiter = ',', value_parser = network)]
    pub trust: Vec<IpNet>,
    /// Where calls go when no phone has registered with the agent
    #[arg(long, value_name = "SIP-URI", value_parser = routable_uri)]
    pub phone: Option<Uri>,
    /// Switches a single radio in a hard handover; it gets the old and the new interface
    #[arg(long, value_name = "PROGRAM")]
    pub radio_command: Option<PathBuf>,
    /// Hand over with QoS preconditions: media moves when this has succeeded; it gets the interface
    /// and its address
    #[arg(long, value_name = "PROGRAM")]
    pub reserve_command: Option<PathBuf>,
    #[command(flatten)]
    pub device: DeviceArguments,
    #[command(flatten)]
    pub roaming: RoamingArguments,
    #[command(flatten)]
    pub media: MediaArguments,
    #[command(flatten)]
    pub access: AccessArguments,
}

pub struct AgentSetup {
    config: ue_agent::DaemonConfig,
    options: ue_agent::Options,
}

impl Daemon for UeArguments {
    type Setup = AgentSetup;
    type Reload = ue_agent::Config;
    const RELOADED: &[&str] = &["password-file", "trust", "phone"];

    fn set_up(self) -> Result<Self::Setup> {
        set_up(self)
    }

    fn secrets(AgentSetup { config, .. }: &Self::Setup) -> Secrets {
        Secrets::of_listener(&config.gate)
            .with_tls(&config.tls)
            .with_token(
                "context-token-file",
                config.context.as_ref().and_then(|link| link.client.token.as_ref()),
            )
            .with_password(config.agent.password.is_some())
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.config.agent
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(ue_agent::run_supervised(setup.config, setup.options, supervisor, stop).await?)
    }
}

fn set_up(arguments: UeArguments) -> Result<AgentSetup> {
    let internal = arguments.internal_address;
    let default_peer: IpAddr =
        if internal.is_ipv4() { DEFAULT_PEER.0.into() } else { DEFAULT_PEER.1.into() };
    let peer = arguments.peer_address.unwrap_or(default_peer);
    for address in [internal, peer] {
        let is_plain =
            !(address.is_loopback() || address.is_unspecified() || address.is_multicast());
        ensure!(
            is_plain && internal != peer,
            "{address} cannot be the internal or the peer address; choose an unused one such as \
             10.255.0.1"
        );
    }
    let agent = ue_agent::Config {
        password: access::secret(arguments.password_file.as_deref(), "TRIM_PASSWORD", "password")?
            .map(|text| text.as_str().into()),
        instance: instance(&arguments),
        user: arguments.user,
        auth_name: arguments.auth_name,
        interfaces: arguments.interface.clone(),
        internal_address: internal,
        device: Some(arguments.device.name()),
        registers: arguments.register && !arguments.device.standby,
        reserves: arguments.reserve_command.is_some(),
        trust: arguments.trust,
        phone: arguments.phone,
    };
    let tls = access::trusting(arguments.tls_ca.as_deref())?;
    let config = ue_agent::DaemonConfig {
        agent,
        roaming: arguments.roaming.config(&arguments.interface),
        context: arguments.device.config(&arguments.interface, &tls)?,
        translator: translator_config(
            Mode::Device { internal, peer },
            arguments.interface,
            Attach::Tc,
            arguments.media,
        ),
        api: arguments.api,
        proxies: arguments.proxy,
        transport: arguments.transport.into(),
        tls,
        gate: arguments.access.access_control()?,
        sip_port: arguments.sip_port,
        radio_command: arguments.radio_command,
        reserve_command: arguments.reserve_command,
    };
    let mut options = ue_agent::Options::default();
    options.realms = arguments.realm;
    options.internal_port = Some(arguments.internal_port);
    config.check()?;
    Ok(AgentSetup { config, options })
}

/// The same after a restart, so that the new registration replaces the old. It does not reveal the
/// machine's id.
fn instance(arguments: &UeArguments) -> u128 {
    let machine = ["/etc/machine-id", "/proc/sys/kernel/random/boot_id"]
        .iter()
        .find_map(|path| std::fs::read(path).ok().filter(|id| id.len() > 16));
    let name = arguments.device.device.as_deref().unwrap_or_default();
    let own = format!("trim {} {}{name}", arguments.user, arguments.internal_address);
    let digest =
        Sha256::new().chain_update(own).chain_update(machine.unwrap_or_default()).finalize();
    u128::from_be_bytes(std::array::from_fn(|at| digest[at]))
}
