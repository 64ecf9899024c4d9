//! Takes back an offer that has failed, or that can no longer be answered.

use super::{
    Side,
    call::{Action, Call, State},
    pending::{Cause, Unacknowledged, Undo},
};
use crate::{
    message::{Response, Status},
    transaction::ClientId,
};

impl Call {
    /// Gives up what waits for the peer on `side`, because a device on that leg has moved.
    ///
    /// Proxies send a response to where its request came from, so these exchanges may never end. If
    /// the two ends now disagree on the session, the handover's offer differs in more than
    /// addresses, and goes end to end.
    pub fn abandon_exchanges(&mut self, side: Side) {
        if self.leg(side).dialog.route_set.is_empty() || self.state != State::Confirmed {
            return;
        }
        let is_stuck =
            |waiting: &mut Unacknowledged| waiting.side == side && waiting.relayed.is_some();
        for waiting in self.unacknowledged.extract_if(.., is_stuck).collect::<Vec<_>>() {
            waiting
                .relayed
                .into_iter()
                .for_each(|(id, seq)| self.acknowledge(side.other(), id, seq));
            match &mut self.leg_mut(side).radio {
                // Our 200 goes on being repeated, since the AS may not have it yet.
                Some(radio) => radio.answer_in_doubt = true,
                None => self.act(Action::Confirm(waiting.server)),
            }
        }
        for at in 0..self.sent.len() {
            let sent = &mut self.sent[at];
            if sent.side != side || !sent.negotiates() {
                continue;
            }
            let id = sent.id;
            if let Cause::Relay { server, undo, .. } =
                std::mem::replace(&mut sent.cause, Cause::Obsolete { starts_call: false })
            {
                self.respond(side.other(), server, Response::new(Status::REQUEST_PENDING));
                undo.into_iter().for_each(|undo| self.undo(side, *undo));
            }
            self.act(Action::Abandon(id));
        }
    }

    /// What takes back a description that is about to pass from the leg `from`.
    pub fn undo_for(&self, from: Side) -> Box<Undo> {
        let description = self.leg(from).description.clone();
        let told = self.leg(from.other()).told.clone();
        Box::new(Undo { description, told, answer: None })
    }

    /// A re-INVITE that has had a description in a provisional response may still fail.
    pub fn prepare_undo_of_answer(&mut self, id: ClientId, from: Side) {
        let of_offer = self.undo_for(from.other());
        let of_answer = self.undo_for(from);
        if let Some(Cause::Relay { undo, .. }) =
            self.sent.iter_mut().find(|sent| sent.id == id).map(|it| &mut it.cause)
        {
            undo.get_or_insert(of_offer).answer.get_or_insert(of_answer);
        }
    }

    /// Forgets an offer that was passed to `side`.
    pub fn undo(&mut self, side: Side, undo: Undo) {
        self.set_description(side.other(), undo.description);
        self.leg_mut(side).told = undo.told;
        if let Some(answer) = undo.answer {
            self.undo(side.other(), *answer);
        }
    }
}
