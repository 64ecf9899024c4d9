//! The command line. Every flag can also stand in the file named by `--config`.

use std::{
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    path::PathBuf,
    time::Duration,
};

use clap::{ArgAction, Args, Parser, Subcommand, ValueEnum};
use ipnet::IpNet;
use sip_control::{
    flow::{Peer, Transport},
    syntax::{Host, Uri},
};
use translator_user::Attach;
use ue_agent::Proxy;

use crate::ctl::CtlArguments;

#[derive(Parser)]
#[command(name = "trim", version, about = "Keeps calls and TCP connections alive while a device changes networks")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// A TOML file with flags as keys; the command line wins
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// error, warn, info, debug (calls and refused packets) or trace (SIP messages)
    #[arg(long, global = true, value_name = "LEVEL", env = "RUST_LOG", default_value = "info")]
    pub log: String,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the media translator of the home network
    Translator(TranslatorArguments),
    /// Run the SIP application server
    As(AsArguments),
    /// Run the agent on a device
    Ue(UeArguments),
    /// Ask or tell a running agent or AS
    Ctl(CtlArguments),
    /// Check that this host can run trim
    Doctor(DoctorArguments),
    /// Move a call and a TCP transfer between networks, in namespaces
    Demo(DemoArguments),
    /// Print completions for a shell, as in: source <(trim completions bash)
    Completions { shell: clap_complete::Shell },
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
    /// Where to serve the control protocol. Whoever can connect controls the translator
    #[arg(long, value_name = "IP:PORT")]
    pub listen: SocketAddr,
    /// Where to serve /metrics and /healthz, over HTTP
    #[arg(long, value_name = "IP:PORT")]
    pub metrics: Option<SocketAddr>,
    /// Where to serve rtpengine's ng protocol, over UDP. Whoever can send to it controls the translator
    #[arg(long, value_name = "IP:PORT")]
    pub ng: Option<SocketAddr>,
    /// A call made over ng is deleted when its media stops for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub ng_timeout: Duration,
    /// Further calls over ng are refused, so that the proxy turns to its next relay
    #[arg(long, value_name = "N", default_value_t = app_server::Config::DEFAULT_MAX_CALLS)]
    pub ng_max_calls: usize,
    /// Names the network that one of the addresses faces, for ng's direction
    #[arg(long, value_name = "NAME=IP", num_args = 1.., value_delimiter = ',', value_parser = named_address)]
    pub network: Vec<NamedAddress>,
    /// The hook to attach to
    #[arg(long, value_enum, default_value = "auto")]
    pub attach: AttachMode,
    #[command(flatten)]
    pub media: MediaArguments,
}

/// What the network's translator and a device's have in common.
#[derive(Args)]
pub struct MediaArguments {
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
    /// Where to serve the HTTP API. Whoever can connect sees all calls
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
    /// Its certificate and those that lead to the authority, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_certificate: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    pub tls_key: Option<PathBuf>,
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
    /// The unchanging address that applications bind to; phones find the agent on its port 5060
    #[arg(long, value_name = "IP")]
    pub internal_address: IpAddr,
    /// The address that applications see all peers at [default: 192.0.0.8, or 100::8]
    #[arg(long, value_name = "IP")]
    pub peer_address: Option<IpAddr>,
    /// Where to serve `trim ctl`. Whoever can connect controls the agent
    #[arg(long, value_name = "IP:PORT", default_value_t = ue_agent::api::DEFAULT_ADDRESS)]
    pub api: SocketAddr,
    /// A file with the digest password; or set TRIM_PASSWORD
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// The digest user name, where it is not the user part of --user
    #[arg(long, value_name = "NAME")]
    pub auth_name: Option<String>,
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
    /// Hand over with QoS preconditions: media moves when this has succeeded; it gets the interface and its address
    #[arg(long, value_name = "PROGRAM")]
    pub reserve_command: Option<PathBuf>,
    #[command(flatten)]
    pub media: MediaArguments,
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
}

#[derive(Args)]
pub struct DemoArguments {
    /// The hook of the home network's translator
    #[arg(long, value_enum, default_value = "auto")]
    pub attach: AttachMode,
}

/// A value, or none for a word such as "never". Not an `Option`, which clap reads as "may be left out".
#[derive(Clone, Copy)]
pub struct Limit<T>(pub Option<T>);

#[derive(Clone, Copy)]
pub struct Advertised {
    pub local: IpAddr,
    pub public: IpAddr,
}

#[derive(Clone)]
pub struct NamedAddress {
    pub name: String,
    pub address: IpAddr,
}

fn named_address(text: &str) -> Result<NamedAddress, &'static str> {
    let named = text.split_once('=').and_then(|(name, address)| {
        Some(NamedAddress { name: name.trim().to_owned(), address: address.trim().parse().ok()? })
    });
    named.ok_or("write a name and an address, such as internal=10.0.0.5")
}

fn advertised(text: &str) -> Result<Advertised, &'static str> {
    let pair = text.split_once('=').and_then(|(local, public)| {
        Some(Advertised { local: local.trim().parse().ok()?, public: public.trim().parse().ok()? })
    });
    pair.filter(|pair| pair.local.is_ipv4() == pair.public.is_ipv4() && !pair.public.is_unspecified())
        .ok_or("write the local and the public address, of one family, such as 10.0.0.5=203.0.113.5")
}

fn duration(text: &str) -> Result<Duration, String> {
    let within_reason = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 86_400);
    within_reason.ok_or_else(|| "write a time of up to a day, such as 500ms or 10s".to_owned())
}

fn duration_or_never(text: &str) -> Result<Limit<Duration>, String> {
    if text == "never" {
        Ok(Limit(None))
    } else {
        duration(text).map(|time| Limit(Some(time))).map_err(|cure| cure + ", or never")
    }
}

fn with_unit(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.parse::<u64>().ok()?.checked_mul(*factor)
}

fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = with_unit(text, &[("", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)]);
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or("write a whole number of bytes, KiB, MiB or GiB, such as 64MiB")
}

fn rate(text: &str) -> Result<Limit<u64>, &'static str> {
    let bits =
        with_unit(text, &[("kbit", 1_000), ("Mbit", 1_000_000), ("Gbit", 1_000_000_000)]).filter(|bits| *bits > 0);
    if bits.is_some() || text == "max" { Ok(Limit(bits)) } else { Err("write a rate such as 500kbit or 2Mbit, or max") }
}

fn port_range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let range =
        text.split_once('-').and_then(|(first, last)| Some(first.trim().parse().ok()?..=last.trim().parse().ok()?));
    range.filter(|range| !range.is_empty()).ok_or("write the first and the last port, such as 10000-32767")
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "write an address, or a network such as 192.0.2.0/24")
}

fn routable_uri(text: &str) -> Result<Uri, &'static str> {
    text.parse()
        .ok()
        .filter(|uri| Peer::of(uri).is_some())
        .ok_or("write a SIP URI such as sip:192.0.2.1:5060, over UDP, TCP or TLS")
}

fn user_uri(text: &str) -> Result<Uri, &'static str> {
    routable_uri(text)
        .ok()
        .filter(|uri| uri.user().is_some())
        .ok_or("write a SIP URI with a user, such as sip:alice@example.org")
}
