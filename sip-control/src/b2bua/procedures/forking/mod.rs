//! A first request that reaches several devices, because we fork it or a proxy further on does.
//!
//! Each early dialog with a device has a twin towards the caller. The session's legs hold the pair
//! that was last used, and the others wait here.

mod ranks;

use serde::{Deserialize, Serialize};

pub use self::ranks::Ranks;
use self::ranks::Template;
use super::relay::Relayed;
use crate::{
    b2bua::{
        session::{Action, Context, Description, OpenRequest, PeerRoute, Session, State},
        types::{Destination, Side},
    },
    dialog::Dialog,
    flow::Flow,
    message::{Envelope, Header, HeaderName, Headers, Request, Response},
    registrar::Relocation,
    sdp::{Purpose, SdpBody},
    time::Time,
    transaction::{ClientId, Inbound},
};

/// The most early dialogs of one INVITE.
const MAX_EARLY_DIALOGS: usize = 16;
/// With this Reason in the CANCEL, phones list no missed call.
const ANSWERED_ELSEWHERE: &str = "SIP;cause=200;text=\"Call completed elsewhere\"";

/// An early dialog with a device, and its twin towards the caller.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EarlyDialog {
    caller: Dialog,
    callee: Dialog,
    description: Option<Description>,
}

/// The branches and the early dialogs of a call that has not been answered.
#[derive(Default)]
pub struct Forking {
    /// The early dialogs other than the one in the legs.
    dialogs: Vec<EarlyDialog>,
    /// `None` unless we fork the request ourselves.
    ranks: Option<Box<Ranks>>,
}

impl Forking {
    pub fn new(dialogs: Vec<EarlyDialog>, ranks: Option<Ranks>) -> Self {
        Self { dialogs, ranks: ranks.map(Box::new) }
    }

    pub fn other_dialogs(&self) -> &[EarlyDialog] {
        &self.dialogs
    }

    pub fn ranks(&self) -> Option<&Ranks> {
        self.ranks.as_deref()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.ranks.as_ref()?.next_rank_at()
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.ranks.iter_mut().flat_map(|ranks| ranks.flows_mut())
    }

    fn position_of(&self, request: &Envelope) -> Option<usize> {
        self.dialogs.iter().position(|it| it.caller.matches(request) || it.callee.matches(request))
    }

    /// The side from which a request in one of the other early dialogs comes.
    pub fn side_of(&self, session: &Session, request: &Envelope) -> Option<Side> {
        let dialog = &self.dialogs[self.position_of(request)?];
        Some(if dialog.caller.matches(request) { session.caller() } else { session.callee() })
    }

    /// Sends the call's first request, which the callee's dialog has just numbered.
    pub fn send_first(&mut self, session: &mut Session, cx: &mut Context<'_>, first: Relayed) {
        let Relayed { request, cause } = first;
        let side = session.callee();
        let Some(ranks) = &mut self.ranks else { return session.send(cx, side, request, cause) };
        let seq = session.leg(side).dialog().local_seq();
        ranks.use_template(Template { request, seq, cause });
        session.leg_mut(side).note_relayed_invite();
        ring_next_rank(ranks, session, cx);
    }

    /// Puts the early dialog that a request is in into the legs.
    pub fn follow_request(&mut self, session: &mut Session, request: &Envelope) {
        if let Some(index) = self.position_of(request) {
            self.switch_to(session, index);
        }
    }

    /// Puts the dialog of a response to the first INVITE into the legs. False when there are too
    /// many already.
    pub fn follow_response(&mut self, session: &mut Session, response: &Inbound<Response>) -> bool {
        let callee = session.callee();
        let is_final = response.message.status.is_final();
        let tag = response.envelope.to.tag();
        let present = session.leg(callee).dialog().remote.tag();
        if tag.is_some() && present.is_some() && tag != present {
            let index = match self.dialogs.iter().position(|it| it.callee.remote.tag() == tag) {
                Some(index) => index,
                None if self.dialogs.len() >= MAX_EARLY_DIALOGS && !is_final => return false,
                None => self.add_dialog(session),
            };
            self.switch_to(session, index);
        }
        if tag.is_some() || is_final {
            session.leg_mut(callee).signalling_mut().establish(response);
        }
        true
    }

