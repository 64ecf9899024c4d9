//! Who may send in a dialog. Its tags travel in the clear, so knowing them proves nothing.

use crate::{
    b2bua::{
        call::Call,
        crossing::TrustBoundary,
        session::Leg,
        types::{LegOwner, Side},
    },
    flow::{DEFAULT_PORT, Peer},
    message::{HeaderName, Method, Request},
    mobility,
    sdp::SdpBody,
    syntax::{Host, NameAddr, Via, number},
    transaction::Inbound,
};

/// What we know of the sender of a request in a leg's dialog.
#[derive(Debug)]
pub enum Sender {
    /// It is the leg's peer.
    Known,
    /// The program must check that it is `owner`.
    NeedsProof { owner: LegOwner, is_new_source: bool },
    /// It is not, and the leg has no subscriber who could prove otherwise.
    Stranger,
}

/// Judges a request in the dialog of `leg`, and takes note of whom its peer says that it is.
pub fn judge(leg: &mut Leg, request: &Inbound<Request>, boundary: &TrustBoundary) -> Sender {
    let message = &request.message;
    let sender = &request.flow.peer;
    let is_named = message.headers.get(HeaderName::PAssertedIdentity).is_some();
    // A PBX names whoever is on the line now.
    if is_named && began_at_peer(leg, request) {
        leg.subscriber_mut().note_asserted(&message.headers);
    }
    let is_new_source = leg.signalling().route().source != *sender;
    let needs_proof =
        is_new_source || is_named && could_take(leg, message) || message.method == Method::refer();
    match leg.subscriber().as_owner() {
        Some(owner) if needs_proof => Sender::NeedsProof { owner, is_new_source },
        None if !leg.signalling().knows(sender) && !boundary.trusts_peer(sender) => {
            Sender::Stranger
        }
        _ => Sender::Known,
    }
}

/// An ACK cannot be challenged. One from elsewhere may end the repeats of a 2xx, but not say where
/// media goes.
pub fn may_acknowledge(
    call: &Call,
    side: Side,
    ack: &Inbound<Request>,
    boundary: &TrustBoundary,
) -> bool {
    ack.message.body.is_empty()
        || boundary.trusts_peer(&ack.flow.peer)
        || call.is_from_transfer_target(&ack.envelope)
        || call.session().leg(side).signalling().knows(&ack.flow.peer)
}

/// Whether the request began at the leg's peer, and not at another user of the same proxy.
fn began_at_peer(leg: &Leg, request: &Inbound<Request>) -> bool {
    let vias: Vec<&str> = request.message.headers.list(HeaderName::Via).collect();
    let is_contact = |via: Via| {
        let host = via.translated_address().map_or(via.host.clone(), Host::Ip);
        let port = via.params.get("rport").and_then(number).or(via.port).unwrap_or(DEFAULT_PORT);
        Peer::of(&leg.dialog().remote_target).is_some_and(|it| it.host == host && it.port == port)
    };
    let first_hop = vias.last().and_then(|via| via.parse().ok());
    leg.signalling().route().source.host == request.flow.peer.host
        && (vias.len() == 1 || first_hop.is_some_and(is_contact))
}

/// Whether the request would end the call, or stop or redirect its media.
fn could_take(leg: &Leg, request: &Request) -> bool {
    match request.method {
        Method::Bye => true,
        _ if request.method.negotiates() => could_move(leg, request),
        _ => request.method == Method::notify() && mobility::is_of_package(request),
    }
}

/// Whether the request would send the leg's signalling or media elsewhere.
fn could_move(leg: &Leg, request: &Request) -> bool {
    let contact = request.headers.first::<NameAddr>(HeaderName::Contact);
    let is_elsewhere = |body: SdpBody| {
        leg.description().is_none_or(|present| *present.addresses() != body.sdp.addresses())
    };
    let answers_in_ack = request.body.is_empty() && request.method == Method::Invite;
    contact.is_some_and(|contact| contact.uri != leg.dialog().remote_target)
        || answers_in_ack
        || SdpBody::find(&request.headers, &request.body)
            .is_ok_and(|it| it.is_some_and(is_elsewhere))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{ALICE, BOB, ELSEWHERE, request},
    };

    fn sender(side: Side, method: &str, host: &str) -> Sender {
        let nobody = TrustBoundary::around(Vec::new());
        judge(Bench::new().established().leg_mut(side), &request(method, 2, host, ""), &nobody)
    }

    #[test]
    fn a_subscriber_must_prove_a_new_source_and_every_refer() {
        assert!(matches!(sender(Side::A, "BYE", ALICE), Sender::Known));
        let moved = sender(Side::A, "BYE", ELSEWHERE);
        assert!(matches!(moved, Sender::NeedsProof { is_new_source: true, .. }));
        let refer = sender(Side::A, "REFER", ALICE);
        assert!(matches!(refer, Sender::NeedsProof { is_new_source: false, .. }));
    }

    #[test]
    fn any_other_peer_cannot_change_its_address() {
        assert!(matches!(sender(Side::B, "BYE", BOB), Sender::Known));
        assert!(matches!(sender(Side::B, "BYE", ELSEWHERE), Sender::Stranger));
    }
}
