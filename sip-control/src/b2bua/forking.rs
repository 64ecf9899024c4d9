//! Rings several contacts for one request (RFC 3261 sections 16.6 and 16.7): those of one rank at
//! once, and the next rank when all of them have failed.
//!
//! Each branch is a transaction of its own. To the rest of the call they look like the forks of a
//! proxy further on.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    Destination,
    call::{Action, Call, Context, State},
    pending::{Cause, Sent},
};
use crate::{
    dialog::Dialog,
    flow::Flow,
    message::{Header, HeaderName, Headers, Request, Response, Status},
    registrar::Relocation,
    sdp::{Purpose, SdpBody},
    time::Time,
    transaction::ClientId,
};

/// How long one rank rings while another waits.
const RING_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Serialize, Deserialize)]
struct Branch {
    id: ClientId,
    destination: Destination,
    /// Of its latest early dialog.
    tag: Option<String>,
}

/// What each branch gets, once its target and route are put in.
#[derive(Serialize, Deserialize)]
struct Template {
    request: Request,
    seq: u32,
    cause: Cause,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Forking {
    waiting: VecDeque<Vec<Destination>>,
    branches: Vec<Branch>,
    template: Option<Template>,
    best_refusal: Option<Response>,
    next_rank_at: Option<Time>,
}

/// Lower is better: a global refusal, then the lowest class, and in it one that the caller can act
/// on.
fn rank_of(status: Status) -> (u16, u8) {
    let class = status.code() / 100 % 6;
    match status.code() {
        401 | 407 | 415 | 420 | 422 | 484 => (class, 0),
        408 | 503 => (class, 2),
        _ => (class, 1),
    }
}

impl Forking {
    /// `None` when there is nobody to ring.
    pub fn new(ranks: Vec<Vec<Destination>>) -> Option<Self> {
        let waiting: VecDeque<_> = ranks.into_iter().filter(|rank| !rank.is_empty()).collect();
        let has_any = !waiting.is_empty();
        has_any.then(|| Self {
            waiting,
            branches: Vec::new(),
            template: None,
            best_refusal: None,
            next_rank_at: None,
        })
    }

    pub fn next_rank_at(&self) -> Option<Time> {
        self.next_rank_at
    }

    pub fn has(&self, id: ClientId) -> bool {
        self.branches.iter().any(|branch| branch.id == id)
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        let started = self.branches.iter_mut().map(|branch| &mut branch.destination);
        started.chain(self.waiting.iter_mut().flatten()).map(|destination| &mut destination.flow)
    }

    /// Follows a device that has registered anew, and returns what its transactions must do.
    pub fn relocate(&mut self, relocation: &Relocation) -> Vec<Action> {
        let follow = |destination: &mut Destination| {
            let has_moved = destination.keeps_flow && destination.flow == relocation.from;
            if has_moved {
                destination.flow = relocation.to.clone();
                destination.nat = relocation.nat;
            }
            has_moved
        };
        self.waiting.iter_mut().flatten().for_each(|destination| _ = follow(destination));
        let moved = self
            .branches
            .iter_mut()
            .filter_map(|branch| follow(&mut branch.destination).then_some(branch.id));
        moved.map(|id| Action::RerouteClient(id, relocation.to.clone())).collect()
    }

    fn note_refusal(&mut self, response: Response) {
        if self
            .best_refusal
            .as_ref()
            .is_none_or(|best| rank_of(response.status) < rank_of(best.status))
        {
            self.best_refusal = Some(response);
        }
    }
}

impl Call {
    /// Sends the call's first request, which the callee's dialog has just numbered, to the first
    /// rank.
    pub fn fork(&mut self, cx: &mut Context<'_>, request: Request, cause: Cause) {
        let seq = self.leg(self.caller.other()).dialog.local_seq();
        if let Some(forking) = &mut self.forking {
            forking.template = Some(Template { request, seq, cause });
        }
        self.leg_mut(self.caller.other()).relayed_invite = Some(seq);
        self.ring_next_rank(cx);
    }

