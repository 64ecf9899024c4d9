//! Sets up the translator, the AS and the agent from their arguments.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use app_server::{AccessNetworks, PoolConfig, RedisAddress, Storage};
use daemon_support::{
    Supervisor,
    auth::AccessControl,
    privileges::{self, CapabilitySet},
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sha2::{Digest, Sha256};
use sip_control::{b2bua::Policy, digest::Users};
use translator_user::{
    Attach, BufferLimits, Mode, Options, Translator,
    control::{self, Credentials},
    ng,
};

use crate::{
    access,
    arguments::{AsArguments, MediaArguments, TranslatorArguments, UeArguments},
    text_file,
    values::Advertised,
};

/// Addresses that no real host has: the IPv4 dummy address (RFC 7600) and one of the discard prefix
/// (RFC 6666).
const DEFAULT_PEER: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(192, 0, 0, 8), Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 8));

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    // The usual soft limit is far below the number of SIP connections that we allow.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

fn translator_config(
    mode: Mode,
    interfaces: Vec<String>,
    attach: Attach,
    media: MediaArguments,
) -> translator_user::Config {
    let buffer = BufferLimits {
        total_bytes: media.buffer_total,
        subscriber_bytes: media.buffer_per_subscriber,
        longest_hold: media.longest_hold,
        extra_rate: media.release_extra.0,
    };
    translator_user::Config {
        mode,
        interfaces,
        attach,
        ports: media.ports,
        grace: media.grace,
        buffer,
        state_dir: media.state_dir,
    }
}

/// `locals` are the addresses that the daemon was given.
fn public_addresses(
    advertised: &[Advertised],
    locals: &[IpAddr],
) -> Result<HashMap<IpAddr, IpAddr>> {
    for (at, Advertised { local, public }) in advertised.iter().enumerate() {
        let is_given = locals.iter().any(|given| given == local || given.is_unspecified());
        ensure!(
            is_given,
            "--advertise names {local}, which the daemon does not use; write the local address \
             first"
        );
        let is_repeated = advertised[..at]
            .iter()
            .any(|earlier| earlier.local == *local || earlier.public == *public);
        ensure!(
            !is_repeated,
            "--advertise names {local} or {public} twice; give each address one partner"
        );
    }
    Ok(advertised.iter().map(|pair| (pair.local, pair.public)).collect())
}

pub struct TranslatorSetup {
    config: translator_user::Config,
    options: Options,
    pub gate: AccessControl,
    listen: SocketAddr,
    metrics: Option<SocketAddr>,
    ng: Option<SocketAddr>,
    ng_config: ng::Config,
    ng_options: ng::Options,
}

pub fn translator(arguments: TranslatorArguments) -> Result<TranslatorSetup> {
    let TranslatorArguments { interface, address, listen, attach, media, .. } = arguments;
    let advertised = public_addresses(&arguments.advertise, &address)?;
    let networks: HashMap<IpAddr, String> =
        arguments.network.into_iter().map(|named| (named.address, named.name)).collect();
    if let Some(stray) = networks.keys().find(|named| !address.contains(named)) {
        bail!("--network names {stray}, which is no --address; add it there");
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
        gate: arguments.gate.gate()?,
        listen,
        metrics: arguments.metrics,
        ng: arguments.ng,
        ng_config,
        ng_options,
    })
}

impl TranslatorSetup {
    pub async fn run(
        self,
        mut supervisor: Supervisor<()>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let Self { config, options, gate, listen, ng_config, ng_options, .. } = self;
        let listener = gate.listen(listen).await?;
        let metrics_listener = match self.metrics {
            Some(address) => Some(control::listen(address).await?),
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
        translator.serve_control_behind(gate, listener.into_std()?)?;
        tracing::info!("ready: control on {control_address}");
        supervisor.report_ready();
        let mut stop = std::pin::pin!(stop);
        loop {
            tokio::select! {
                path = translator.silent_paths.recv() => ensure!(path.is_some(), translator_user::Error::Stopped),
                Some(()) = supervisor.next_reload() => {}
                () = &mut stop => return Ok(()),
            }
        }
    }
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

pub fn application_server(arguments: AsArguments) -> Result<app_server::DaemonConfig> {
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
    let tls = arguments.gate.serving(access::trusting(arguments.tls_ca.as_deref())?)?;
    let gate = arguments.gate.gate()?;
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

pub struct AgentSetup {
    pub config: ue_agent::DaemonConfig,
    pub options: ue_agent::Options,
}

pub fn agent(arguments: UeArguments) -> Result<AgentSetup> {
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
        gate: arguments.gate.gate()?,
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

pub fn reset(state_dir: &Path) -> Result<()> {
    // Each refuses while its daemon runs. The translator goes first, since it alone needs
    // privileges.
    let had_translator = block_on(async { Ok(translator_user::reset(state_dir).await?) })?;
    let had_any = had_translator
        | ue_agent::reset(state_dir)?
        | app_server::reset(state_dir)?
        | context_server::reset(state_dir)?;
    println!(
        "{} {}",
        if had_any { "gave up the state in" } else { "there is no state in" },
        state_dir.display()
    );
    Ok(())
}
