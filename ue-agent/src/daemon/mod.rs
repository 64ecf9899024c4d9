//! Connects the agent to sockets, its translator, the host's links and the clock.

mod access;
mod config;
mod hooks;
mod storage;

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use access::{Access, AccessEvent};
pub use config::{DaemonConfig, Error};
use daemon_support::{
    Supervisor, http,
    privileges::{self, CapabilitySet},
};
use hooks::{Finished, Hooks};
use sip_control::{
    media::MediaCommand,
    time::{Clock, Time, earliest},
    transport::{Event, Sockets},
};
use storage::Storage;
pub use storage::reset;
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
};
use translator_user::{
    Handle, Translator,
    control::{BindingOwner, MediaLink},
};

use crate::{
    agent::Agent,
    api::Api,
    context::{Context, ContextConfig, Situation},
    handle::{self, AgentHandle, Job},
    host::{link_watcher::LinkWatcher, proxies},
    model::{Config, Options, Output, Ticket},
    roaming::{self, Method, RadioControl, RoamingConfig},
};

/// How long a stopping agent waits for its BYEs and its unregistration to be answered.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// A crash may have left bindings of calls that were not stored yet.
async fn free_unused_bindings(translator: &Handle, agent: &Agent) {
    let used: HashSet<_> = agent.b2bua().bindings().map(|(_, id)| id).collect();
    if let Err(error) = translator.free_unused(BindingOwner::CALLS, |id| used.contains(&id)).await {
        tracing::warn!("cannot free the bindings of lost calls: {error}");
    }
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
    config: DaemonConfig,
    options: Options,
    mut supervisor: Supervisor<Config>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let daemon = Daemon::start(config, options).await?;
    supervisor.report_ready();
    daemon.serve(supervisor, stop).await
}

/// Hooks get what the agent was started with, so with one it keeps all its capabilities.
fn drop_privileges(has_command: bool, roaming: Option<&RoamingConfig>) {
    let has_hook = roaming.is_some_and(|roaming| matches!(roaming.control, RadioControl::Hook(_)));
    if !has_command && !has_hook {
        let raw = if roaming.is_some() { CapabilitySet::NET_RAW } else { CapabilitySet::empty() };
        privileges::keep_only(CapabilitySet::NET_ADMIN | CapabilitySet::NET_BIND_SERVICE | raw);
    }
}

/// The agent with all that it reads and writes. The fields are dropped in this order, so the tasks
/// end before the translator does.
struct Daemon {
    hooks: Hooks,
    media: MediaLink,
    /// The API, the context client and roaming.
    _tasks: JoinSet<()>,
    jobs: mpsc::Receiver<Job>,
    replies: HashMap<Ticket, handle::Reply>,
    context: Option<(ContextConfig, watch::Sender<Situation>)>,
    access: Access,
    translator: Translator,
    storage: Option<Storage>,
    agent: Agent,
    clock: Clock,
}

impl Daemon {
    async fn start(mut config: DaemonConfig, options: Options) -> Result<Self, Error> {
        config.check()?;
        let roaming = config.prepare_roaming().await?;
        let api_listener = config.gate.listen(config.api).await?;
        let mut agent = Agent::with_options(config.agent.clone(), options, rand::random());
        agent.report_events();
        let (fault, store_fault) = watch::channel(None);
        let state_dir = config.translator.state_dir.as_deref();
        let restored = state_dir.map(|folder| Storage::restore(folder, &mut agent, fault));
        let (storage, clock) = restored.transpose()?.unzip();
        let clock = clock.unwrap_or_else(Clock::since_epoch);
        agent.set_wall_clock(clock.wall_clock());

        let translator = Translator::start(config.translator)?;
        let links = LinkWatcher::open(&config.agent, config.transport, config.sip_port);
        let mut links = links.map_err(|error| translator_user::Error::Kernel {
            action: "open netlink",
            cause: error.to_string(),
        })?;
        let has_command = config.radio_command.is_some() || config.reserve_command.is_some();
        drop_privileges(has_command, roaming.as_ref().map(|(roaming, _)| roaming));
        free_unused_bindings(&translator.handle, &agent).await;

        let (handle, jobs) = AgentHandle::channel();
        let roamer = roaming.map(|(roaming, host)| {
            if roaming.methods.contains(&Method::Transfer) {
                agent.subscribe(clock.now());
            }
            let assignment = links.follow_radio(roaming.interface.clone());
            roaming::run(roaming, host, handle.clone(), assignment, storage.is_some())
        });
        let mut sockets = Sockets::new(config.tls);
        sockets.listen(agent.inside(), None)?;
        let has_names = config.proxies.iter().any(|proxy| proxy.host.ip().is_none());
        let proxies = proxies::watch(config.proxies, config.transport);
        let mut access = Access::new(sockets, links, translator.network.clone(), proxies);
        let (usable, failure) = access.update().await;
        failure.map_or(Ok(()), Err)?;
        if usable.is_empty() && !has_names {
            tracing::warn!(
                "no interface has a carrier, an address and a route to its proxy; waiting for one"
            );
        }

        let (situation, watched) = watch::channel(Situation::default());
        let user = config.agent.user.identity().user;
        let named = config.context.as_ref().zip(config.agent.device.as_ref());
        let context = named
            .map(|(context, device)| Context::new(context.client.clone(), &user, device, watched));
        let mut tasks = JoinSet::new();
        if let Some(context) = context.clone() {
            tasks.spawn(context.follow(handle.clone()));
        }
        if let Some(roamer) = roamer {
            tasks.spawn(roamer);
        }
        let api =
            Api { agent: handle, translator: translator.handle.clone(), store_fault, context };
        let access_control = config.gate.with_body_limit(Api::body_limit);
        tasks.spawn(http::serve(api_listener, access_control, api.router()));
        tracing::info!("ready: SIP on {}, API on {}", agent.inside(), config.api);
        agent.set_links(clock.now(), usable);
        Ok(Self {
            hooks: Hooks::new(config.radio_command, config.reserve_command),
            media: MediaLink::default(),
            _tasks: tasks,
            jobs,
            replies: HashMap::new(),
            context: config.context.map(|context| (context, situation)),
            access,
            translator,
            storage,
            agent,
            clock,
        })
    }

