//! A leg whose peer is now reached over another flow takes its open transactions along.

use super::{
    Side,
    call::{Action, Call},
    pending::Cause,
};
use crate::{registrar::Relocation, syntax::Identity};

impl Call {
    pub fn relocate(&mut self, subscriber: &Identity, relocation: &Relocation) {
        if self.leg(self.caller.other()).subscriber.as_ref() == Some(subscriber) {
            self.outbox
                .extend(self.forking.iter_mut().flat_map(|forking| forking.relocate(relocation)));
        }
        for side in Side::BOTH {
            let leg = self.leg_mut(side);
            if leg.subscriber.as_ref() == Some(subscriber)
                && leg.keeps_flow
                && leg.flow == relocation.from
            {
                leg.flow = relocation.to.clone();
                leg.source = relocation.to.peer.clone();
                // A description still in force needs the translation that it came through.
                if leg.description.is_none() {
                    leg.nat = relocation.nat;
                }
                self.reroute(side);
            }
        }
    }

    /// Moves a leg's open transactions to its present flow.
    pub fn reroute(&mut self, side: Side) {
        let leg = self.leg(side);
        let flow = &leg.flow;
        let of_sent = self.sent.iter().filter_map(|sent| match sent.cause {
            Cause::Obsolete { starts_call: false } => None,
            // Each branch has a flow of its own.
            _ if sent.side == side
                && self.forking.as_ref().is_some_and(|forking| forking.has(sent.id)) =>
            {
                None
            }
            _ if sent.side == side => Some(Action::RerouteClient(sent.id, flow.clone())),
            Cause::Relay { server, .. } => Some(Action::RerouteServer(server, flow.clone())),
            _ => None,
        });
        let answered = self
            .unacknowledged
            .iter()
            .filter(|waiting| waiting.side == side)
            .map(|waiting| waiting.server);
        let unanswered =
            [leg.deferred.as_ref().map(|d| d.server), leg.reservation.as_ref().map(|r| r.server)];
        let servers = answered.chain(unanswered.into_iter().flatten());
        let actions: Vec<Action> =
            of_sent.chain(servers.map(|id| Action::RerouteServer(id, flow.clone()))).collect();
        self.outbox.extend(actions);
    }
}
