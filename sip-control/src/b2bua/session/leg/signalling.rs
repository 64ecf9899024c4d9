//! A leg's dialog, and the way to its peer as that changes.

use std::net::{IpAddr, SocketAddr};

use super::{peer_route::PeerRoute, replacement::Replacement};
use crate::{
    dialog::{Dialog, DialogId, comes_from_contact},
    flow::{Flow, Nat, Peer},
    message::{HeaderName, Headers, Method, Request, Response, Status},
    registrar::Relocation,
    syntax::{Host, NameAddr, Uri},
    transaction::{Inbound, ServerId},
};

/// Where a leg led before a target refresh that is still unanswered. A new Contact stands only if
/// its request is accepted (RFC 6141 section 4).
#[derive(Clone, Debug)]
struct FormerTarget {
    request: ServerId,
    target: Uri,
    route: PeerRoute,
}

/// The SIP side of one leg.
#[derive(Clone, Debug)]
pub struct Signalling {
    dialog: Dialog,
    route: PeerRoute,
    /// The peer's Contact has the parameter `trim`.
    supports_trim: bool,
    replacement: Replacement,
    former_target: Option<Box<FormerTarget>>,
}

impl Signalling {
    pub fn new(dialog: Dialog, route: PeerRoute) -> Self {
        Self::restored(dialog, route, false, Replacement::default())
    }

    pub fn restored(
        dialog: Dialog,
        route: PeerRoute,
        supports_trim: bool,
        replacement: Replacement,
    ) -> Self {
        Self { dialog, route, supports_trim, replacement, former_target: None }
    }

    /// For the dialog that answering `request` with `tag` starts.
    pub fn answering(request: &Inbound<Request>, tag: &str) -> Self {
        Self::new(Dialog::incoming(request, tag), PeerRoute::over(request.flow.clone()))
    }

    pub fn dialog(&self) -> &Dialog {
        &self.dialog
    }

    pub fn route(&self) -> &PeerRoute {
        &self.route
    }

    pub fn supports_trim(&self) -> bool {
        self.supports_trim
    }

    pub fn replacement(&self) -> &Replacement {
        &self.replacement
    }

    /// Whether proxies have recorded their route in the dialog.
    pub fn has_proxies(&self) -> bool {
        !self.dialog.route_set.is_empty()
    }

    /// Whether `id` names the present dialog, or the one that it replaced.
    pub fn is_named_by(&self, id: &DialogId) -> bool {
        self.dialog.id() == *id || self.replacement.former() == Some(id)
    }

    /// Whether the dialog has been carried on with this host. Where it leads to a name, we cannot
    /// tell.
    pub fn knows(&self, sender: &Peer) -> bool {
        let PeerRoute { flow, source, .. } = &self.route;
        source.host == sender.host
            || flow.peer.host == sender.host
            || self.dialog.next_hop().is_some_and(|target| target.host == sender.host)
            || matches!(flow.peer.host, Host::Name(_))
    }

    /// Where the peer's own SIP comes from. Beyond a proxy only its Contact tells.
    pub fn peer_address(&self) -> Option<IpAddr> {
        let contact = self.dialog.remote_target.host().and_then(|host| host.ip());
        let source = self.route.source.host.ip();
        if self.route.keeps_flow { source.or(contact) } else { contact.or(source) }
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.replacement.flow_mut().into_iter().chain([&mut self.route.flow])
    }

    /// The dialog's next request, without Via and Contact.
    pub fn request(&mut self, method: Method) -> Request {
        self.dialog.request(method)
    }

    /// Gives a request that is sent again, with credentials, the dialog's next number.
    pub fn renumber(&mut self, request: &mut Request) {
        let seq = self.dialog.next_seq();
        request.headers.set(HeaderName::CSeq, format!("{seq} {}", request.method));
    }

    /// Records the CSeq of the peer's request, or gives the refusal for one that is out of order.
    pub fn accept_sequence(&mut self, number: u32) -> Result<(), Response> {
        if self.dialog.accept_sequence(number) { Ok(()) } else { Err(out_of_order()) }
    }

    /// Takes the peer's tag, target and route set from a response to the first request.
    pub fn establish(&mut self, response: &Inbound<Response>) {
        self.dialog.establish(response);
    }

    /// As [`Self::establish`], from a NOTIFY that has outrun the response.
    pub fn establish_by_notify(&mut self, notify: &Inbound<Request>) {
        self.dialog.establish_by_notify(notify);
    }

