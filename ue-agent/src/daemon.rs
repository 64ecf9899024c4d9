//! Connects the agent to sockets, its translator, the host's links and the clock.

use std::{collections::HashMap, net::SocketAddr, path::PathBuf, time::Duration};

use sip_control::{
    flow::Transport,
    time::{Clock, earliest},
    transport::{Event, ListenError, Sockets, Tls},
};
use tokio::{sync::mpsc, task::JoinSet};
use translator_user::{
    Translator,
    control::{self, MediaLink},
};

use crate::{
    Agent, Config, Output, Proxy,
    api::{Api, Job},
    links::Links,
    proxies,
};

/// How long a stopping agent waits for its BYEs and its unregistration to be answered.
const STOP_PATIENCE: Duration = Duration::from_secs(1);
const HOOK_PATIENCE: Duration = Duration::from_secs(20);

pub struct DaemonConfig {
    pub agent: Config,
    pub translator: translator_user::Config,
    pub api: SocketAddr,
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
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Sip(#[from] ListenError),
    #[error(transparent)]
    Translator(#[from] translator_user::Error),
    #[error("{0} has no proxy; add --proxy {0}=HOST:PORT, or one without an interface")]
    NoProxy(String),
    #[error("a proxy is given for {0:?}, which is not among the --interface names")]
    StrayProxy(String),
}

impl DaemonConfig {
    fn check_proxies(&self) -> Result<(), Error> {
        let (interfaces, mut named) = (&self.agent.interfaces, self.proxies.iter().flat_map(|proxy| &proxy.interface));
        if let Some(stray) = named.find(|name| !interfaces.contains(name)) {
            return Err(Error::StrayProxy(stray.clone()));
        }
        let is_served =
            |name: &&String| self.proxies.iter().any(|proxy| proxy.interface.as_ref().is_none_or(|own| own == *name));
        interfaces.iter().find(|name| !is_served(name)).map_or(Ok(()), |name| Err(Error::NoProxy(name.clone())))
    }
}

async fn run_hook(command: Option<PathBuf>, arguments: [String; 2]) -> Result<(), String> {
    let Some(command) = command else { return Ok(()) };
    let mut child = tokio::process::Command::new(&command);
    match tokio::time::timeout(HOOK_PATIENCE, child.args(arguments).kill_on_drop(true).status()).await {
        Ok(Ok(status)) if status.success() => Ok(()),
        Ok(Ok(status)) => Err(format!("{}: {status}", command.display())),
        Ok(Err(error)) => Err(format!("{}: {error}", command.display())),
        Err(_) => Err(format!("{} took longer than {HOOK_PATIENCE:?}", command.display())),
    }
}

/// Runs the agent until `stop`. It then ends its calls, and leaves the host as it found it.
pub async fn run(config: DaemonConfig, stop: impl Future<Output = ()>) -> Result<(), Error> {
    config.check_proxies()?;
    let api_listener = control::listen(config.api).await?;
    let mut translator = Translator::start(config.translator)?;
    let mut sockets = Sockets::new(config.tls);
    sockets.listen(config.agent.inside(), None)?;
    let mut links = Links::new(config.agent.interfaces.clone(), config.transport, config.sip_port);
    let has_names = config.proxies.iter().any(|proxy| proxy.host.ip().is_none());
    let (mut resolved, resolve_again) = proxies::watch(config.proxies, config.transport);
    let (network, proxies) = (translator.network.borrow_and_update().clone(), resolved.borrow_and_update().clone());
    let (usable, failure) = links.update(&network, &proxies, &mut sockets).await;
    failure.map_or(Ok(()), Err)?;
    if usable.is_empty() && !has_names {
        tracing::warn!("no interface has a carrier, an address and a route to its proxy; waiting for one");
    }
    let (jobs, mut asked) = mpsc::channel(64);
    let api = tokio::spawn(
        axum::serve(api_listener, Api { jobs, translator: translator.handle.clone() }.router()).into_future(),
    );
    tracing::info!("ready: SIP on {}, API on {}", config.agent.inside(), config.api);

    let (clock, mut media, mut stop) = (Clock::start(), MediaLink::default(), std::pin::pin!(stop));
    let (mut waiting, mut radio, mut reservation, mut stop_by) = (HashMap::new(), JoinSet::new(), JoinSet::new(), None);
    let mut agent = Agent::new(config.agent, rand::random());
    agent.set_links(clock.now(), usable);
    loop {
        while let Some((ticket, command)) = agent.poll_media() {
            media.send(&translator.handle, ticket, command);
        }
        while let Some(packet) = agent.poll_transmit() {
            sockets.send(packet);
        }
        while let Some(output) = agent.poll_output() {
            match output {
                Output::Done(ticket, outcome) => {
                    drop(waiting.remove(&ticket).map(|to: tokio::sync::oneshot::Sender<_>| to.send(outcome)))
                }
                Output::SwitchRadio { from, to } => {
                    drop(radio.spawn(run_hook(config.radio_command.clone(), [from, to])))
                }
                Output::Reserve { interface, address } => {
                    drop(reservation.spawn(run_hook(config.reserve_command.clone(), [interface, address.to_string()])))
                }
            }
        }
        if stop_by.is_some_and(|deadline| clock.now() >= deadline || agent.is_quiet()) {
            api.abort();
            return Ok(());
        }
        tokio::select! {
            event = sockets.next() => match event {
                Event::Received(packet) => agent.handle_packet(clock.now(), packet),
                Event::Unreachable(flow) => agent.handle_unreachable(clock.now(), &flow),
                Event::Closed(flow) => agent.handle_closed(clock.now(), &flow),
            },
            (ticket, reply) = media.next() => agent.handle_media_reply(clock.now(), ticket, reply),
            () = clock.sleep_until(earliest([agent.poll_timeout(), stop_by])) => agent.handle_timeout(clock.now()),
            is_new_network = async {
                tokio::select! {
                    Ok(()) = translator.network.changed() => true,
                    Ok(()) = resolved.changed() => false,
                    else => std::future::pending().await,
                }
            } => {
                if is_new_network {
                    let _ = resolve_again.try_send(());
                }
                let (network, proxies) = (translator.network.borrow().clone(), resolved.borrow().clone());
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
            () = &mut stop, if stop_by.is_none() => {
                agent.stop(clock.now());
                stop_by = Some(clock.now() + STOP_PATIENCE);
            }
        }
    }
}
