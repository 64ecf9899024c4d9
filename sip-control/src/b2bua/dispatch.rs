//! Gives each event of the transactions to its call, and carries out what the call then wants.

use std::collections::BTreeSet;

use super::{
    B2bua, CallKey, Incoming, Owner, Side,
    call::{Action, Call, Context, Input},
};
use crate::{
    dialog::Dialog,
    message::{Method, Request, Response},
    time::Time,
    transaction::{ClientId, Event, Inbound},
};

impl B2bua {
    pub(super) fn handle_event(&mut self, now: Time, mut event: Event<Owner>) {
        match &mut event {
            Event::Request(_, Inbound { message: Request { headers, .. }, flow, .. })
            | Event::Ack(Inbound { message: Request { headers, .. }, flow, .. })
            | Event::Response(_, _, Inbound { message: Response { headers, .. }, flow, .. }) => {
                self.boundary.screen_incoming(&flow.peer, headers);
            }
            Event::Cancelled(..) | Event::Unacknowledged(..) | Event::Failed(..) => {}
        }
        let (key, input) = match event {
            Event::Request(id, request) => return self.handle_request(now, id, request),
            Event::Ack(ack) => {
                match self.dialog_of(&ack).filter(|leg| self.may_acknowledge(&ack, *leg)) {
                    Some((key, side)) => (key, Input::Ack { side, ack: Box::new(ack) }),
                    None => return,
                }
            }
            Event::Cancelled(id, Some(Owner::Call(key))) => {
                let reason = self.transactions.take_cancel_reason(id);
                self.calls.entry(key).and_modify(|call| call.cancel_reason = reason);
                (key, Input::Cancelled(id))
            }
            Event::Unacknowledged(id, Some(Owner::Call(key))) => (key, Input::Unacknowledged(id)),
            Event::Response(id, Owner::Call(key), response) if self.calls.contains_key(&key) => {
                (key, Input::Response { id, response: Box::new(response) })
            }
            Event::Response(id, Owner::Call(_), response) => {
                return self.refuse_answer(now, id, &response);
            }
            Event::Failed(id, Owner::Call(key), status) => (key, Input::Failed(id, status)),
            Event::Response(id, Owner::Program, response) if response.message.status.is_final() => {
                return self.incoming.push_back(Incoming::Response(id, response.message));
            }
            Event::Failed(id, Owner::Program, status) => {
                return self.incoming.push_back(Incoming::Response(id, Response::new(status)));
            }
            Event::Cancelled(..)
            | Event::Unacknowledged(..)
            | Event::Response(..)
            | Event::Failed(..) => return,
        };
        self.step(now, key, |call, cx| {
            if input.is_confirmed_by_transaction() {
                call.saving.hurry();
            }
            call.handle(cx, input);
        });
    }

    /// A 2xx that nobody wants still starts a dialog, which must be acknowledged and ended.
    fn refuse_answer(&mut self, now: Time, id: ClientId, response: &Inbound<Response>) {
        if response.message.status.is_success() && response.envelope.cseq.method == Method::Invite {
            let mut dialog = Dialog::of_response(response);
            self.transactions.acknowledge(
                id,
                dialog.ack(response.envelope.cseq.number),
                response.flow.clone(),
            );
            let id = ClientId::random(&mut self.rng);
            let bye = dialog.request(Method::Bye);
            self.transactions.request(now, id, Owner::Nobody, bye, response.flow.clone());
        }
    }

