//! Moves a single radio from one access point to the next, by the best method that the networks offer.
//!
//! Each method only prepares, and then leaves the calls to the handover manager.

mod fast;
mod radio;
mod supplicant;
mod transfer;
mod trigger;

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use access_router::host::{Host, Route};
use ipnet::IpNet;
pub use radio::Survey;
use radio::{Hook, Radio};
use sip_control::{
    mobility::{Lease, Mac},
    time::Clock,
};
use supplicant::Supplicant;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{sleep, timeout},
};
use translator_user::TUNNEL_INTERFACE;
pub use trigger::Trigger;

use crate::{Agent, Arrival, Command, CommandError, Link, Outcome, api::Job};

/// The waits for the response to a message that is not SIP.
const WAITS_MS: [u64; 4] = [150, 300, 600, 1200];
/// Of the default route that comes with a prepared address. It goes before one that the last network has left.
const METRIC: u32 = 50;

#[derive(Clone, Debug)]
pub enum RadioControl {
    /// The path of its control socket.
    Supplicant(PathBuf),
    Hook(PathBuf),
}

/// The best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Fast,
    Transfer,
    /// The home network buffers, and the device registers after the switch.
    Buffered,
    /// It is what is left when no other method is offered.
    Plain,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            ["fast handover", "context transfer", "in-home buffering", "the standard procedure"][*self as usize],
        )
    }
}

#[derive(Clone, Debug)]
pub struct RoamingConfig {
    pub interface: String,
    pub control: RadioControl,
    /// In dBm and dB.
    pub threshold: f32,
    pub hysteresis: f32,
    /// Those that may be used.
    pub methods: Vec<Method>,
}

/// The address, and maybe the proxy, that the radio's interface must use among those that it has.
pub(crate) type Assignment = Option<(IpAddr, Option<SocketAddr>)>;

/// Why a method did not take the device to an access point.
#[derive(Debug, thiserror::Error)]
enum Setback {
    /// Another method may.
    #[error("{0}")]
    NotOffered(String),
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::NotOffered(error.to_string())
    }
}

impl From<CommandError> for Setback {
    fn from(error: CommandError) -> Self {
        match error {
            CommandError::Refused { cause, .. } => Self::Refused(cause),
            other => Self::NotOffered(other.to_string()),
        }
    }
}

struct Roamer<R> {
    config: RoamingConfig,
    radio: R,
    trigger: Trigger,
    host: Host,
    jobs: mpsc::Sender<Job>,
    assignment: watch::Sender<Assignment>,
    /// The address and the route that we have given the interface.
    configured: Option<(IpNet, Route)>,
    clock: Clock,
    /// Those of this move that are left.
    candidates: Vec<Mac>,
}

/// Repeats a request until `receive` has its response.
async fn exchange<T, S, A>(
    whom: &str,
    mut send: impl FnMut() -> S,
    mut receive: impl FnMut() -> A,
) -> Result<T, Setback>
where
    S: Future<Output = io::Result<()>>,
    A: Future<Output = Option<T>>,
{
    for wait in WAITS_MS.map(Duration::from_millis) {
        send().await?;
        let response = async {
            loop {
                if let Some(response) = receive().await {
                    return response;
                }
            }
        };
        if let Ok(response) = timeout(wait, response).await {
            return Ok(response);
        }
    }
    Err(Setback::NotOffered(format!("{whom} does not answer")))
}

pub(crate) async fn run(
    config: RoamingConfig,
    host: Host,
    jobs: mpsc::Sender<Job>,
    assignment: watch::Sender<Assignment>,
) {
    match config.control.clone() {
        RadioControl::Supplicant(path) => {
            Roamer::new(config, Supplicant::new(path), host, jobs, assignment).watch().await
        }
        RadioControl::Hook(program) => {
            let hook = Hook { program, interface: config.interface.clone() };
            Roamer::new(config, hook, host, jobs, assignment).watch().await;
        }
    }
}

async fn read<T: Send + 'static>(jobs: &mpsc::Sender<Job>, read: fn(&Agent) -> T) -> Result<T, CommandError> {
    let (sender, receiver) = oneshot::channel();
    let _ = jobs.send(Job::Read(Box::new(move |agent| drop(sender.send(read(agent)))))).await;
    receiver.await.map_err(|_| CommandError::Busy)
}

impl<R: Radio + Sync> Roamer<R> {
    fn new(
        config: RoamingConfig,
        radio: R,
        host: Host,
        jobs: mpsc::Sender<Job>,
        assignment: watch::Sender<Assignment>,
    ) -> Self {
        let (trigger, clock) = (Trigger::new(config.threshold, config.hysteresis), Clock::start());
        Self { config, radio, trigger, host, jobs, assignment, configured: None, clock, candidates: Vec::new() }
    }

    async fn watch(mut self) {
        let mut has_failed = false;
        loop {
            sleep(R::PERIOD).await;
            let survey = self.radio.survey(self.trigger.is_weak).await;
            if let (Err(error), false) = (&survey, std::mem::replace(&mut has_failed, survey.is_err())) {
                tracing::warn!("cannot read the radio: {error}");
            }
            let Ok(Some(survey)) = survey else { continue };
            self.candidates = self.trigger.observe(self.clock.now(), &survey);
            if self.candidates.is_empty() {
                continue;
            }
            match self.roam(survey.current.0).await {
                Some((point, method)) => tracing::info!("roamed to {point} by {method}"),
                None => tracing::warn!("the signal is weak, and no other access point takes the calls"),
            }
            // One that is left over has been tried, or is no better.
            let _ = self.host.remove_link(TUNNEL_INTERFACE).await;
        }
    }

