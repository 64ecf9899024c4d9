//! The command line. Every flag can also stand in the file named by `--config`.

use std::{
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    path::PathBuf,
    time::Duration,
};

use clap::{ArgAction, Args, Parser, Subcommand, ValueEnum, value_parser};
use ipnet::IpNet;
use sip_control::{
    flow::Transport,
    syntax::{Host, Uri},
};
use translator_user::{Attach, Options};
use ue_agent::Proxy;

use crate::{
    access::GateArguments,
    context::{ContextArguments, ContextLink, DeviceArguments},
    ctl::CtlArguments,
    roaming::{RoamingArguments, RouterArguments},
    values::{
        Advertised, Limit, NamedAddress, advertised, count_or_none, duration, duration_or_never,
        named_address, network, port_range, rate, routable_uri, silence, size, user_uri,
    },
};

#[derive(Parser)]
#[command(
    name = "trim",
    version,
    about = "Keeps calls and TCP connections alive while a device changes networks"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// A TOML file with flags as keys; the command line wins
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// error, warn, info, debug (calls and refused packets) or trace (SIP messages)
    #[arg(long, global = true, value_name = "LEVEL", env = "RUST_LOG", default_value = "info")]
    pub log: String,
    /// How to write log lines
    #[arg(long, global = true, value_enum, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    /// An object on each line, with fields such as call_id
    Json,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the media translator of the home network
    Translator(TranslatorArguments),
    /// Run the SIP application server
    As(AsArguments),
    /// Run the agent on a device
    Ue(UeArguments),
    /// Run the context server, which says when a call should move
    Context(ContextArguments),
    /// Run an access router, which lets a device move in before its radio does
    AccessRouter(RouterArguments),
    /// Ask or tell a running agent, AS or context server
    Ctl(CtlArguments),
    /// Give up the calls of a stopped daemon, and remove what it has left in the kernel
    Reset {
        /// The daemon's
        #[arg(long, value_name = "DIR")]
        state_dir: PathBuf,
    },
    /// Check that this host can run trim, or with --config the daemons that the file is for
    Doctor(DoctorArguments),
    /// Move a call and a TCP transfer between networks, in namespaces
    Demo(DemoArguments),
    /// Print completions for a shell, as in: source <(trim completions bash)
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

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

#[derive(Clone, Copy, ValueEnum)]
pub enum Carrier {
    Udp,
    Tcp,
    Tls,
}

impl From<Carrier> for Transport {
    fn from(carrier: Carrier) -> Self {
        match carrier {
            Carrier::Udp => Self::Udp,
            Carrier::Tcp => Self::Tcp,
            Carrier::Tls => Self::Tls,
        }
    }
}

#[derive(Args)]
pub struct TranslatorArguments {
    /// The interfaces that media arrives on
    #[arg(long, value_name = "IF", required = true, num_args = 1.., value_delimiter = ',')]
    pub interface: Vec<String>,
    /// The addresses of this host that media is sent to
    #[arg(long, value_name = "IP", required = true, num_args = 1.., value_delimiter = ',')]
    pub address: Vec<IpAddr>,
    /// Behind one-to-one NAT: the public address to put in SDP for one of these
    #[arg(long, value_name = "IP=PUBLIC-IP", num_args = 1.., value_delimiter = ',', value_parser = advertised)]
    pub advertise: Vec<Advertised>,
    /// Where to serve the control protocol. Any address but loopback needs a token
    #[arg(long, value_name = "IP:PORT")]
    pub listen: SocketAddr,
    /// Where to serve /metrics and /healthz, over HTTP
    #[arg(long, value_name = "IP:PORT")]
    pub metrics: Option<SocketAddr>,
    /// Where to serve rtpengine's ng protocol, over UDP. It has no authentication
    #[arg(long, value_name = "IP:PORT")]
    pub ng: Option<SocketAddr>,
    /// Who may send ng commands, besides this host [default: private addresses]
    #[arg(long, value_name = "CIDR", num_args = 1.., value_delimiter = ',', value_parser = network)]
    pub ng_trust: Vec<IpNet>,
    /// A call made over ng is deleted when its media stops for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub ng_timeout: Duration,
    /// An offer made over ng gives up its ports when it has had no answer for this long
    #[arg(long, value_name = "TIME", default_value = "300s", value_parser = duration)]
    pub ng_offer_timeout: Duration,
    /// Further calls over ng are refused, so that the proxy turns to its next relay
    #[arg(long, value_name = "N", default_value_t = app_server::Config::DEFAULT_MAX_CALLS)]
    pub ng_max_calls: usize,
    /// Names the network that one of the addresses faces, for ng's direction
    #[arg(long, value_name = "NAME=IP", num_args = 1.., value_delimiter = ',', value_parser = named_address)]
    pub network: Vec<NamedAddress>,
    /// The TOS byte or traffic class of media, such as 184 for EF [default: as it came]
    #[arg(long, value_name = "N")]
    pub tos: Option<u8>,
    /// A peer behind NAT may send from any IPv4 address that shares so many bits with the source of
    /// its SIP
    #[arg(long, value_name = "BITS", default_value_t = Options::default().latch_prefix_v4, value_parser = value_parser!(u8).range(..=32))]
    pub latch_prefix_v4: u8,
    /// The same for IPv6
    #[arg(long, value_name = "BITS", default_value_t = Options::default().latch_prefix_v6, value_parser = value_parser!(u8).range(..=128))]
    pub latch_prefix_v6: u8,
    /// The hook to attach to
    #[arg(long, value_enum, default_value = "auto")]
    pub attach: AttachMode,
    #[command(flatten)]
    pub media: MediaArguments,
    #[command(flatten)]
    pub gate: GateArguments,
}

