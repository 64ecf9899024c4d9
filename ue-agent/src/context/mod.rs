//! The agent's part in context: it tells the server of this device, and carries out its triggers.

mod phone_presence;

use std::{convert::Infallible, str::FromStr, sync::Arc, time::Duration};

use axum::body::Bytes;
use context_server::{
    client::{Client, Error, Method, Origin, StatusCode, escaped},
    model::{self, Action, Failure, Features, Name, State, Trigger},
};
use tokio::{
    sync::{Semaphore, mpsc, oneshot, watch},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use crate::{Agent, Command, Which, api::Job, context::phone_presence::Callee};

/// The wait before the server is tried again grows from the first to the second.
const RETRY: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(30)];
const MAX_ORDERS: usize = 16;
/// Most requests that are being passed on to the server. Each may bring megabytes.
const MAX_FORWARDED: usize = 8;
/// How often it looks whether the phone's port is still open.
const PHONE_POLL: Duration = Duration::from_secs(2);

pub struct ContextConfig {
    pub client: Client,
    /// All but its links.
    pub features: Features,
    pub networks: Vec<AccessNetwork>,
}

/// The network that an interface attaches to. Written as `INTERFACE=NAME[:TYPE]`.
#[derive(Clone, Debug)]
pub struct AccessNetwork(pub model::Link);

#[derive(Debug, thiserror::Error)]
#[error("write an interface, its network and maybe the type, such as wlan0=office:wifi")]
pub struct BadAccessNetwork;

impl FromStr for AccessNetwork {
    type Err = BadAccessNetwork;

    fn from_str(text: &str) -> Result<Self, BadAccessNetwork> {
        let name = |text: &str| text.parse().map_err(|_| BadAccessNetwork);
        let (interface, rest) = text.split_once('=').ok_or(BadAccessNetwork)?;
        let (network, kind) =
            rest.split_once(':').map_or((rest, None), |(network, kind)| (network, Some(kind)));
        let network = Some(name(network)?);
        let kind = kind.map(name).transpose()?;
        Ok(Self(model::Link { interface: name(interface)?, network, kind, condition: None }))
    }
}

/// By the names that Linux and modem drivers give.
fn usual_type(interface: &str) -> Option<Name> {
    let types = [
        ("wl", "wifi"),
        ("ww", "cellular"),
        ("cell", "cellular"),
        ("rmnet", "cellular"),
        ("e", "ethernet"),
    ];
    types.iter().find(|(start, _)| interface.starts_with(start))?.1.parse().ok()
}

/// What the server should know, and the link to reach it by.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Situation {
    features: Features,
    origin: Option<Origin>,
    callee: Callee,
}

impl ContextConfig {
    pub(crate) fn situation(&self, agent: &Agent) -> Situation {
        let link = |interface: Name| {
            let named = self
                .networks
                .iter()
                .map(|named| &named.0)
                .find(|named| named.interface == interface);
            let kind =
                named.and_then(|named| named.kind.clone()).or_else(|| usual_type(&interface));
            model::Link {
                network: named.and_then(|named| named.network.clone()),
                kind,
                interface,
                condition: None,
            }
        };
        let real = agent
            .manager
            .links()
            .iter()
            .filter(|link| link.name != translator_user::TUNNEL_INTERFACE);
        let mut usable: Vec<Name> = real.filter_map(|link| link.name.parse().ok()).collect();
        usable.dedup();
        let current = agent.manager.current();
        let interface = current.and_then(|link| link.name.parse().ok());
        Situation {
            features: Features {
                links: usable.into_iter().map(link).collect(),
                interface,
                ..self.features.clone()
            },
            origin: current
                .map(|link| Origin { interface: link.name.clone(), address: link.access.address }),
            callee: Callee::of(agent),
        }
    }
}

/// Returns when a phone has started or ended without a word to the agent.
async fn phone_change(callee: &Callee, was_there: bool) {
    if !matches!(callee, Callee::LocalPhone(_)) {
        return std::future::pending().await;
    }
    while callee.is_there() == was_there {
        sleep(PHONE_POLL).await;
    }
}

#[derive(Clone)]
pub(crate) struct Context {
    client: Client,
    /// The paths of the user and of this device.
    user: String,
    device: String,
    situation: watch::Receiver<Situation>,
    forwarding: Arc<Semaphore>,
}

impl Context {
    pub fn new(
        client: Client,
        user: &str,
        device: &str,
        situation: watch::Receiver<Situation>,
    ) -> Self {
        let user = format!("/v1/users/~{}", escaped(user));
        let forwarding = Arc::new(Semaphore::new(MAX_FORWARDED));
        Self {
            client,
            device: format!("{user}/devices/{}", escaped(device)),
            user,
            situation,
            forwarding,
        }
    }