    async fn command(&self, command: Command) -> Result<Outcome, CommandError> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.jobs.send(Job::Command(command, reply)).await;
        outcome.await.unwrap_or(Err(CommandError::Busy))
    }

    fn pass_over(&mut self, point: Mac, cause: &str) {
        tracing::info!("not moving to {point}: {cause}");
        self.candidates.retain(|candidate| *candidate != point);
        self.trigger.rest(self.clock.now(), point);
    }

    /// The link of the radio, if the calls use it. Behind NAT, no address can be known beforehand.
    async fn link(&self) -> Option<(Link, bool)> {
        let current = read(&self.jobs, |agent| {
            agent.manager.current().map(|link| (link.clone(), agent.manager.attachment(link).nat.is_none()))
        });
        current.await.ok().flatten().filter(|(link, _)| link.name == self.config.interface)
    }

    async fn roam(&mut self, present: Mac) -> Option<(Mac, Method)> {
        for method in [Method::Fast, Method::Transfer] {
            let is_allowed = self.config.methods.contains(&method) && !self.candidates.is_empty();
            let Some((link, true)) = self.link().await.filter(|_| is_allowed) else { continue };
            match if method == Method::Fast {
                self.hand_over_fast(&link).await
            } else {
                self.transfer_context(&link).await
            } {
                Ok(point) => return Some((point, method)),
                Err(setback) => tracing::info!("no {method}: {setback}"),
            }
        }
        self.switch_unprepared(present).await
    }

    async fn switch_unprepared(&mut self, present: Mac) -> Option<(Mac, Method)> {
        let is_in_use = self.link().await.is_some();
        let may_buffer = is_in_use && self.config.methods.contains(&Method::Buffered) && !self.candidates.is_empty();
        let is_buffered = may_buffer && self.command(Command::Announce(None)).await.is_ok();
        if may_buffer && !is_buffered && self.would_lose_calls().await {
            self.candidates.clone().into_iter().for_each(|point| self.pass_over(point, "the registration is refused"));
        }
        let mut is_refused = false;
        while let Some(&point) = self.candidates.first() {
            if is_in_use {
                self.command(Command::Depart).await.ok()?;
            }
            let switched = self.switch_to(point).await;
            let arrived = if is_in_use { self.register(None).await } else { Ok(()) };
            is_refused |= matches!(arrived, Err(Setback::Refused(_)));
            match switched.and(arrived) {
                Ok(()) => return Some((point, if is_buffered { Method::Buffered } else { Method::Plain })),
                Err(setback) => self.pass_over(point, &setback.to_string()),
            }
        }
        if is_refused && let Err(setback) = self.return_to(present).await {
            tracing::warn!("cannot return to {present}: {setback}");
        }
        None
    }

    /// A home network that refuses us here would also refuse to move the calls.
    async fn would_lose_calls(&self) -> bool {
        let has_calls = read(&self.jobs, |agent| agent.manager.registers && agent.b2bua.call_count() > 0).await;
        has_calls == Ok(true) && matches!(self.command(Command::Register).await, Err(CommandError::NotRegistered(_)))
    }

    /// A weak signal is better than a network that refuses the calls.
    async fn return_to(&mut self, point: Mac) -> Result<(), Setback> {
        self.command(Command::Depart).await?;
        let switched = self.switch_to(point).await;
        switched.and(self.register(None).await)
    }

    /// What we have configured belongs to the network that is left.
    async fn switch_to(&mut self, point: Mac) -> Result<(), Setback> {
        self.radio.switch(point).await?;
        self.assignment.send_replace(None);
        if let Some((address, route)) = self.configured.take() {
            // The host's own network manager may have been quicker.
            let _ = self.host.remove_route(route).await;
            let _ = self.host.remove_address(route.ifindex, address).await;
        }
        Ok(())
    }

    async fn configure(&mut self, ifindex: u32, Lease { address, gateway, proxy }: Lease) -> io::Result<()> {
        let everywhere = IpNet::new_assert(address.addr(), 0).trunc();
        let route = Route { destination: everywhere, gateway: Some(gateway), ifindex, metric: METRIC };
        self.assignment.send_replace(Some((address.addr(), proxy)));
        self.configured = Some((address, route));
        self.host.add_address(ifindex, address).await?;
        self.host.set_route(route).await
    }

    async fn arrive(&self, address: Option<IpAddr>, is_prepared: bool) -> Result<Outcome, CommandError> {
        self.command(Command::Arrive(Arrival { interface: self.config.interface.clone(), address, is_prepared })).await
    }

    /// The ordinary end of a handover. The interface may first show the last network's address, and then lose it.
    async fn register(&self, address: Option<IpAddr>) -> Result<(), Setback> {
        match self.arrive(address, false).await {
            Err(CommandError::NoNetwork) => self.arrive(address, false).await,
            outcome => outcome,
        }?;
        Ok(())
    }
}
