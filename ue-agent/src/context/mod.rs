//! The agent's part in context: it tells the server of this device, and carries out its triggers.

mod phone_presence;
mod situation;

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::body::Bytes;
use context_server::{
    client::{Client, Error, Method, StatusCode, escaped},
    model::{Action, Failure, State, Trigger},
};
pub(crate) use situation::Situation;
pub use situation::{AccessNetwork, BadAccessNetwork, ContextConfig};
use tokio::{
    sync::{Semaphore, watch},
    task::JoinSet,
    time::{Instant, timeout},
};

use crate::{
    handle::AgentHandle,
    model::{Command, Which},
};

/// The wait before the server is tried again grows from the first to the second.
const SHORTEST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Most triggers that are being carried out.
const MAX_ORDERS: usize = 16;
/// Most requests that are being passed on to the server. Each may bring megabytes.
const MAX_FORWARDED: usize = 8;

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
    pub async fn follow(mut self, agent: AgentHandle) {
        let mut orders = JoinSet::new();
        let mut last_order = None;
        let mut failing_since = None::<Instant>;
        loop {
            let situation = self.situation.borrow_and_update().clone();
            let context = self.clone();
            let mut changes = self.situation.clone();
            let has_phone = phone_presence::is_present(&situation.callee);
            let work = async {
                let Some(origin) = &situation.origin else { return std::future::pending().await };
                let mut connection = context.client.connect(Some(origin)).await?;
                connection.send(Method::PUT, &context.device, &situation.features).await?;
                let path = format!("{}/triggers?has_phone={has_phone}", context.device);
                let mut triggers = connection.subscribe(&path).await?;
                if failing_since.take().is_some() {
                    tracing::info!("the context server answers again");
                }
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
                        orders.spawn(context.clone().carry_out(trigger, agent.clone()));
                    }
                }
            };
            let Err::<Infallible, Error>(error) = tokio::select! {
                outcome = work => outcome,
                () = phone_presence::changed(&situation.callee, has_phone) => continue,
                changed = changes.changed() => if changed.is_ok() { continue } else { return },
            };
            let since = *failing_since.get_or_insert_with(|| {
                tracing::warn!("no context from {}: {error}; calls go on", self.client.address);
                Instant::now()
            });
            // At random, so that not all devices come back at once.
            let wait = (since.elapsed() / 2)
                .clamp(SHORTEST_RETRY, LONGEST_RETRY)
                .mul_f64(rand::random_range(0.5..1.0));
            let _ = timeout(wait, self.situation.changed()).await;
        }
    }

    /// The server sees a success by itself, through its detectors.
    async fn carry_out(self, trigger: Trigger, agent: AgentHandle) {
        let command = match trigger.action {
            Action::Push { dialog, to } => {
                Command::Push { call: Which::Dialog(dialog), to: to.to_string() }
            }
            Action::Pull { dialog } => Command::Pull(Some(dialog)),
            Action::Handover { interface } => Command::Handover(interface.to_string()),
            Action::Register => Command::Register,
        };
        if let Some(Err(error)) = agent.command(command).await {
            tracing::warn!(id = trigger.id, "the trigger failed: {error}");
            let failure =
                serde_json::to_vec(&Failure { reason: error.to_string() }).unwrap_or_default();
            let path = ["triggers", &trigger.id.to_string(), "fail"];
            let _ = self.forward(Method::POST, &path, failure.into()).await;
        }
    }
}