    fn add_dialog(&mut self, session: &Session) -> usize {
        let index = self.dialogs.len();
        self.dialogs.push(EarlyDialog {
            caller: session.leg(session.caller()).dialog().fork(&session.key().tag(index + 1)),
            callee: session.leg(session.callee()).dialog().clone(),
            description: None,
        });
        index
    }

    fn switch_to(&mut self, session: &mut Session, index: usize) {
        let other = &mut self.dialogs[index];
        session.leg_mut(session.caller()).signalling_mut().swap_dialog(&mut other.caller);
        let callee = session.leg_mut(session.callee());
        other.description = callee.offers_mut().replace_description(other.description.take());
        let signalling = callee.signalling_mut();
        signalling.swap_dialog(&mut other.callee);
        let tag = signalling.dialog().remote.tag();
        if let Some(destination) = self.ranks.as_ref().and_then(|ranks| ranks.destination_of(tag)) {
            signalling.follow_branch(PeerRoute::to(destination));
        }
        signalling.follow_dialog();
    }

    /// Makes the callee's leg lead to the branch `id`, which has just responded.
    pub fn follow_branch(&mut self, session: &mut Session, id: ClientId, response: &Envelope) {
        let tag = response.to.tag();
        if let Some(destination) = self.ranks.as_mut().and_then(|it| it.note_response(id, tag)) {
            let callee = session.leg_mut(session.callee());
            callee.signalling_mut().follow_branch(PeerRoute::to(destination));
        }
    }

    /// One branch has answered, so the others end.
    pub fn handle_answer(&mut self, session: &mut Session) {
        if self.ranks.is_some() {
            cancel_branches(session, Some(ANSWERED_ELSEWHERE));
        }
        *self = Self::default();
    }

    /// Takes a refusal of the first request. Returns the one for the caller, once no branch is
    /// left.
    pub fn handle_refusal(
        &mut self,
        session: &mut Session,
        cx: &mut Context<'_>,
        refusal: Response,
    ) -> Option<Response> {
        let Some(ranks) = &mut self.ranks else { return Some(refusal) };
        let is_global = refusal.status.code() >= 600;
        ranks.note_refusal(refusal);
        let is_ringing = session.requests().iter().any(|open| open.is_branch);
        if !is_global && (is_ringing || ring_next_rank(ranks, session, cx)) {
            return None;
        }
        cancel_branches(session, None);
        self.ranks.take()?.into_best_refusal()
    }

    /// Goes on to the next rank if the present one has rung long enough.
    pub fn advance(&mut self, session: &mut Session, cx: &mut Context<'_>) {
        let is_due = self.deadline().is_some_and(|at| at <= cx.now);
        if let Some(ranks) =
            self.ranks.as_mut().filter(|_| is_due && session.state() == State::Early)
        {
            cancel_branches(session, None);
            ring_next_rank(ranks, session, cx);
        }
    }

    /// Follows one of the callee's devices, which has registered anew.
    pub fn relocate(&mut self, session: &mut Session, relocation: &Relocation) {
        for id in self.ranks.iter_mut().flat_map(|ranks| ranks.relocate(relocation)) {
            session.act(Action::RerouteClient(id, relocation.to.clone()));
        }
    }
}

/// False when there is none.
fn ring_next_rank(ranks: &mut Ranks, session: &mut Session, cx: &mut Context<'_>) -> bool {
    let rank = ranks.next_rank(cx.now);
    let has_rung = !rank.is_empty();
    for destination in rank {
        let Some(Template { request, seq, cause }) = ranks.template() else { break };
        let id = ClientId::random(cx.rng);
        let request = request_for(session, cx, request, &destination);
        let open = OpenRequest {
            id,
            side: session.callee(),
            seq: *seq,
            method: request.method.clone(),
            copy: None,
            attempts: 0,
            cause: cause.clone(),
            is_branch: true,
        };
        session.requests_mut().add(open);
        session.act(Action::Request(id, request, destination.flow.clone()));
        ranks.add_branch(id, destination);
    }
    has_rung
}

