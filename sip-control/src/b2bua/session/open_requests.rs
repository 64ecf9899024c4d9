//! A call's requests that have no final response yet.

use serde::{Deserialize, Serialize};

use super::leg::{Addresses, Description};
use crate::{
    b2bua::types::Side,
    message::{Method, Request},
    time::Time,
    transaction::{ClientId, ServerId},
};

/// The most requests that one call has open.
const MAX_OPEN: usize = 64;

/// A request of ours that has no final response yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenRequest {
    pub id: ClientId,
    pub side: Side,
    pub seq: u32,
    pub method: Method,
    /// Kept only where a challenge could be answered.
    pub copy: Option<Request>,
    /// How often it has been challenged.
    pub attempts: u8,
    pub cause: Cause,
    /// It is one branch of a forked request, with a flow of its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_branch: bool,
}

impl OpenRequest {
    /// Whether it is part of an offer and answer between the two ends.
    fn negotiates(&self) -> bool {
        match &self.cause {
            Cause::Relay { undo, .. } => undo.is_some() || self.method == Method::Invite,
            cause => matches!(cause, Cause::Refresh | Cause::Renegotiation { .. }),
        }
    }

    fn is_own_offer_to(&self, side: Side) -> bool {
        self.side == side && matches!(self.cause, Cause::Offer { .. } | Cause::Reserving { .. })
    }

    /// The other leg's request that it passes on.
    pub fn relayed_request(&self) -> Option<ServerId> {
        if let Cause::Relay { server, .. } = self.cause { Some(server) } else { None }
    }

    /// Makes its outcome irrelevant. Returns it as it was.
    fn give_up(&mut self, starts_call: bool) -> GivenUp {
        let cause = std::mem::replace(&mut self.cause, Cause::Obsolete { starts_call });
        GivenUp { id: self.id, side: self.side, cause }
    }
}

/// Why a request was sent, which decides who takes its response.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Cause {
    /// The other leg's request. `undo` restores the session if its offer fails.
    Relay { server: ServerId, seq: u32, starts_call: bool, undo: Option<Box<Undo>> },
    /// It tells the peer of new addresses.
    Offer { addresses: Addresses, sent_at: Time },
    /// A handover's INVITE that has its answer, and waits until we confirm our resources. `rseq` is
    /// that of the last reliable response.
    Reserving { rseq: u32, stage: ResourceStage },
    /// One of the two INVITEs with which a device fetches a call.
    Pull,
    /// An offer that follows from the transfer of the leg `moved`.
    Renegotiation { moved: Side, addresses: Addresses },
    /// It asks the far side to buffer.
    Pause,
    /// It keeps the far side's session timer going.
    Refresh,
    /// It asks whether a silent peer is still there.
    Ping,
    /// Its outcome no longer matters, but a 2xx to an INVITE still needs its ACK.
    Obsolete { starts_call: bool },
    /// A BYE, a PRACK or a NOTIFY of our own, whose response does not change the session.
    #[serde(rename = "Notice")]
    Unconditional,
}

impl Cause {
    /// Whether the request is the first of its leg's dialog.
    pub fn starts_call(&self) -> bool {
        matches!(self, Self::Relay { starts_call: true, .. } | Self::Pull)
    }
}

/// How far a device is with the resources for one call's handover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ResourceStage {
    Wanted,
    Requested,
    Confirmed,
}

/// The state before an offer passed from one leg to the other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Undo {
    /// Of the leg that made the offer.
    pub description: Option<Description>,
    /// To the leg that got it.
    #[serde(rename = "told")]
    pub advertised: Option<Addresses>,
    /// The same for the other direction, once a provisional response has answered the offer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Box<Undo>>,
}

/// A request that has just become obsolete, with the cause that it had.
pub struct GivenUp {
    pub id: ClientId,
    pub side: Side,
    pub cause: Cause,
}

/// All open requests of one call, on both legs.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct OpenRequests(Vec<OpenRequest>);

impl OpenRequests {
    pub fn iter(&self) -> impl Iterator<Item = &OpenRequest> {
        self.0.iter()
    }

    pub fn get(&self, id: ClientId) -> Option<&OpenRequest> {
        self.0.iter().find(|open| open.id == id)
    }

