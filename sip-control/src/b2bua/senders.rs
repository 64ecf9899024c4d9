//! Who may speak in a dialog. Its tags travel in the clear, so knowing them proves nothing.

use super::{B2bua, Incoming, Role, Side, leg::Leg};
use crate::{
    flow::{DEFAULT_PORT, Peer},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    syntax::{Host, Via, number},
    time::Time,
    transaction::{Inbound, ServerId},
};

impl Leg {
    /// Whether the dialog has been carried on with this host. Where it leads to a name, we cannot
    /// tell.
    pub fn knows(&self, sender: &Peer) -> bool {
        let target = self.dialog.next_hop();
        let mut known =
            [Some(&self.source), Some(&self.flow.peer), target.as_ref()].into_iter().flatten();
        known.any(|peer| peer.host == sender.host) || matches!(self.flow.peer.host, Host::Name(_))
    }

    /// Whether the request began at the leg's peer, and not at another user of the same proxy.
    fn is_origin_of(&self, request: &Inbound<Request>) -> bool {
        let vias: Vec<&str> = request.message.headers.list(HeaderName::Via).collect();
        let is_contact = |via: Via| {
            let host = via.translated_address().map_or(via.host.clone(), Host::Ip);
            let port =
                via.params.get("rport").and_then(number).or(via.port).unwrap_or(DEFAULT_PORT);
            Peer::of(&self.dialog.remote_target)
                .is_some_and(|peer| peer.host == host && peer.port == port)
        };
        let first_hop = vias.last().and_then(|via| via.parse().ok());
        self.source.host == request.flow.peer.host
            && (vias.len() == 1 || first_hop.is_some_and(is_contact))
    }

    /// Whether the request would end the call, or stop or redirect its media.
    fn is_taken_by(&self, request: &Request) -> bool {
        match request.method {
            Method::Bye => true,
            _ if request.method.negotiates() => self.is_moved_by(request),
            _ => request.method == Method::notify() && mobility::is_of_package(request),
        }
    }
}

impl B2bua {
    /// Gives a request to its call if its sender is beyond doubt, and else to the program to judge.
    pub(super) fn handle_request(&mut self, now: Time, id: ServerId, request: Inbound<Request>) {
        let message = &request.message;
        if request.envelope.to.tag().is_none() || message.method == Method::Register {
            return self.incoming.push_back(Incoming::Request(id, request));
        }
        let found = self
            .dialog_of(&request)
            .and_then(|(key, side)| Some(self.calls.get_mut(&key)?.leg_mut(side)));
        let Some(leg) = found else {
            // It may belong to a subscription that the program has made.
            let is_notified =
                matches!(self.config.role, Role::Device) && message.method == Method::notify();
            let is_mobility = message.method.is_of_events() && mobility::is_of_package(message);
            if is_notified || is_mobility {
                return self.incoming.push_back(Incoming::Request(id, request));
            }
            return self.continue_call(now, id, request);
        };
        let is_named = message.headers.get(HeaderName::PAssertedIdentity).is_some();
        // A PBX names whoever is on the line now.
        if is_named && leg.is_origin_of(&request) {
            leg.note_asserted(&message.headers);
        }
        let is_new_source = leg.source != request.flow.peer;
        let needs_proof = is_new_source
            || is_named && leg.is_taken_by(message)
            || message.method == Method::refer();
        match leg.owner() {
            Some(owner) if needs_proof => {
                self.incoming.push_back(Incoming::Move { id, request, owner, is_new_source })
            }
            None if !leg.knows(&request.flow.peer)
                && !self.boundary.trusts_peer(&request.flow.peer) =>
            {
                let refusal =
                    Response::refusal(Status::FORBIDDEN, "this dialog is not with your address");
                self.respond_and_forget(now, id, refusal);
            }
            _ => self.continue_call(now, id, request),
        }
    }

    /// An ACK cannot be challenged. One from elsewhere may end the repeats of a 2xx, but not say
    /// where media goes.
    pub(super) fn may_acknowledge(
        &self,
        ack: &Inbound<Request>,
        (key, side): (super::CallKey, Side),
    ) -> bool {
        let is_known = |call: &super::Call| {
            call.transfer_to(&ack.envelope).is_some() || call.leg(side).knows(&ack.flow.peer)
        };
        ack.message.body.is_empty()
            || self.boundary.trusts_peer(&ack.flow.peer)
            || self.calls.get(&key).is_some_and(|call| is_known(call))
    }
}