    pub(super) fn step_all(&mut self, now: Time, change: impl Fn(&mut Call, &mut Context<'_>)) {
        // Sorted, so that a seeded run repeats.
        let keys: BTreeSet<CallKey> = self.calls.keys().copied().collect();
        keys.into_iter().for_each(|key| self.step(now, key, &change));
    }

    /// Changes a call, lets it react, and carries out what it then wants.
    pub(super) fn step(
        &mut self,
        now: Time,
        key: CallKey,
        change: impl FnOnce(&mut Call, &mut Context<'_>),
    ) {
        let Some(call) = self.calls.get_mut(&key) else { return };
        let mut cx = Context {
            now,
            wall_clock: self.wall_clock,
            config: &self.config,
            admission: &self.admission,
            boundary: &self.boundary,
            rng: &mut self.rng,
            credentials: self.credentials.as_mut(),
            media_commands: &mut self.media_commands,
            events: self.events.as_mut(),
        };
        change(call, &mut cx);
        call.advance(&mut cx);
        call.count_in(&mut self.admission);
        if let Some(cause) =
            call.leg_mut(Side::B).radio.as_mut().and_then(|radio| radio.refusal.take())
        {
            self.refusal.get_or_insert(cause);
        }
        self.touched.iter_mut().for_each(|touched| _ = touched.insert(key));
        let mut actions = call.take_actions(now);
        for (receiver, headers) in
            actions.iter_mut().filter_map(|action| action.message(&self.transactions))
        {
            call.trust.screen_outgoing(&self.boundary, receiver, headers);
        }
        self.journal.iter_mut().for_each(|journal| journal.note_step(now, call, &actions));
        self.timers.set(key, call.next_timeout(now, &self.config));
        if call.is_settled() {
            self.unsettled.remove(&key);
        } else {
            self.unsettled.insert(key);
        }
        if call.awaits_retry() {
            self.retries.add(call);
        }
        if call.is_kept_without_session() {
            self.sessionless.insert(key);
        } else if call.is_finished()
            && let Some(call) = self.detach_call(key)
            && let Some(journal) = &mut self.journal
        {
            journal.note_removal(now, *call);
        }
        actions.into_iter().for_each(|action| self.perform(now, key, action));
    }

    pub(super) fn insert_call(&mut self, call: Box<Call>) {
        for subscriber in call.subscribers() {
            self.by_subscriber.entry(subscriber.clone()).or_default().insert(call.key);
        }
        self.calls.insert(call.key, call);
    }

    pub(super) fn detach_call(&mut self, key: CallKey) -> Option<Box<Call>> {
        self.timers.set(key, None);
        self.unsettled.remove(&key);
        self.sessionless.remove(&key);
        let call = self.calls.remove(&key)?;
        self.retries.remove(&call);
        for subscriber in call.subscribers() {
            if self
                .by_subscriber
                .get_mut(subscriber)
                .is_some_and(|keys| keys.remove(&key) && keys.is_empty())
            {
                self.by_subscriber.remove(subscriber);
            }
        }
        Some(call)
    }

    fn perform(&mut self, now: Time, key: CallKey, action: Action) {
        let transactions = &mut self.transactions;
        match action {
            Action::Request(id, request, flow) => {
                transactions.request(now, id, Owner::Call(key), request, flow)
            }
            Action::Acknowledge(id, ack, flow) => transactions.acknowledge(id, ack, flow),
            Action::Cancel(id) => transactions.cancel(now, id),
            Action::CancelWith(id, reason) => transactions.cancel_with(now, id, reason),
            Action::Abandon(id) => transactions.abandon(id),
            Action::Respond(id, response, tag) => transactions.respond_as(now, id, response, &tag),
            Action::Confirm(id) => transactions.confirm(id),
            Action::RepeatProvisional(id, repeats) => {
                transactions.repeat_provisional(now, id, repeats)
            }
            Action::RerouteClient(id, flow) => transactions.reroute_client(now, id, &flow),
            Action::RerouteServer(id, flow) => transactions.reroute_server(id, &flow),
            Action::RefuseAnswer(id, response) => self.refuse_answer(now, id, &response),
            Action::Conclude(id, response) => {
                self.incoming.push_back(Incoming::Response(id, response))
            }
            Action::HoldInPlace(id) => self.hold_in_place(now, id),
        }
    }
}