    fn get_mut(&mut self, id: ClientId) -> Option<&mut OpenRequest> {
        self.0.iter_mut().find(|open| open.id == id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_OPEN
    }

    /// Whether one of them is part of an offer and answer between the two ends.
    pub fn negotiates(&self) -> bool {
        self.0.iter().any(OpenRequest::negotiates)
    }

    /// Whether we are telling the peer on `side` of new addresses.
    pub fn has_own_offer(&self, side: Side) -> bool {
        self.0.iter().any(|open| open.is_own_offer_to(side))
    }

    pub fn add(&mut self, request: OpenRequest) {
        self.0.push(request);
    }

    /// The request has had its final response, or will have none.
    pub fn close(&mut self, id: ClientId) -> Option<OpenRequest> {
        let at = self.0.iter().position(|open| open.id == id)?;
        Some(self.0.remove(at))
    }

    /// Forgets the branches of a forked request. A 2xx to one is then unwanted.
    pub fn close_branches(&mut self) -> Vec<ClientId> {
        self.0.extract_if(.., |open| open.is_branch).map(|open| open.id).collect()
    }

    /// Forgets the request `id` if it was to start a call that has ended. Returns whether it was.
    pub fn close_if_obsolete_start(&mut self, id: ClientId) -> bool {
        let is_obsolete =
            |open: &OpenRequest| matches!(open.cause, Cause::Obsolete { starts_call: true });
        self.get(id).is_some_and(is_obsolete) && self.close(id).is_some()
    }

    /// Gives up our own offers to `side`.
    pub fn give_up_offers(&mut self, side: Side) -> Vec<GivenUp> {
        let offers = self.0.iter_mut().filter(|open| open.is_own_offer_to(side));
        offers.map(|open| open.give_up(false)).collect()
    }

    /// Gives up the requests to `side` that are part of an offer and answer between the two ends.
    pub fn give_up_negotiations(&mut self, side: Side) -> Vec<GivenUp> {
        let negotiations = self.0.iter_mut().filter(|open| open.side == side && open.negotiates());
        negotiations.map(|open| open.give_up(false)).collect()
    }

    /// Gives up all but the requests of subscriptions. A transfer's outcome is told after the
    /// session's end, or just before it.
    pub fn give_up_session(&mut self) -> Vec<GivenUp> {
        let is_of_subscription = |open: &OpenRequest| {
            (open.method.is_of_events() || open.method == Method::refer())
                && matches!(open.cause, Cause::Relay { starts_call: false, .. })
        };
        let of_session = self.0.iter_mut().filter(|open| !is_of_subscription(open));
        of_session.map(|open| open.give_up(open.cause.starts_call())).collect()
    }

    /// The relayed re-INVITE `id` has had a description in a provisional response, and may still
    /// fail. What was noted first stands.
    pub fn note_early_answer(&mut self, id: ClientId, of_offer: Box<Undo>, of_answer: Box<Undo>) {
        if let Some(OpenRequest { cause: Cause::Relay { undo, .. }, .. }) = self.get_mut(id) {
            undo.get_or_insert(of_offer).answer.get_or_insert(of_answer);
        }
    }

    /// Takes a reliable provisional response to a handover's INVITE. Returns that INVITE if the
    /// response is the next in order, and so needs a PRACK.
    pub fn note_reliable_response(&mut self, id: ClientId, rseq: u32) -> Option<&OpenRequest> {
        let invite = self.get_mut(id).filter(|open| open.method == Method::Invite)?;
        match &mut invite.cause {
            cause @ Cause::Offer { .. } => {
                *cause = Cause::Reserving { rseq, stage: ResourceStage::Wanted };
            }
            Cause::Reserving { rseq: last, .. } if last.wrapping_add(1) == rseq => *last = rseq,
            _ => return None,
        }
        Some(invite)
    }

    /// Moves a handover's resources on to the stage `to`. Returns whether they were at `from`.
    pub fn advance_resources(&mut self, from: ResourceStage, to: ResourceStage) -> bool {
        for open in &mut self.0 {
            if let Cause::Reserving { stage, .. } = &mut open.cause
                && *stage == from
            {
                *stage = to;
                return true;
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{at, client_id, server_id};

    fn open(id: u64, method: Method, cause: Cause) -> OpenRequest {
        let id = client_id(id);
        OpenRequest {
            id,
            side: Side::B,
            seq: 1,
            method,
            copy: None,
            attempts: 0,
            cause,
            is_branch: false,
        }
    }

    fn relay(starts_call: bool) -> Cause {
        Cause::Relay { server: server_id(1), seq: 1, starts_call, undo: None }
    }

    fn handover() -> OpenRequests {
        let offer = Cause::Offer { addresses: Vec::new(), sent_at: at(0) };
        OpenRequests(vec![open(2, Method::Invite, offer)])
    }

    #[test]
    fn our_own_offer_is_no_negotiation_between_the_ends_and_stays_open_when_given_up() {
        let mut requests = handover();
        assert!(requests.has_own_offer(Side::B) && !requests.negotiates());
        assert!(requests.give_up_offers(Side::A).is_empty());
        assert_eq!(requests.give_up_offers(Side::B).len(), 1);
        assert!(!requests.has_own_offer(Side::B) && !requests.is_empty());
    }

    #[test]
    fn the_end_of_a_session_spares_the_requests_of_subscriptions() {
        let invite = open(2, Method::Invite, relay(true));
        let mut requests = OpenRequests(vec![invite, open(4, Method::notify(), relay(false))]);
        let given_up: Vec<_> = requests.give_up_session().iter().map(|it| it.id).collect();
        assert_eq!(given_up, [client_id(2)]);
        assert!(!requests.close_if_obsolete_start(client_id(4)));
        assert!(requests.close_if_obsolete_start(client_id(2)));
    }

    #[test]
    fn reliable_responses_count_only_in_order_and_resources_advance_once() {
        let mut requests = handover();
        let taken =
            [7, 7, 9, 8].map(|rseq| requests.note_reliable_response(client_id(2), rseq).is_some());
        assert_eq!(taken, [true, false, false, true]);
        assert!(requests.advance_resources(ResourceStage::Wanted, ResourceStage::Requested));
        assert!(!requests.advance_resources(ResourceStage::Wanted, ResourceStage::Requested));
    }
}