    /// Makes the first request the retry of the one that was to start `refused`.
    pub fn continue_numbering(&mut self, refused: &Dialog) {
        self.dialog.continue_numbering(refused);
    }

    /// Goes over to another early dialog of a forked INVITE, and leaves the present one in `other`.
    pub fn swap_dialog(&mut self, other: &mut Dialog) {
        std::mem::swap(&mut self.dialog, other);
    }

    /// Takes the peer's target, and what it says of itself, from a Contact header.
    pub fn note_contact(&mut self, headers: &Headers) {
        if let Some(contact) = headers.first::<NameAddr>(HeaderName::Contact) {
            self.supports_trim = contact.supports_trim();
            self.route.nat = Nat::declared_in(&contact).or(self.route.nat);
            self.dialog.remote_target = contact.uri;
        }
    }

    /// Learns where the peer is from a request that it sent.
    pub fn follow_sender(&mut self, request: &Inbound<Request>) {
        let headers = &request.message.headers;
        let declared = || Nat::declared_in(&headers.first(HeaderName::Contact)?);
        let nat = Nat::of_sender(headers).or_else(declared);
        let keeps_flow =
            !self.has_proxies() && comes_from_contact(request, &self.dialog.remote_target);
        self.route = PeerRoute::new(request.flow.clone(), keeps_flow, nat);
        self.follow_dialog();
    }

    /// A name, or a host with several addresses, shows only in a response where its requests will
    /// come from.
    pub fn note_responder(&mut self, responder: &Peer) {
        if self.route.source.host != responder.host {
            self.route.source = responder.clone();
        }
    }

    /// Sends to the dialog's next hop from now on, unless the leg keeps its flow.
    pub fn follow_dialog(&mut self) {
        if let Some(peer) = self.dialog.next_hop().filter(|_| !self.route.keeps_flow) {
            self.route.flow.peer = peer;
        }
    }

    /// Goes over to another branch of a forked request.
    pub fn follow_branch(&mut self, route: PeerRoute) {
        self.route = route;
    }

    /// Sends over `flow` from now on. Returns the flow that it used.
    pub fn send_over(&mut self, flow: Flow) -> Flow {
        std::mem::replace(&mut self.route.flow, flow)
    }

    /// Sends to the same peer from `local`. False if that is of the other address family.
    pub fn send_from(&mut self, local: SocketAddr) -> bool {
        let is_possible = self.route.flow.local.is_ipv4() == local.is_ipv4();
        if is_possible {
            self.route.flow.local = local;
        }
        is_possible
    }

    /// Follows a peer that has registered over another flow. False if the leg did not use the old
    /// one.
    pub fn relocate(&mut self, relocation: &Relocation, keeps_nat: bool) -> bool {
        let is_affected = self.route.keeps_flow && self.route.flow == relocation.from;
        if is_affected {
            let nat = if keeps_nat { self.route.nat } else { relocation.nat };
            self.route = PeerRoute::new(relocation.to.clone(), true, nat);
        }
        is_affected
    }

    /// Follows a peer whose move the network has reported, with no request in the dialog.
    pub fn follow_move(&mut self, flow: &Flow, contact: &Uri) {
        self.route = PeerRoute::new(flow.clone(), self.route.keeps_flow, self.route.nat);
        self.dialog.remote_target = contact.clone();
    }

    /// Takes the Contact of the request `id`, until [`Self::conclude_target_refresh`].
    pub fn refresh_target(&mut self, id: ServerId, headers: &Headers) {
        // An agent whose handover is refused says by itself where it stays.
        self.former_target = (!self.supports_trim).then(|| {
            let target = self.dialog.remote_target.clone();
            Box::new(FormerTarget { request: id, target, route: self.route.clone() })
        });
        self.note_contact(headers);
    }

    /// Takes note of our response to the request `id`, and goes back if that refuses a new target.
    pub fn conclude_target_refresh(&mut self, id: ServerId, status: Status) {
        let is_concluded =
            |former: &mut Box<FormerTarget>| former.request == id && status.is_final();
        let Some(former) = self.former_target.take_if(is_concluded) else { return };
        // After 491 the peer asks again, and our own request should reach it meanwhile.
        let is_refused = status.is_failure() && status != Status::REQUEST_PENDING;
        // With the same target, a REGISTER may have moved the flow meanwhile, and that stands.
        if is_refused && former.target != self.dialog.remote_target {
            self.dialog.remote_target = former.target;
            self.route = former.route;
        }
    }