/// What the network's translator and a device's have in common.
#[derive(Args)]
pub struct MediaArguments {
    /// Keep state here. Calls then go on while the daemon is stopped, and after it starts again
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// The media ports on each address; a stream takes four
    #[arg(long, value_name = "FIRST-LAST", default_value = "10000-32767", value_parser = port_range)]
    pub ports: RangeInclusive<u16>,
    /// How long a peer's old address stays valid after a move
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub grace: Duration,
    /// The memory for held packets, in all
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub buffer_total: usize,
    /// The memory for the held packets of one subscriber
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    pub buffer_per_subscriber: usize,
    /// Held packets are dropped when a hold lasts longer
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub longest_hold: Duration,
    /// How much faster than it arrives a held stream is released, or "max"
    #[arg(long, value_name = "RATE", default_value = "2Mbit", value_parser = rate)]
    pub release_extra: Limit<u64>,
}

#[derive(Args)]
pub struct AsArguments {
    /// Where to listen for SIP, over UDP and TCP, and over TLS with --tls-certificate
    #[arg(long, value_name = "IP:PORT", required = true, num_args = 1.., value_delimiter = ',')]
    pub sip: Vec<SocketAddr>,
    /// The control addresses of the translators
    #[arg(long, value_name = "IP:PORT", required = true, num_args = 1.., value_delimiter = ',')]
    pub translator: Vec<SocketAddr>,
    /// A file with the translators' token; or set TRIM_TRANSLATOR_TOKEN
    #[arg(long, value_name = "FILE")]
    pub translator_token_file: Option<PathBuf>,
    /// Speak TLS to the translators. Their certificates must name their addresses
    #[arg(long)]
    pub translator_tls: bool,
    /// A translator that does not answer for this long loses its calls to the others
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    pub translator_patience: Duration,
    /// Where to serve the HTTP API. Any address but loopback needs a token
    #[arg(long, value_name = "IP:PORT")]
    pub api: SocketAddr,
    /// The SIP domain that it serves
    #[arg(long, value_name = "NAME")]
    pub domain: Option<Host>,
    /// Further names under which a core routes to this AS
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',')]
    pub alias: Vec<Host>,
    /// Behind one-to-one NAT: the public address to put in SIP for one of the --sip addresses
    #[arg(long, value_name = "IP=PUBLIC-IP", num_args = 1.., value_delimiter = ',', value_parser = advertised)]
    pub advertise: Vec<Advertised>,
    /// The authorities that vouch for the peers it connects to [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// Who may authenticate: one name:password per line
    #[arg(long, value_name = "FILE")]
    pub users: Option<PathBuf>,
    /// Peers that need no password and are taken at their word
    #[arg(long, value_name = "CIDR", num_args = 1.., value_delimiter = ',', value_parser = network)]
    pub trust: Vec<IpNet>,
    /// Where calls go that have no Route and no registered callee
    #[arg(long, value_name = "SIP-URI", value_parser = routable_uri)]
    pub next_hop: Option<Uri>,
    /// When to take the translator out of a call between two trim peers, or "never"
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration_or_never)]
    pub optimize_after: Limit<Duration>,
    /// The callee's AS waits up to this much longer, at random
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    pub optimize_jitter: Duration,
    /// A call ends when its device announces a handover and stays away longer
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub longest_hold: Duration,
    /// Further calls get 503
    #[arg(long, value_name = "N", default_value_t = app_server::Config::DEFAULT_MAX_CALLS)]
    pub max_calls: usize,
    /// Requests a second, outside dialogs, from one source that is not trusted; or "none"
    #[arg(long, value_name = "N", default_value = "1000", value_parser = count_or_none)]
    pub rate_limit: Limit<u32>,
    /// A call that should have media ends after this long without any, or "never"
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = silence)]
    pub media_timeout: Limit<Duration>,
    /// Keep calls and registrations here, so that they outlive the process
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// Keep them in Redis instead, shared with other ASs: redis://[USER@]HOST[:PORT][/DATABASE]
    #[arg(long, value_name = "URL")]
    pub store: Option<String>,
    /// A file with the password for Redis; or set TRIM_STORE_PASSWORD
    #[arg(long, value_name = "FILE", requires = "store")]
    pub store_password_file: Option<PathBuf>,
    /// Append a line of JSON for each finished call
    #[arg(long, value_name = "FILE")]
    pub call_records: Option<PathBuf>,
    /// The access networks with their policies, and the roaming agreements, in TOML
    #[arg(long, value_name = "FILE")]
    pub access_networks: Option<PathBuf>,
    /// Transfer context: where devices and other ASs reach this one with IEEE 802.21. The usual
    /// port is 4551
    #[arg(long, value_name = "IP:PORT", requires = "access_networks")]
    pub mih: Option<SocketAddr>,
    #[command(flatten)]
    pub context: ContextLink,
    #[command(flatten)]
    pub gate: GateArguments,
}

