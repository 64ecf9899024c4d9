//! Moves a single radio from one access point to the next, by the best method that the networks
//! offer.
//!
//! Each method only prepares, and then leaves the calls to the handover manager.

mod candidates;
mod config;
mod error;
mod leases;
mod methods;
mod radio;
mod signalling;
mod station;
mod supplicant;
mod trigger;

use access_router::host::Host;
use candidates::Candidates;
pub use config::{Method, RadioControl, RoamingConfig};
use error::RoamError;
use leases::Leases;
use methods::{ContextTransfer, FastHandover, UnpreparedMove};
pub use radio::Survey;
use radio::{Hook, Radio, ScanNeed};
use signalling::Signalling;
use sip_control::mobility::Mac;
use station::Station;
use supplicant::Supplicant;
use tokio::sync::watch;
use translator_user::TUNNEL_INTERFACE;
pub use trigger::Trigger;

use crate::{handle::AgentHandle, host::link_watcher::Assignment, model::Link};

/// Watches the signal, and tries the allowed methods in turn when it is weak.
struct Roamer<R> {
    methods: Vec<Method>,
    station: Station<R>,
    signalling: Signalling,
    candidates: Candidates,
}

/// With `keeps_state`, a prepared address stays when this ends, for the calls that outlive the
/// agent.
pub async fn run(
    config: RoamingConfig,
    host: Host,
    agent: AgentHandle,
    assignment: watch::Sender<Option<Assignment>>,
    keeps_state: bool,
) {
    let leases = Leases::new(config.interface.clone(), keeps_state);
    match config.control.clone() {
        RadioControl::Supplicant(path) => {
            let station = Station::new(Supplicant::new(path), host, leases, assignment);
            Roamer::new(config, station, agent).watch().await;
        }
        RadioControl::Hook(program) => {
            let hook = Hook { program, interface: config.interface.clone() };
            Roamer::new(config, Station::new(hook, host, leases, assignment), agent).watch().await;
        }
    }
}

impl<R: Radio + Sync> Roamer<R> {
    fn new(config: RoamingConfig, station: Station<R>, agent: AgentHandle) -> Self {
        Self {
            methods: config.methods,
            station,
            signalling: Signalling::new(agent, config.interface),
            candidates: Candidates::new(Trigger::new(config.threshold, config.hysteresis)),
        }
    }

    async fn watch(mut self) {
        let mut has_warned = false;
        loop {
            let has_call = self.signalling.has_call().await;
            let need = ScanNeed { weak_signal: self.candidates.weak_signal(), has_call };
            let survey = self.station.next_survey(need).await;
            if let Some(error) = survey.as_ref().err().filter(|_| !has_warned) {
                tracing::warn!("cannot read the radio: {error}");
            }
            has_warned = survey.is_err();
            let Ok(Some(survey)) = survey else { continue };
            self.candidates.observe(&survey);
            if self.candidates.remaining().is_empty() {
                continue;
            }
            match self.roam(survey.current.0).await {
                Some((point, method)) => tracing::info!("roamed to {point} by {method}"),
                None => {
                    tracing::warn!("the signal is weak, and no other access point takes the calls")
                }
            }
            // A fast handover leaves its tunnel, whether it has worked or not.
            let _ = self.station.host().remove_link(TUNNEL_INTERFACE).await;
        }
    }

    async fn roam(&mut self, origin: Mac) -> Option<(Mac, Method)> {
        let role = self.signalling.role().await;
        self.station.begin_move();
        for method in [Method::Fast, Method::Transfer] {
            if self.methods.contains(&method)
                && !self.candidates.remaining().is_empty()
                && let Some(link) = self.signalling.link_without_nat().await
            {
                match self.try_prepared(method, &link).await {
                    Ok(point) => return Some((point, method)),
                    Err(error) => tracing::info!("no {method}: {error}"),
                }
            }
        }
        let may_buffer = self.methods.contains(&Method::Buffered);
        let mut unprepared = UnpreparedMove::new(&mut self.station, &self.signalling, role);
        let moved = unprepared.run(&mut self.candidates, may_buffer).await;
        if moved.is_none() {
            unprepared.return_to(origin, &mut self.candidates).await;
        }
        moved
    }

    async fn try_prepared(&mut self, method: Method, link: &Link) -> Result<Mac, RoamError> {
        let Self { station, signalling, candidates, .. } = self;
        if method == Method::Fast {
            FastHandover::prepare(station, signalling, link).await?.run(candidates).await
        } else {
            ContextTransfer::prepare(station, signalling, link).await?.run(candidates).await
        }
    }
}
