//! Moves a single radio from one access point to the next, by the best method that the networks
//! offer.
//!
//! Each method only prepares, and then leaves the calls to the handover manager.

mod fast;
mod lease;
mod radio;
mod supplicant;
mod transfer;
mod trigger;
mod unprepared;

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use access_router::host::Host;
use lease::Leases;
pub use radio::Survey;
use radio::{Hook, Need, Radio};
use sip_control::{
    mobility::{Lease, Mac},
    time::Clock,
};
use supplicant::Supplicant;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, timeout},
};
use translator_user::TUNNEL_INTERFACE;
pub use trigger::Trigger;

use crate::{Agent, Arrival, Command, CommandError, Link, Outcome, api::Job};

/// The waits for the response to a message that is not SIP.
const WAITS_MS: [u64; 4] = [150, 300, 600, 1200];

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
            ["fast handover", "context transfer", "in-home buffering", "the standard procedure"]
                [*self as usize],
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
    #[error("it gives no address, or the proxy does not answer there")]
    NoArrival,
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

/// The radio has left the access point that worked, and has found no other yet.
#[derive(Clone, Copy)]
struct Excursion {
    since: Instant,
    /// The last one tried.
    point: Mac,
}

struct Roamer<R> {
    config: RoamingConfig,
    radio: R,
    trigger: Trigger,
    host: Host,
    jobs: mpsc::Sender<Job>,
    assignment: watch::Sender<Assignment>,
    leases: Leases,
    excursion: Option<Excursion>,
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

/// With `keeps_state`, a prepared address stays when this ends, for the calls that outlive the
/// agent.
pub(crate) async fn run(
    config: RoamingConfig,
    host: Host,
    jobs: mpsc::Sender<Job>,
    assignment: watch::Sender<Assignment>,
    keeps_state: bool,
) {
    let leases = Leases::new(config.interface.clone(), keeps_state);
    match config.control.clone() {
        RadioControl::Supplicant(path) => {
            Roamer::new(config, Supplicant::new(path), host, leases, jobs, assignment).watch().await
        }
        RadioControl::Hook(program) => {
            let hook = Hook { program, interface: config.interface.clone() };
            Roamer::new(config, hook, host, leases, jobs, assignment).watch().await;
        }
    }
}

async fn read<T: Send + 'static>(
    jobs: &mpsc::Sender<Job>,
    read: fn(&Agent) -> T,
) -> Result<T, CommandError> {
    let (sender, receiver) = oneshot::channel();
    let _ = jobs.send(Job::Read(Box::new(move |agent| drop(sender.send(read(agent)))))).await;
    receiver.await.map_err(|_| CommandError::Busy)
}

impl<R: Radio + Sync> Roamer<R> {
    fn new(
        config: RoamingConfig,
        radio: R,
        host: Host,
        leases: Leases,
        jobs: mpsc::Sender<Job>,
        assignment: watch::Sender<Assignment>,
    ) -> Self {
        let trigger = Trigger::new(config.threshold, config.hysteresis);
        let clock = Clock::start();
        Self {
            config,
            radio,
            trigger,
            host,
            jobs,
            assignment,
            leases,
            excursion: None,
            clock,
            candidates: Vec::new(),
        }
    }

    async fn watch(mut self) {
        let mut has_failed = false;
        loop {
            let need =
                Need { weak_signal: self.trigger.weak_signal(), has_call: self.has_call().await };
            self.radio.pause(need).await;
            let survey = self.radio.survey(need).await;
            if let (Err(error), false) =
                (&survey, std::mem::replace(&mut has_failed, survey.is_err()))
            {
                tracing::warn!("cannot read the radio: {error}");
            }
            let Ok(Some(survey)) = survey else { continue };
            self.candidates = self.trigger.observe(self.clock.now(), &survey);
            if self.candidates.is_empty() {
                continue;
            }
            match self.roam(survey.current.0).await {
                Some((point, method)) => tracing::info!("roamed to {point} by {method}"),
                None => {
                    tracing::warn!("the signal is weak, and no other access point takes the calls")
                }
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
            agent
                .manager
                .current()
                .map(|link| (link.clone(), agent.manager.attachment(link).nat.is_none()))
        });
        current.await.ok().flatten().filter(|(link, _)| link.name == self.config.interface)
    }

    async fn has_call(&self) -> bool {
        read(&self.jobs, |agent| agent.b2bua.call_count() > 0).await == Ok(true)
            && self.link().await.is_some()
    }

    async fn roam(&mut self, origin: Mac) -> Option<(Mac, Method)> {
        let duty = self.duty().await;
        self.excursion = None;
        self.leases.note_metrics();
        let moved = match self.switch_prepared().await {
            None => self.switch_unprepared(duty).await,
            moved => moved,
        };
        if moved.is_none() {
            self.return_to(origin, duty).await;
        }
        moved
    }

    async fn switch_prepared(&mut self) -> Option<(Mac, Method)> {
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
        None
    }

    /// What we have configured belongs to the network that is left.
    async fn switch_to(&mut self, point: Mac) -> Result<(), Setback> {
        let since = self.excursion.map_or_else(Instant::now, |excursion| excursion.since);
        self.excursion = Some(Excursion { since, point });
        self.radio.switch(point).await?;
        self.assignment.send_replace(None);
        if let Err(error) = self.leases.release() {
            tracing::debug!("cannot remove the last network's address: {error}");
        }
        Ok(())
    }

    async fn configure(
        &mut self,
        ifindex: u32,
        Lease { address, gateway, proxy }: Lease,
    ) -> io::Result<()> {
        self.assignment.send_replace(Some((address.addr(), proxy)));
        self.host.add_address(ifindex, address).await?;
        self.leases.route(ifindex, address.addr(), gateway)
    }

    async fn arrive(
        &self,
        address: Option<IpAddr>,
        is_prepared: bool,
    ) -> Result<Outcome, CommandError> {
        self.command(Command::Arrive(Arrival {
            interface: self.config.interface.clone(),
            address,
            is_prepared,
        }))
        .await
    }
}