    async fn serve(
        mut self,
        mut supervisor: Supervisor<Config>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let clock = self.clock;
        let mut stop = std::pin::pin!(stop);
        let mut stop_by = None;
        loop {
            self.store_and_send();
            self.pass_on_outputs();
            if stop_by.is_some_and(|deadline| clock.now() >= deadline || self.agent.is_quiet()) {
                return Ok(());
            }
            let retry_at = self.storage.as_ref().and_then(|storage| storage.retry_at(clock.now()));
            let deadline = earliest([self.agent.poll_timeout(), stop_by, retry_at]);
            tokio::select! {
                event = self.access.next() => self.handle_access_event(clock.now(), event).await,
                (ticket, reply) = self.media.next() => {
                    self.agent.handle_media_reply(clock.now(), ticket, reply);
                }
                () = clock.sleep_until(deadline) => self.agent.handle_timeout(clock.now()),
                binding = self.translator.silent_paths.recv() => {
                    let binding = binding.ok_or(translator_user::Error::Stopped)?;
                    self.agent.report_silent_path(clock.now(), binding);
                }
                Some(finished) = self.hooks.next() => match finished {
                    Finished::Radio(result) => self.agent.radio_switched(clock.now(), result),
                    Finished::Reservation(result) => {
                        self.agent.resources_reserved(clock.now(), result);
                    }
                },
                Some(job) = self.jobs.recv() => match job {
                    Job::Read(read) => read(&self.agent),
                    Job::Command(command, reply) => {
                        self.replies.insert(self.agent.command(clock.now(), command), reply);
                    }
                },
                Some(config) = supervisor.next_reload() => {
                    self.access.reload(config.trust.clone());
                    self.agent.reload(clock.now(), config);
                }
                () = &mut stop, if stop_by.is_none() => {
                    if let Some(storage) = &mut self.storage {
                        storage.flush(clock.now(), &mut self.agent);
                        return Ok(());
                    }
                    self.agent.stop(clock.now());
                    stop_by = Some(clock.now() + STOP_TIMEOUT);
                }
            }
        }
    }

    async fn handle_access_event(&mut self, now: Time, event: AccessEvent) {
        match event {
            AccessEvent::Sip(Event::Received(packet)) => self.agent.handle_packet(now, packet),
            AccessEvent::Sip(Event::Unreachable(flow)) => self.agent.handle_unreachable(now, &flow),
            AccessEvent::Sip(Event::Closed(flow)) => self.agent.handle_closed(now, &flow),
            AccessEvent::Changed => {
                let (usable, failure) = self.access.update().await;
                if let Some(error) = failure {
                    tracing::warn!("{error}");
                }
                self.agent.set_links(self.clock.now(), usable);
            }
        }
    }

    /// A call is stored before its messages leave, and must never name a binding that is freed.
    fn store_and_send(&mut self) {
        let mut deletions = Vec::new();
        while let Some((ticket, command)) = self.agent.poll_media() {
            if matches!(command, MediaCommand::Delete { .. }) {
                deletions.push((ticket, command));
            } else {
                self.media.send(&self.translator.handle, ticket, command);
            }
        }
        self.agent.log_events();
        if let Some(storage) = &mut self.storage {
            storage.save(self.clock.now(), &mut self.agent);
        }
        for (ticket, command) in deletions {
            self.media.send(&self.translator.handle, ticket, command);
        }
        while let Some(packet) = self.agent.poll_transmit() {
            self.access.send(packet);
        }
    }

    fn pass_on_outputs(&mut self) {
        if let Some((context, situation)) = &self.context {
            let present = context.situation(&self.agent);
            if *situation.borrow() != present {
                situation.send_replace(present);
            }
        }
        while let Some(output) = self.agent.poll_output() {
            match output {
                Output::Done(ticket, result) => {
                    if let Some(reply) = self.replies.remove(&ticket) {
                        let _ = reply.send(result);
                    }
                }
                Output::SwitchRadio { from, to } => self.hooks.switch_radio(from, to),
                Output::Reserve { interface, address } => self.hooks.reserve(interface, address),
            }
        }
    }
}