#[derive(Args)]
pub struct UeArguments {
    /// The user's address, such as sip:alice@example.org
    #[arg(long, value_name = "SIP-URI", value_parser = user_uri)]
    pub user: Uri,
    /// The AS or the core's P-CSCF, for one interface or for all; further ones are tried in turn
    #[arg(long, value_name = "[IF=]HOST[:PORT]", required = true, num_args = 1.., value_delimiter = ',')]
    pub proxy: Vec<Proxy>,
    /// The access interfaces, the preferred one first
    #[arg(long, value_name = "IF", required = true, num_args = 1.., value_delimiter = ',')]
    pub interface: Vec<String>,
    /// The unchanging address that applications bind to; phones find the agent there
    #[arg(long, value_name = "IP")]
    pub internal_address: IpAddr,
    /// The agent's SIP port on the internal address. For a phone that needs 5060, change this and
    /// --sip-port
    #[arg(long, value_name = "PORT", default_value_t = 5060, value_parser = clap::value_parser!(u16).range(1..))]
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
    pub transport: Carrier,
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
    pub gate: GateArguments,
}

#[derive(Args)]
pub struct DoctorArguments {
    /// Interfaces that must exist
    #[arg(long, value_name = "IF", num_args = 1.., value_delimiter = ',')]
    pub interface: Vec<String>,
    /// Addresses that this host must have
    #[arg(long, value_name = "IP", num_args = 1.., value_delimiter = ',')]
    pub address: Vec<IpAddr>,
    /// Ports that must be free
    #[arg(long, visible_aliases = ["sip", "api"], value_name = "IP:PORT", num_args = 1.., value_delimiter = ',')]
    pub listen: Vec<SocketAddr>,
    /// The daemon that --config is for [default: as its tables, its name or its keys say]
    #[arg(long, value_enum, value_name = "NAME")]
    pub daemon: Option<DaemonName>,
    /// Check only --config and the files that it names, as before a reload
    #[arg(long)]
    pub files: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum DaemonName {
    Translator,
    As,
    Ue,
    Context,
    AccessRouter,
}

impl DaemonName {
    /// Its subcommand.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Translator => "translator",
            Self::As => "as",
            Self::Ue => "ue",
            Self::Context => "context",
            Self::AccessRouter => "access-router",
        }
    }
}

#[derive(Args)]
pub struct DemoArguments {
    /// The hook of the home network's translator
    #[arg(long, value_enum, default_value = "auto")]
    pub attach: AttachMode,
}