    /// Passes a request on to the path with these `segments` in the user's context. The device `~`
    /// is this one.
    pub async fn forward(
        &self,
        method: Method,
        segments: &[&str],
        body: Bytes,
    ) -> Result<Bytes, Error> {
        let refusal = |status, cause: &str| Error::Refused(status, cause.to_owned());
        let (start, rest) = match segments {
            // It would end the subscription that the device's agent has.
            ["devices", _, "triggers"] => {
                return Err(refusal(StatusCode::FORBIDDEN, "only an agent subscribes"));
            }
            ["devices", "~", rest @ ..] => (&self.device, rest),
            rest => (&self.user, rest),
        };
        let path =
            rest.iter().fold(start.clone(), |path, segment| format!("{path}/{}", escaped(segment)));
        let _place = (self.forwarding.try_acquire()).map_err(|_| {
            refusal(
                StatusCode::SERVICE_UNAVAILABLE,
                "too many requests wait for the context server",
            )
        })?;
        let origin = self.situation.borrow().origin.clone();
        self.client.connect(origin.as_ref()).await?.exchange(method, &path, body).await
    }

    /// A connection belongs to its link, so after each handover the device tells of itself and
    /// subscribes anew.
    pub async fn follow(mut self, jobs: mpsc::Sender<Job>) {
        let mut orders = JoinSet::new();
        let mut last_order = None;
        let mut failing_since = None::<Instant>;
        loop {
            let situation = self.situation.borrow_and_update().clone();
            let link = self.clone();
            let mut changes = self.situation.clone();
            let has_phone = situation.callee.is_there();
            let work = async {
                let Some(origin) = &situation.origin else { return std::future::pending().await };
                let mut connection = link.client.connect(Some(origin)).await?;
                connection.send(Method::PUT, &link.device, &situation.features).await?;
                let path = format!("{}/triggers?has_phone={has_phone}", link.device);
                let mut triggers = connection.subscribe(&path).await?;
                failing_since
                    .take()
                    .inspect(|_| tracing::info!("the context server answers again"));
                loop {
                    let trigger = triggers.next().await?;
                    let Trigger { id, action, reason, state, .. } = &trigger;
                    while orders.try_join_next().is_some() {}
                    if *state != State::Ordered {
                        tracing::info!(
                            id,
                            reason,
                            "proposed: {action}; answer with `trim ctl context accept` or `reject`"
                        );
                    } else if last_order.replace(*id) != Some(*id) && orders.len() < MAX_ORDERS {
                        tracing::info!(id, reason, "ordered: {action}");
                        orders.spawn(link.clone().carry_out(trigger, jobs.clone()));
                    }
                }
            };
            let Err::<Infallible, Error>(error) = tokio::select! {
                outcome = work => outcome,
                () = phone_change(&situation.callee, has_phone) => continue,
                changed = changes.changed() => if changed.is_ok() { continue } else { return },
            };
            let since = *failing_since.get_or_insert_with(|| {
                tracing::warn!("no context from {}: {error}; calls go on", self.client.address);
                Instant::now()
            });
            // At random, so that not all devices come back at once.
            let wait = (since.elapsed() / 2)
                .clamp(RETRY[0], RETRY[1])
                .mul_f64(rand::random_range(0.5..1.0));
            let _ = timeout(wait, self.situation.changed()).await;
        }
    }

    /// The server sees a success by itself, through its detectors.
    async fn carry_out(self, trigger: Trigger, jobs: mpsc::Sender<Job>) {
        let command = match trigger.action {
            Action::Push { dialog, to } => {
                Command::Push { call: Which::Dialog(dialog), to: to.to_string() }
            }
            Action::Pull { dialog } => Command::Pull(Some(dialog)),
            Action::Handover { interface } => Command::Handover(interface.to_string()),
            Action::Register => Command::Register,
        };
        let (reply, outcome) = oneshot::channel();
        let _ = jobs.send(Job::Command(command, reply)).await;
        if let Ok(Err(error)) = outcome.await {
            tracing::warn!(id = trigger.id, "the trigger failed: {error}");
            let failure =
                serde_json::to_vec(&Failure { reason: error.to_string() }).unwrap_or_default();
            let _ = self
                .forward(
                    Method::POST,
                    &["triggers", &trigger.id.to_string(), "fail"],
                    failure.into(),
                )
                .await;
        }
    }
}
