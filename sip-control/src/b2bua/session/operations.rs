//! What every procedure does to a session: send, respond, describe the media, and end the call.
//!
//! Each of these keeps several of the session's parts in step.

use bytes::Bytes;

use super::{
    awaited_acks::AnsweredInvite,
    context::Context,
    leg::{Addresses, Description},
    open_requests::{Cause, GivenUp, OpenRequest, Undo},
    outbox::Action,
    state::{APPLICATION, NETWORK, Session},
};
use crate::{
    b2bua::types::{CallEvent, Happening, Side},
    message::{Headers, Method, Request, Response, Status},
    sdp::{Purpose, Sdp},
    syntax::NameAddr,
    transaction::{ClientId, ServerId},
};

impl Session {
    pub fn act(&mut self, action: Action) {
        self.outbox_mut().push(action);
    }

    /// Gives an event, if anybody wants them.
    pub fn emit(&self, cx: &mut Context<'_>, happening: impl FnOnce() -> Happening) {
        if let Some(events) = &mut cx.events {
            events.push_back(CallEvent {
                time: cx.wall_clock.timestamp(cx.now),
                session: self.key(),
                call_id: self.call_id().to_owned(),
                happening: happening(),
            });
        }
    }

    /// Our Contact on the leg `side`.
    pub fn contact(&self, cx: &Context<'_>, side: Side) -> NameAddr {
        let leg = self.leg(side);
        let mut contact = leg.plain_contact(cx.config);
        if self.is_on_device() && side == APPLICATION {
            return contact;
        }
        let nat = self.access(side).and_then(|access| access.attachment().nat);
        if let Some(nat) = nat.filter(|nat| nat.private == leg.flow().local.ip()) {
            contact = nat.declare_in(contact);
        }
        contact.with_param("trim", "")
    }

    /// Sends a request that the leg's dialog has just numbered.
    pub fn send(&mut self, cx: &mut Context<'_>, side: Side, request: Request, cause: Cause) {
        self.send_attempt(cx, side, request, cause, 0);
    }

    /// As [`Self::send`], for a request that has been challenged `attempts` times.
    pub fn send_attempt(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        mut request: Request,
        cause: Cause,
        attempts: u8,
    ) {
        let is_to_home = side == NETWORK && self.access(side).is_none_or(|it| it.has_proxy());
        let credentials = cx.credentials.as_mut().filter(|_| is_to_home);
        let copy = credentials.is_some().then(|| request.clone());
        // Within a dialog nobody has asked yet, so nobody would take the answer out.
        if let Some(credentials) = credentials.filter(|_| attempts > 0 || cause.starts_call()) {
            credentials.authorize(&mut request, cx.rng);
        }
        let id = ClientId::random(cx.rng);
        let seq = self.leg(side).dialog().local_seq();
        if let Cause::Relay { seq: theirs, .. } = cause {
            if request.method == Method::refer() {
                self.subscriptions_mut().number_refer(side.other(), theirs, seq);
            } else if request.method == Method::Invite {
                self.leg_mut(side).note_relayed_invite();
            }
        }
        let method = request.method.clone();
        let open = OpenRequest { id, side, seq, method, copy, attempts, cause, is_branch: false };
        self.requests_mut().add(open);
        self.act(Action::Request(id, request, self.leg(side).flow().clone()));
    }

    /// Answers the request `id` of the peer on `side`. That decides whether a new dialog or target
    /// which the request has brought stands.
    pub fn respond(&mut self, side: Side, id: ServerId, response: Response) {
        let status = response.status;
        let tag = self.leg(side).dialog().local.tag().unwrap_or_default().to_owned();
        let replaced = self.leg_mut(side).signalling_mut().conclude_replacement(id, status);
        if let Some((dialog, flow)) = replaced {
            self.replaced_dialogs_mut().add(side, dialog, flow);
        }
        if self.is_confirmed() {
            self.leg_mut(side).signalling_mut().conclude_target_refresh(id, status);
            if status.is_success() {
                self.outbox_mut().note_accepted(side, id);
            }
        }
        self.act(Action::Respond(id, response, tag));
    }

    /// Sends an ACK of our own to the peer on `side`.
    pub fn acknowledge(&mut self, side: Side, invite: AnsweredInvite) {
        let ack = self.leg(side).dialog().ack(invite.seq);
        self.send_ack(side, invite, ack);
    }

    pub fn send_ack(&mut self, side: Side, invite: AnsweredInvite, ack: Request) {
        self.act(Action::Acknowledge(invite.id, ack, self.leg(side).flow().clone()));
    }