    /// False when there is none.
    fn ring_next_rank(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(mut forking) = self.forking.take() else { return false };
        let rank = forking.waiting.pop_front().unwrap_or_default();
        let has_rung = !rank.is_empty();
        forking.next_rank_at = (!forking.waiting.is_empty()).then(|| cx.now + RING_TIMEOUT);
        for destination in rank {
            let Some(Template { request, seq, cause }) = &forking.template else { break };
            let id = ClientId::random(cx.rng);
            let side = self.caller.other();
            let request = self.request_for(cx, request, &destination);
            let method = request.method.clone();
            self.sent.push(Sent {
                id,
                side,
                seq: *seq,
                method,
                copy: None,
                attempts: 0,
                cause: cause.clone(),
            });
            self.act(Action::Request(id, request, destination.flow.clone()));
            forking.branches.push(Branch { id, destination, tag: None });
        }
        self.forking = Some(forking);
        has_rung
    }

    /// Our Contact and media addresses must be of the family and transport that lead to this
    /// destination.
    fn request_for(
        &mut self,
        cx: &Context<'_>,
        template: &Request,
        destination: &Destination,
    ) -> Request {
        let side = self.caller.other();
        let own_flow = std::mem::replace(&mut self.leg_mut(side).flow, destination.flow.clone());
        let mut request = template.clone();
        Dialog::address(&mut request, &destination.target, &destination.route);
        if request.headers.get(HeaderName::Contact).is_some() {
            request.headers.set(HeaderName::Contact, self.contact(cx, side));
        }
        if let Ok(Some(body)) = SdpBody::find(&request.headers, &request.body)
            && request.method.negotiates()
        {
            let addresses = self.addresses_toward(side, None);
            request.body = body.replaced(&self.render(side, &addresses, Purpose::Relay));
        }
        self.leg_mut(side).flow = own_flow;
        request
    }

    fn lead_to(&mut self, destination: &Destination) {
        let leg = self.leg_mut(self.caller.other());
        leg.flow = destination.flow.clone();
        leg.source = destination.flow.peer.clone();
        leg.keeps_flow = destination.keeps_flow;
        leg.nat = destination.nat;
    }

    /// Makes the callee's leg lead to the branch that has just responded.
    pub fn follow_branch(&mut self, id: ClientId, tag: Option<&str>) {
        let mut branches = self.forking.iter_mut().flat_map(|forking| &mut forking.branches);
        if let Some(branch) = branches.find(|branch| branch.id == id) {
            branch.tag = tag.map(str::to_owned);
            let destination = branch.destination.clone();
            self.lead_to(&destination);
        }
    }

    /// Makes the callee's leg lead to the branch of its present early dialog.
    pub fn follow_branch_of_dialog(&mut self) {
        let tag = self.leg(self.caller.other()).dialog.remote.tag();
        let mut branches = self.forking.iter().flat_map(|forking| &forking.branches);
        if let Some(destination) =
            branches.find(|branch| branch.tag.as_deref() == tag).map(|it| it.destination.clone())
        {
            self.lead_to(&destination);
        }
    }

    /// A 2xx that crosses the CANCEL then belongs to no request of ours, and is hung up.
    fn cancel_branches(&mut self, reason: Option<&str>) {
        let Some(forking) = &self.forking else { return };
        let reason: Headers =
            reason.map(|reason| Header::extension("Reason", reason)).into_iter().collect();
        for sent in self.sent.extract_if(.., |sent| forking.has(sent.id)).collect::<Vec<_>>() {
            self.act(Action::CancelWith(sent.id, reason.clone()));
        }
    }

    /// One branch has answered.
    pub fn stop_forking(&mut self) {
        // Phones then list no missed call.
        self.cancel_branches(Some("SIP;cause=200;text=\"Call completed elsewhere\""));
        self.forking = None;
    }

    /// Takes a refusal of the first request. Returns the one for the caller, once no branch is
    /// left.
    pub fn settle_refusal(&mut self, cx: &mut Context<'_>, response: Response) -> Option<Response> {
        let Some(forking) = &mut self.forking else { return Some(response) };
        let is_global = response.status.code() >= 600;
        forking.note_refusal(response);
        let is_open = self.sent.iter().any(|sent| forking.has(sent.id));
        if !is_global && (is_open || self.ring_next_rank(cx)) {
            return None;
        }
        self.cancel_branches(None);
        self.forking.take()?.best_refusal
    }

    pub fn advance_forking(&mut self, cx: &mut Context<'_>) {
        let is_due = self
            .forking
            .as_ref()
            .and_then(|forking| forking.next_rank_at)
            .is_some_and(|at| at <= cx.now);
        // A response that waits for its media ports may be the answer.
        if is_due && self.state == State::Early && !self.has_waiting_inputs() {
            self.cancel_branches(None);
            self.ring_next_rank(cx);
        }
    }
}
