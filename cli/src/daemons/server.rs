//! `trim as`: its flags, and how it is set up and run.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use app_server::{AccessNetworks, PoolConfig, RedisAddress, Storage};
use clap::Args;
use daemon_support::Supervisor;
use ipnet::IpNet;
use sip_control::{
    b2bua::Policy,
    digest::Users,
    syntax::{Host, Uri},
};
use translator_user::control::Credentials;

use super::{daemon::Daemon, secrets::Secrets};
use crate::{
    flags::{
        access::{self, AccessArguments},
        context_client::ContextClientArguments,
        media::public_addresses,
        values::{
            Advertised, Limit, advertised, count_or_none, duration, duration_or_never,
            media_timeout, network, routable_uri,
        },
    },
    text_file,
};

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
    #[arg(
        long,
        value_name = "IP=PUBLIC-IP",
        num_args = 1..,
        value_delimiter = ',',
        value_parser = advertised
    )]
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
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = media_timeout)]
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
    pub context: ContextClientArguments,
    #[command(flatten)]
    pub access: AccessArguments,
}

impl Daemon for AsArguments {
    type Setup = app_server::DaemonConfig;
    type Reload = app_server::Config;
    const RELOADED: &[&str] = &["users", "trust", "access-networks", "rate-limit", "max-calls"];

    fn set_up(self) -> Result<Self::Setup> {
        set_up(self)
    }

    fn secrets(setup: &Self::Setup) -> Secrets {
        Secrets::of_listener(&setup.gate)
            .with_tls(&setup.tls)
            .with_token("translator-token-file", setup.pool.credentials.token.as_ref())
            .with_token(
                "context-token-file",
                setup.context.as_ref().and_then(|client| client.token.as_ref()),
            )
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.server
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(app_server::run_supervised(setup, supervisor, stop).await?)
    }
}

fn set_up(arguments: AsArguments) -> Result<app_server::DaemonConfig> {
    let users = match &arguments.users {
        Some(path) => text_file::read(path)?.parse().with_context(|| path.display().to_string())?,
        None => Users::default(),
    };
    let networks = match &arguments.access_networks {
        Some(path) => text_file::read(path)?.parse().with_context(|| path.display().to_string())?,
        None => AccessNetworks::default(),
    };
    ensure!(
        arguments.mih.is_none_or(|own| !own.ip().is_unspecified()),
        "--mih is told to devices, so it cannot be a wildcard"
    );
    ensure!(
        arguments.mih.is_none() || arguments.store.is_none(),
        "an AS in a cluster transfers no context; leave out --mih"
    );
    let tls = arguments.access.serving(access::trusting(arguments.tls_ca.as_deref())?)?;
    let gate = arguments.access.access_control()?;
    let storage = storage(&arguments)?;
    let credentials = Credentials {
        token: access::token(arguments.translator_token_file.as_deref(), "TRIM_TRANSLATOR_TOKEN")?,
        tls: arguments.translator_tls.then(|| tls.clone()),
    };
    let pool = PoolConfig {
        credentials,
        patience: arguments.translator_patience,
        media_timeout: arguments.media_timeout.0,
    };
    let translators = arguments.translator;
    if let Some(at) =
        (0..translators.len()).find(|at| translators[..*at].contains(&translators[*at]))
    {
        bail!("--translator names {} twice", translators[at]);
    }
    let locals: Vec<IpAddr> = arguments.sip.iter().map(|address| address.ip()).collect();
    let advertised = public_addresses(&arguments.advertise, &locals)?;
    let AsArguments { optimize_after, optimize_jitter, longest_hold, .. } = arguments;
    let server = app_server::Config {
        domain: arguments.domain,
        aliases: arguments.alias,
        users,
        networks,
        mih: arguments.mih,
        trust: arguments.trust,
        next_hop: arguments.next_hop,
        policy: Policy { optimize_after: optimize_after.0, optimize_jitter, longest_hold },
        max_calls: arguments.max_calls,
        rate_limit: arguments.rate_limit.0,
        ..app_server::Config::new(arguments.sip)
    };
    let api = arguments.api;
    let call_records = arguments.call_records;
    let context = arguments.context.client(&tls)?;
    let config = app_server::DaemonConfig {
        server,
        translators,
        api,
        tls,
        advertised,
        pool,
        gate,
        storage,
        call_records,
        context,
    };
    Ok(config)
}

fn storage(arguments: &AsArguments) -> Result<Storage> {
    // Redis wins, so that a packaged unit's --state-dir need not be taken out.
    let Some(url) = &arguments.store else {
        return Ok(arguments.state_dir.clone().map_or(Storage::Memory, Storage::Folder));
    };
    // Not parsed by clap, whose error would repeat a password.
    let address: RedisAddress = url.parse().context("--store")?;
    ensure!(
        !address.has_password(),
        "--store must not hold the password; use --store-password-file"
    );
    let password = access::secret(
        arguments.store_password_file.as_deref(),
        "TRIM_STORE_PASSWORD",
        "password",
    )?;
    Ok(Storage::Redis(
        password.iter().fold(address, |address, password| address.with_password(password)),
    ))
}