    /// Stops repeating every 2xx to the peer on `side`, which has shown that it needs none.
    pub fn stop_awaiting_acks(&mut self, side: Side) {
        for awaited in self.acks_mut().remove_all_from(side) {
            self.act(Action::Confirm(awaited.server));
        }
    }

    /// Moves a leg's open transactions to its present flow.
    pub fn reroute(&mut self, side: Side) {
        let flow = self.leg(side).flow();
        let mut actions = Vec::new();
        for open in self.requests().iter() {
            let is_abandoned = matches!(open.cause, Cause::Obsolete { starts_call: false });
            if open.side != side {
                actions.extend(
                    open.relayed_request().map(|id| Action::RerouteServer(id, flow.clone())),
                );
            } else if !is_abandoned && !open.is_branch {
                actions.push(Action::RerouteClient(open.id, flow.clone()));
            }
        }
        let answered = self.acks().iter().filter(|it| it.side == side).map(|it| it.server);
        for id in answered.chain(self.leg(side).unanswered_offers()) {
            actions.push(Action::RerouteServer(id, flow.clone()));
        }
        actions.into_iter().for_each(|action| self.act(action));
    }

    /// Takes a description that goes end to end from the leg `from`.
    pub fn note_description(&mut self, from: Side, sdp: &Sdp) {
        let leg = self.leg_mut(from);
        let nat = leg.signalling().route().nat;
        leg.offers_mut().take_description(sdp, nat);
        self.bindings_mut().use_protocols_of(sdp);
        self.open_latches(from);
    }

    /// Each offer and each answer lets the translator learn both peers' addresses anew.
    pub fn open_latches(&mut self, from: Side) {
        let is_renegotiation = self.is_confirmed();
        self.bindings_mut().note_description(from, is_renegotiation);
    }

    /// The other leg's description, as the peer on `side` should know it.
    pub fn render(&mut self, side: Side, addresses: &Addresses, purpose: Purpose<'_>) -> Bytes {
        let Some(far) = self.leg(side.other()).description() else { return Bytes::new() };
        let own = self.leg(side).description();
        let content = match (own, own.and_then(Description::transfer_target)) {
            (_, Some(target)) if !matches!(purpose, Purpose::Relay) => target.view.clone(),
            // The two ends have never agreed on the number of media lines.
            (Some(own), _) if self.was_transferred() => far.sdp().in_shape_of(own.own_sdp()),
            _ => far.sdp().clone(),
        };
        self.leg_mut(side).render(&content, addresses, purpose)
    }

    /// As [`Self::render`], with the present addresses, for a description that takes effect as it
    /// is sent.
    pub fn advertise(&mut self, side: Side, purpose: Purpose<'_>) -> Bytes {
        let addresses = self.addresses_for(side);
        let text = self.render(side, &addresses, purpose);
        self.leg_mut(side).offers_mut().note_advertised(addresses);
        if let Some(access) = self.access_mut(side) {
            access.note_advertised();
        }
        text
    }

    /// What takes back a description that is about to pass from the leg `from`.
    pub fn undo_for(&self, from: Side) -> Box<Undo> {
        let description = self.leg(from).description().cloned();
        let advertised = self.leg(from.other()).offers().advertised().cloned();
        Box::new(Undo { description, advertised, answer: None })
    }

    /// Forgets an offer that was passed to `side`.
    pub fn undo(&mut self, side: Side, undo: Undo) {
        if let Some(description) = &undo.description {
            self.bindings_mut().use_protocols_of(description.sdp());
        }
        self.leg_mut(side.other()).offers_mut().replace_description(undo.description);
        self.open_latches(side.other());
        let offers = self.leg_mut(side).offers_mut();
        match undo.advertised {
            Some(addresses) => offers.note_advertised(addresses),
            None => offers.forget_advertised(),
        }
        if let Some(answer) = undo.answer {
            self.undo(side.other(), *answer);
        }
    }

    /// Gives up our own offer to `side`, which the peer may or may not have taken. Returns whether
    /// there was one.
    pub fn abandon_offer(&mut self, side: Side) -> bool {
        let abandoned = self.requests_mut().give_up_offers(side);
        for offer in &abandoned {
            self.act(Action::Abandon(offer.id));
            self.leg_mut(side).offers_mut().forget_advertised();
        }
        !abandoned.is_empty()
    }

