//! What a call wants its transactions to do, until the translator is ready for it.

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::types::Side,
    flow::Flow,
    message::{Headers, Request, Response},
    transaction::{ClientId, Inbound, ServerId},
};

/// One thing for the transactions, or for the program, to do.
#[derive(Clone, Serialize, Deserialize)]
pub enum Action {
    Request(ClientId, Request, Flow),
    /// Sends the ACK for a 2xx.
    Acknowledge(ClientId, Request, Flow),
    Cancel(ClientId),
    /// With its Reason headers.
    CancelWith(ClientId, Headers),
    /// Stops repeating a request.
    Abandon(ClientId),
    /// With our To tag.
    Respond(ServerId, Response, String),
    /// Stops repeating a 2xx.
    Confirm(ServerId),
    /// Whether to go on repeating a provisional response.
    RepeatProvisional(ServerId, bool),
    RerouteClient(ClientId, Flow),
    RerouteServer(ServerId, Flow),
    /// This call no longer delays the answer to a buffering request.
    #[serde(rename = "HoldInPlace")]
    BufferingInPlace(ServerId),
    /// The outcome of what the program asked for.
    Conclude(ClientId, Response),
    /// Acknowledges a 2xx that nobody wants, and ends its dialog. It is not stored: the 2xx is
    /// refused again when it is repeated.
    #[serde(skip)]
    RefuseAnswer(ClientId, Box<Inbound<Response>>),
}

/// A call's actions that have not been carried out yet, and the transactions that a restart may
/// have to repeat.
#[derive(Default)]
pub struct Outbox {
    actions: Vec<Action>,
    /// For each leg. After a restart, a repetition of that request must not be refused: it has
    /// taken effect.
    last_accepted: [Option<ServerId>; 2],
    /// The INVITE whose ACK may have to be repeated after a restart.
    last_acknowledged: Option<ClientId>,
}

impl Outbox {
    pub fn restored(
        actions: Vec<Action>,
        last_accepted: [Option<ServerId>; 2],
        last_acknowledged: Option<ClientId>,
    ) -> Self {
        Self { actions, last_accepted, last_acknowledged }
    }

    pub fn actions(&self) -> &[Action] {
        &self.actions
    }

    pub fn last_accepted(&self) -> [Option<ServerId>; 2] {
        self.last_accepted
    }

    pub fn last_acknowledged(&self) -> Option<ClientId> {
        self.last_acknowledged
    }

    pub fn push(&mut self, action: Action) {
        if let Action::Acknowledge(id, ..) = action {
            self.last_acknowledged = Some(id);
        }
        self.actions.push(action);
    }

    /// The request `id` from the leg `side` has taken effect.
    pub fn note_accepted(&mut self, side: Side, id: ServerId) {
        self.last_accepted[side as usize] = Some(id);
    }

    pub fn take(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    /// Takes back the requests that have not left, and that `is_unwanted` names.
    pub fn withdraw_requests(&mut self, mut is_unwanted: impl FnMut(ClientId) -> bool) {
        self.actions
            .retain(|action| !matches!(action, Action::Request(id, ..) if is_unwanted(*id)));
    }

    /// Whether a request or an ACK of the transaction `id` has not left yet.
    pub fn has_unsent(&self, id: ClientId) -> bool {
        self.actions.iter().any(|action| {
            matches!(action, Action::Request(own, ..) | Action::Acknowledge(own, ..) if *own == id)
        })
    }

    /// The requests whose responses have not left yet.
    pub fn unsent_responses(&self) -> impl Iterator<Item = ServerId> {
        self.actions.iter().filter_map(|action| match action {
            Action::Respond(id, ..) => Some(*id),
            _ => None,
        })
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.actions.iter_mut().filter_map(|action| match action {
            Action::Request(_, _, flow) | Action::Acknowledge(_, _, flow) => Some(flow),
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, BOB, client_id, flow_to, request};

    #[test]
    fn a_withdrawn_request_never_leaves_and_a_sent_ack_is_remembered() {
        let message = |method| request(method, 1, ALICE, "").message;
        let mut outbox = Outbox::default();
        outbox.push(Action::Request(client_id(2), message("INVITE"), flow_to(BOB)));
        outbox.push(Action::Acknowledge(client_id(4), message("ACK"), flow_to(BOB)));
        outbox.withdraw_requests(|_| true);
        assert!(!outbox.has_unsent(client_id(2)));
        assert_eq!(outbox.take().len(), 1);
        assert_eq!(outbox.last_acknowledged(), Some(client_id(4)));
    }
}
