//! Connects the agent to sockets, its translator, the host's links and the clock.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use access_router::host::Host;
use daemon_support::{
    Supervisor,
    auth::AccessControl,
    http,
    privileges::{self, CapabilitySet},
};
use sip_control::{
    flow::Transport,
    media::MediaCommand,
    time::{Clock, Time, earliest},
    transport::{Event, ListenError, Sockets, Tls},
};
use state_store::Store;
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
};
use translator_user::{
    Handle, TUNNEL_INTERFACE, Translator,
    control::{BindingOwner, MediaLink},
};

use crate::{
    Agent, Config, ContextConfig, Method, Options, Output, Proxy, RadioControl, RoamingConfig,
    api::{Api, Job},
    context::{Context, Situation},
    host::{hook, link_watcher::Links, proxies},
    roaming,
};

/// How long a stopping agent waits for its BYEs and its unregistration to be answered.
const STOP_PATIENCE: Duration = Duration::from_secs(1);
/// Longer than the journal puts anything off.
const LAST_CALL: Duration = Duration::from_secs(60);
const STORE: &str = "agent";

pub struct DaemonConfig {
    pub agent: Config,
    /// Its state directory is the agent's too.
    pub translator: translator_user::Config,
    pub api: SocketAddr,
    /// In front of the API.
    pub gate: AccessControl,
    /// In order of preference.
    pub proxies: Vec<Proxy>,
    pub transport: Transport,
    pub tls: Tls,
    /// The SIP port on each access network; 0 lets the kernel choose.
    pub sip_port: u16,
    /// Run with the old and the new interface as arguments, to switch a single radio.
    pub radio_command: Option<PathBuf>,
    /// Run with an interface and its address, to get resources for the sessions that move there.
    pub reserve_command: Option<PathBuf>,
    /// It needs a name for the device.
    pub context: Option<ContextConfig>,
    pub roaming: Option<RoamingConfig>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Sip(#[from] ListenError),
    #[error(transparent)]
    Translator(#[from] translator_user::Error),
    #[error(transparent)]
    Store(#[from] state_store::Error),
    #[error("the radio is {0:?}, which is not among the --interface names")]
    StrayRadio(String),
    #[error("cannot prepare to roam: {0}")]
    Roaming(std::io::Error),
    #[error("{0} has no proxy; add --proxy {0}=HOST:PORT, or one without an interface")]
    NoProxy(String),
    #[error("a proxy is given for {0:?}, which is not among the --interface names")]
    StrayProxy(String),
}

impl DaemonConfig {
    /// Makes the tunnel one of the interfaces, and removes one that an earlier run has left.
    async fn prepare_roaming(&mut self) -> Result<Option<(RoamingConfig, Host)>, Error> {
        let Some(roaming) = self.roaming.take() else { return Ok(None) };
        self.agent.interfaces.push(TUNNEL_INTERFACE.to_owned());
        self.translator.interfaces.push(TUNNEL_INTERFACE.to_owned());
        let host = Host::connect().map_err(Error::Roaming)?;
        host.remove_link(TUNNEL_INTERFACE).await.map_err(Error::Roaming)?;
        Ok(Some((roaming, host)))
    }

    /// Checks that the settings fit together, without a look at the host.
    ///
    /// # Errors
    ///
    /// When an interface has no proxy, or a proxy or the radio names one that is not listed.
    pub fn check(&self) -> Result<(), Error> {
        if let Some(radio) =
            self.roaming.as_ref().filter(|radio| !self.agent.interfaces.contains(&radio.interface))
        {
            return Err(Error::StrayRadio(radio.interface.clone()));
        }
        let interfaces = &self.agent.interfaces;
        let mut named = self.proxies.iter().flat_map(|proxy| &proxy.interface);
        if let Some(stray) = named.find(|name| !interfaces.contains(name)) {
            return Err(Error::StrayProxy(stray.clone()));
        }
        let is_served = |name: &&String| {
            self.proxies.iter().any(|proxy| proxy.interface.as_ref().is_none_or(|own| own == *name))
        };
        interfaces
            .iter()
            .find(|name| !is_served(name))
            .map_or(Ok(()), |name| Err(Error::NoProxy(name.clone())))
    }
}

async fn run_hook(command: Option<PathBuf>, [first, second]: [String; 2]) -> Result<(), String> {
    let Some(command) = command else { return Ok(()) };
    hook::run(&command, &[&first, &second]).await
}

/// Gives up the calls in a state directory. Returns whether there were any files.
///
/// # Errors
///
/// When an agent is using them.
pub fn reset(state_dir: &Path) -> Result<bool, Error> {
    Ok(Store::remove(state_dir, STORE)?)
}

fn restore(folder: &Path, agent: &mut Agent) -> Result<(Store, Clock), Error> {
    let mut store = Store::open(folder, STORE)?;
    let clock = Clock::starting_at(Time::ZERO + store.keep_time()?);
    agent.keep_journal();
    for kind in Agent::KINDS {
        store.load_records(kind, |name, record| agent.restore(clock.now(), kind, name, record))?;
    }
    tracing::info!("going on with {} calls from {}", agent.b2bua.call_count(), folder.display());
    Ok((store, clock))
}

/// A crash may have left bindings of calls that were not stored yet.
async fn free_unused_bindings(translator: &Handle, agent: &Agent) {
    let used: HashSet<_> = agent.b2bua.bindings().map(|(_, id)| id).collect();
    if let Err(error) = translator.free_unused(BindingOwner::CALLS, |id| used.contains(&id)).await {
        tracing::warn!("cannot free the bindings of lost calls: {error}");
    }
}

fn save(agent: &mut Agent, store: &mut Store, horizon: Time) {
    agent.take_changes(horizon, |kind, name, record| store.put(kind, name, record));
    store.commit();
}

/// Runs the agent until `stop`. Without a state directory it then ends its calls, and leaves the
/// host as it found it.
pub async fn run(config: DaemonConfig, stop: impl Future<Output = ()>) -> Result<(), Error> {
    run_with(config, Options::default(), stop).await
}

/// As [`run`], with further settings.
pub async fn run_with(
    config: DaemonConfig,
    options: Options,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    run_supervised(config, options, Supervisor::default(), stop).await
}

/// As [`run_with`]. It tells `supervisor` when it is ready, and gives that one's settings to
/// [`Agent::reload`].
pub async fn run_supervised(
    mut config: DaemonConfig,
    options: Options,
    mut supervisor: Supervisor<Config>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    config.check()?;
    let roaming = config.prepare_roaming().await?;
    let api_listener = config.gate.listen(config.api).await?;
    let mut agent = Agent::with_options(config.agent.clone(), options, rand::random());
    agent.b2bua.report_events();
    let state_dir = config.translator.state_dir.as_deref();
    let (mut store, clock) =
        state_dir.map(|folder| restore(folder, &mut agent)).transpose()?.unzip();
    let clock = clock.unwrap_or_else(Clock::since_epoch);
    agent.b2bua.set_wall_clock(clock.wall_clock());
    let mut translator = Translator::start(config.translator)?;
    let mut links =
        Links::open(&config.agent, config.transport, config.sip_port).map_err(|error| {
            translator_user::Error::Kernel { action: "open netlink", cause: error.to_string() }
        })?;
    // Hooks get what the agent was started with.
    let has_radio_hook = roaming
        .as_ref()
        .is_some_and(|(roaming, _)| matches!(roaming.control, RadioControl::Hook(_)));
    if config.radio_command.is_none() && config.reserve_command.is_none() && !has_radio_hook {
        let raw = if roaming.is_some() { CapabilitySet::NET_RAW } else { CapabilitySet::empty() };
        privileges::keep_only(CapabilitySet::NET_ADMIN | CapabilitySet::NET_BIND_SERVICE | raw);
    }
    free_unused_bindings(&translator.handle, &agent).await;
    let mut sockets = Sockets::new(config.tls);
    sockets.listen(agent.inside, None)?;
    let has_names = config.proxies.iter().any(|proxy| proxy.host.ip().is_none());
    let (mut resolved, resolve_again) = proxies::watch(config.proxies, config.transport);
    let mut network = translator.network.borrow_and_update().clone();
    let proxies = resolved.borrow_and_update().clone();
    let (usable, failure) = links.update(&network, &proxies, &mut sockets).await;
    failure.map_or(Ok(()), Err)?;
    if usable.is_empty() && !has_names {
        tracing::warn!(
            "no interface has a carrier, an address and a route to its proxy; waiting for one"
        );
    }
    let (jobs, mut asked) = mpsc::channel(64);
    let (fault, store_fault) = watch::channel(None);
    let (situation, watched) = watch::channel(Situation::default());
    let context =
        (config.context.as_ref().zip(config.agent.device.as_ref())).map(|(context, device)| {
            Context::new(
                context.client.clone(),
                &config.agent.user.identity().user,
                device,
                watched,
            )
        });
    // They end with this function.
    let mut tasks = JoinSet::new();
    context.clone().map(|context| tasks.spawn(context.follow(jobs.clone())));
    if let Some((roaming, host)) = roaming {
        if roaming.methods.contains(&Method::Transfer) {
            agent.subscribe(clock.now());
        }
        let (assign, assignment) = watch::channel(None);
        links.radio = Some((roaming.interface.clone(), assignment));
        tasks.spawn(roaming::run(roaming, host, jobs.clone(), assign, store.is_some()));
    }
    let pages = Api { jobs, translator: translator.handle.clone(), store_fault, context }.router();
    tasks.spawn(http::serve(api_listener, config.gate.with_body_limit(Api::body_limit), pages));
    tracing::info!("ready: SIP on {}, API on {}", agent.inside, config.api);
    supervisor.report_ready();

    let mut media = MediaLink::default();
    let mut stop = std::pin::pin!(stop);
    let mut waiting = HashMap::new();
    let mut radio = JoinSet::new();
    let mut reservation = JoinSet::new();
    let mut stop_by = None;
    agent.set_links(clock.now(), usable);
    loop {
        let (deletions, others): (Vec<_>, Vec<_>) = std::iter::from_fn(|| agent.poll_media())
            .partition(|(_, command)| matches!(command, MediaCommand::Delete { .. }));
        others
            .into_iter()
            .for_each(|(ticket, command)| media.send(&translator.handle, ticket, command));
        while let Some(event) = agent.b2bua.poll_event() {
            event.log();
        }
        if let Some(store) = &mut store {
            save(&mut agent, store, clock.now());
            fault.send_replace(store.fault().map(str::to_owned));
        }
        // A stored call must never name a binding that has been freed.
        deletions
            .into_iter()
            .for_each(|(ticket, command)| media.send(&translator.handle, ticket, command));
        while let Some(packet) = agent.poll_transmit() {
            links.prepare_to_send(&packet.flow);
            sockets.send(packet);
        }
        if let Some(now) = config.context.as_ref().map(|context| context.situation(&agent)) {
            situation.send_if_modified(|known| std::mem::replace(known, now.clone()) != now);
        }
        while let Some(output) = agent.poll_output() {
            match output {
                Output::Done(ticket, outcome) => {
                    if let Some(to) = waiting.remove(&ticket) {
                        let _ = tokio::sync::oneshot::Sender::send(to, outcome);
                    }
                }
                Output::SwitchRadio { from, to } => {
                    drop(radio.spawn(run_hook(config.radio_command.clone(), [from, to])))
                }
                Output::Reserve { interface, address } => drop(reservation.spawn(run_hook(
                    config.reserve_command.clone(),
                    [interface, address.to_string()],
                ))),
            }
        }
        if stop_by.is_some_and(|deadline| clock.now() >= deadline || agent.is_quiet()) {
            return Ok(());
        }
        let retry_at =
            store.as_ref().and_then(Store::fault).map(|_| clock.now() + state_store::RETRY);
        tokio::select! {
            event = sockets.next() => match event {
                Event::Received(packet) => agent.handle_packet(clock.now(), packet),
                Event::Unreachable(flow) => agent.handle_unreachable(clock.now(), &flow),
                Event::Closed(flow) => agent.handle_closed(clock.now(), &flow),
            },
            (ticket, reply) = media.next() => agent.handle_media_reply(clock.now(), ticket, reply),
            () = clock.sleep_until(earliest([agent.poll_timeout(), stop_by, retry_at])) => agent.handle_timeout(clock.now()),
            () = links.watch_neighbours() => {}
            () = async {
                tokio::select! {
                    Ok(()) = translator.network.changed() => {}
                    Ok(()) = resolved.changed() => {}
                    else => std::future::pending().await,
                }
            } => {
                if std::mem::replace(&mut network, translator.network.borrow().clone()) != network {
                    let _ = resolve_again.try_send(());
                }
                let proxies = resolved.borrow().clone();
                let (usable, failure) = links.update(&network, &proxies, &mut sockets).await;
                failure.inspect(|error| tracing::warn!("{error}"));
                agent.set_links(clock.now(), usable);
            }
            binding = translator.silent_paths.recv() => agent.report_silent_path(clock.now(), binding.ok_or(translator_user::Error::Stopped)?),
            Some(Ok(outcome)) = radio.join_next() => agent.radio_switched(clock.now(), outcome),
            Some(Ok(outcome)) = reservation.join_next() => agent.resources_reserved(clock.now(), outcome),
            Some(job) = asked.recv() => match job {
                Job::Read(read) => read(&agent),
                Job::Command(command, reply) => drop(waiting.insert(agent.command(clock.now(), command), reply)),
            },
            Some(config) = supervisor.next_reload() => {
                links.set_trust(config.trust.clone());
                resolved.mark_changed();
                agent.reload(clock.now(), config);
            }
            () = &mut stop, if stop_by.is_none() => {
                if let Some(store) = &mut store {
                    while agent.b2bua.has_changes() {
                        save(&mut agent, store, clock.now() + LAST_CALL);
                    }
                    return Ok(());
                }
                agent.stop(clock.now());
                stop_by = Some(clock.now() + STOP_PATIENCE);
            }
        }
    }
}