    /// Refuses the offer of the peer on `side` whose answer we have deferred.
    pub fn refuse_deferred(&mut self, side: Side, refusal: &Response) {
        if let Some(deferred) = self.leg_mut(side).offers_mut().take_deferred() {
            self.respond(side, deferred.server, refusal.clone());
        }
    }

    /// Refuses every offer of the peer on `side` that only we would have answered.
    pub fn refuse_unanswered_offers(&mut self, side: Side, refusal: &Response) {
        self.refuse_deferred(side, refusal);
        if let Some(invite) = self.leg_mut(side).preconditions_mut().take_invite() {
            self.respond(side, invite.server, refusal.clone());
        }
    }

    /// Gives up the offers and answers that wait for the peer on `side`, because a device on that
    /// leg has moved.
    ///
    /// Proxies send a response to where its request came from, so these exchanges may never end. If
    /// the two ends now disagree on the session, the handover's offer differs in more than
    /// addresses, and goes end to end.
    pub fn abandon_negotiations(&mut self, side: Side) {
        if !self.leg(side).signalling().has_proxies() || !self.is_confirmed() {
            return;
        }
        for awaited in self.acks_mut().remove_relayed_from(side) {
            if let Some(invite) = awaited.relayed {
                self.acknowledge(side.other(), invite);
            }
            match self.access_mut(side) {
                // Our 200 goes on being repeated, since the AS may not have it yet.
                Some(access) => access.doubt_answer(),
                None => self.act(Action::Confirm(awaited.server)),
            }
        }
        for GivenUp { id, cause, .. } in self.requests_mut().give_up_negotiations(side) {
            if let Cause::Relay { server, undo, .. } = cause {
                self.respond(side.other(), server, Response::new(Status::REQUEST_PENDING));
                if let Some(undo) = undo {
                    self.undo(side, *undo);
                }
            }
            self.act(Action::Abandon(id));
        }
    }

    /// Closes everything that is open, and owes each established leg a BYE.
    pub fn end(&mut self, why: &str) {
        self.end_with(why, &Response::new(Status::REQUEST_TERMINATED), &Headers::default());
    }

    /// As [`Self::end`]. The peers' open requests get `refusal`, and our CANCEL the Reason headers
    /// in `cancel_reason`.
    pub fn end_with(&mut self, why: &str, refusal: &Response, cancel_reason: &Headers) {
        if self.has_ended() {
            return;
        }
        let was_confirmed = self.is_confirmed();
        self.close();
        self.history_mut().note_reason(why);
        for GivenUp { id, side, cause } in self.requests_mut().give_up_session() {
            if let Cause::Relay { server, .. } = cause {
                self.respond(side.other(), server, refusal.clone());
            }
            self.act(if cause.starts_call() {
                Action::CancelWith(id, cancel_reason.clone())
            } else {
                Action::Abandon(id)
            });
        }
        for awaited in self.acks_mut().detach_from_far_end() {
            if let Some(invite) = awaited.relayed {
                self.acknowledge(awaited.side.other(), invite);
            }
        }
        for side in Side::BOTH {
            self.refuse_unanswered_offers(side, refusal);
            let leg = self.leg_mut(side);
            leg.signalling_mut().undo_replacement();
            leg.buffering_mut().end_outage();
            if was_confirmed {
                leg.owe_bye(Headers::default());
            } else {
                leg.spare_bye();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, sent},
        testing::{ALICE, ELSEWHERE, audio, media_at, server_id},
    };

    #[test]
    fn the_end_answers_what_was_passed_on_and_owes_both_peers_a_bye() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        let info = session.leg_mut(Side::B).request(Method::Options);
        let cause = Cause::Relay { server: server_id(7), seq: 2, starts_call: false, undo: None };
        session.send(&mut bench.cx(), Side::B, info, cause);
        session.end("first");
        session.end("second");
        assert_eq!(sent(&mut session), ["OPTIONS", "487"]);
        assert_eq!(session.history().reason(), Some("first"));
        assert!(Side::BOTH.iter().all(|side| session.leg_mut(*side).take_bye().is_some()));
    }

    #[test]
    fn an_undone_offer_leaves_the_session_as_it_was() {
        let mut session = Bench::new().established();
        let undo = session.undo_for(Side::A);
        session.note_description(Side::A, &audio(ELSEWHERE, 2));
        session.leg_mut(Side::B).offers_mut().forget_advertised();
        session.undo(Side::B, *undo);
        assert_eq!(session.leg(Side::A).address(0), Some(media_at(ALICE)));
        assert!(session.is_settled());
    }
}