    /// Goes over to a dialog of our own making, whose INVITE will leave over `flow`.
    pub fn begin_replacement(&mut self, successor: Dialog, flow: Flow) {
        let old = std::mem::replace(&mut self.dialog, successor);
        self.replacement.begin(old, &self.route, None);
        self.route.flow = flow;
    }

    /// Goes over to the dialog of the peer's INVITE `id`, which replaces `named`.
    pub fn accept_replacement(
        &mut self,
        id: ServerId,
        invite: &Inbound<Request>,
        named: DialogId,
        tag: &str,
    ) {
        let old = std::mem::replace(&mut self.dialog, Dialog::incoming(invite, tag));
        self.replacement.begin(old, &self.route, Some(id));
        self.replacement.note_named(named);
        self.note_contact(&invite.message.headers);
        self.follow_sender(invite);
    }

    /// Takes a positive response to an INVITE of ours. True if it completes our replacement.
    pub fn follow_replacement(&mut self, response: &Inbound<Response>) -> bool {
        let envelope = &response.envelope;
        let is_ours = self.replacement.is_open() && envelope.call_id == self.dialog.call_id;
        if !is_ours || envelope.to.tag().is_none() {
            return false;
        }
        self.dialog.establish(response);
        response.message.status.is_success() && self.replacement.commit().is_some()
    }

    /// Takes note of our response to the request `id`. If that completes the peer's replacement,
    /// returns the old dialog and the flow for its BYE.
    pub fn conclude_replacement(&mut self, id: ServerId, status: Status) -> Option<(Dialog, Flow)> {
        if !self.replacement.was_begun_by(id) || !status.is_final() {
            return None;
        }
        if status.is_success() {
            return self.replacement.commit();
        }
        self.undo_replacement();
        None
    }

    /// Goes back to the old dialog, if a replacement is open.
    pub fn undo_replacement(&mut self) {
        if let Some((dialog, route)) = self.replacement.roll_back() {
            self.dialog = dialog;
            self.route = route;
        }
    }

    /// The dialog, and the flow for its BYE.
    pub fn into_dialog(self) -> (Dialog, Flow) {
        (self.dialog, self.route.flow)
    }
}

/// The refusal of a request whose CSeq is lower than an earlier one's.
pub fn out_of_order() -> Response {
    Response::refusal(Status::SERVER_ERROR, "a later request came first")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, BOB, ELSEWHERE, flow_to, request, server_id};

    fn with_alice() -> Signalling {
        Signalling::answering(&request("INVITE", 1, ALICE, ""), "own")
    }

    #[test]
    fn a_new_target_stands_unless_its_request_is_refused() {
        for (status, host) in [
            (Status::OK, ELSEWHERE),
            (Status::REQUEST_PENDING, ELSEWHERE),
            (Status::NOT_ACCEPTABLE_HERE, ALICE),
        ] {
            let mut signalling = with_alice();
            let moved = request("INVITE", 2, ELSEWHERE, "");
            signalling.refresh_target(server_id(2), &moved.message.headers);
            signalling.follow_sender(&moved);
            signalling.conclude_target_refresh(server_id(2), status);
            assert_eq!(signalling.route().flow, flow_to(host), "{status:?}");
        }
    }

    #[test]
    fn a_peers_replacement_stands_only_with_our_2xx() {
        for (status, host) in [(Status::OK, ELSEWHERE), (Status::FORBIDDEN, ALICE)] {
            let mut signalling = with_alice();
            let old = signalling.dialog().id();
            let invite = request("INVITE", 2, ELSEWHERE, "");
            signalling.accept_replacement(server_id(2), &invite, old.clone(), "new");
            assert!(signalling.conclude_replacement(server_id(3), status).is_none());
            let replaced = signalling.conclude_replacement(server_id(2), status);
            assert_eq!(replaced.is_some(), status.is_success());
            assert_eq!(signalling.route().flow, flow_to(host));
            assert!(signalling.is_named_by(&old));
        }
    }

    #[test]
    fn only_the_leg_that_used_a_flow_follows_its_registration() {
        let mut signalling = with_alice();
        let from = |host| Relocation { from: flow_to(host), to: flow_to(ELSEWHERE), nat: None };
        assert!(!signalling.relocate(&from(BOB), false));
        assert!(!signalling.knows(&flow_to(ELSEWHERE).peer));
        assert!(signalling.relocate(&from(ALICE), false));
        assert!(signalling.knows(&flow_to(ELSEWHERE).peer));
    }
}