/// Our Contact and media addresses must be of the family and transport that lead to this
/// destination.
fn request_for(
    session: &mut Session,
    cx: &Context<'_>,
    template: &Request,
    destination: &Destination,
) -> Request {
    let side = session.callee();
    let own_flow = session.leg_mut(side).signalling_mut().send_over(destination.flow.clone());
    let mut request = template.clone();
    Dialog::address(&mut request, &destination.target, &destination.route);
    if request.headers.get(HeaderName::Contact).is_some() {
        request.headers.set(HeaderName::Contact, session.contact(cx, side));
    }
    if let Ok(Some(body)) = SdpBody::find(&request.headers, &request.body)
        && request.method.negotiates()
    {
        let addresses = session.addresses_toward(side, None);
        request.body = body.replaced(&session.render(side, &addresses, Purpose::Relay));
    }
    session.leg_mut(side).signalling_mut().send_over(own_flow);
    request
}

/// A 2xx that crosses the CANCEL then belongs to no request of ours, and is hung up.
fn cancel_branches(session: &mut Session, reason: Option<&str>) {
    let reason: Headers = reason.map(|it| Header::extension("Reason", it)).into_iter().collect();
    for id in session.requests_mut().close_branches() {
        session.act(Action::CancelWith(id, reason.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::{
            procedures::relay,
            session::testing::{Bench, close_oldest, sent},
            testing::{ALICE, BOB, ELSEWHERE, OWN, destination, request, response, server_id},
        },
        message::Status,
    };

    /// Returns the request that each branch gets, too.
    fn ringing(bench: &mut Bench, ranks: Vec<Vec<Destination>>) -> (Session, Forking, Request) {
        let mut session = bench.unsent();
        let invite = request("INVITE", 1, ALICE, "");
        let first =
            relay::pass_request(&mut session, &bench.cx(), Side::A, server_id(1), &invite, None);
        let first = first.unwrap();
        let relayed = first.request.clone();
        let mut forking = Forking::new(Vec::new(), Ranks::new(ranks));
        forking.send_first(&mut session, &mut bench.cx(), first);
        (session, forking, relayed)
    }

    #[test]
    fn the_next_rank_rings_when_the_whole_first_has_refused_and_an_answer_ends_the_rest() {
        let mut bench = Bench::new();
        let ranks = vec![vec![destination(BOB), destination(ELSEWHERE)], vec![destination(OWN)]];
        let (mut session, mut forking, _) = ringing(&mut bench, ranks);
        assert_eq!(sent(&mut session), ["INVITE", "INVITE"]);
        for expected in [&[][..], &["INVITE"]] {
            close_oldest(&mut session);
            let busy = Response::new(Status::BUSY_HERE);
            assert!(forking.handle_refusal(&mut session, &mut bench.cx(), busy).is_none());
            assert_eq!(sent(&mut session), expected);
        }
        forking.handle_answer(&mut session);
        assert_eq!(sent(&mut session), ["CANCEL"]);
    }

    #[test]
    fn each_device_that_rings_has_a_tag_of_its_own_towards_the_caller() {
        let (mut session, mut forking, invite) = ringing(&mut Bench::new(), Vec::new());
        let tags = [BOB, ELSEWHERE, BOB].map(|host| {
            assert!(
                forking.follow_response(&mut session, &response(&invite, Status::RINGING, host))
            );
            session.leg(Side::A).dialog().local.tag().unwrap().to_owned()
        });
        assert_ne!(tags[0], tags[1]);
        assert_eq!(tags[0], tags[2]);
    }
}
