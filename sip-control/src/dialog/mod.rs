//! Dialogs (RFC 3261 section 12), as plain data.

mod id;

use serde::{Deserialize, Serialize};

use crate::{
    flow::{DEFAULT_PORT, Flow, Inbound, Peer},
    message::{Envelope, HeaderName, Headers, Method, Request, Response},
    syntax::{Host, NameAddr, Uri},
};

pub use id::DialogId;

/// The state that one end of a dialog keeps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dialog {
    /// The Call-ID of all its messages.
    pub call_id: String,
    /// Our address and tag, which is From in our requests.
    pub local: NameAddr,
    /// The peer's address and tag, which is To in our requests.
    pub remote: NameAddr,
    /// The peer's Contact, to which requests are addressed.
    pub remote_target: Uri,
    /// The proxies that requests pass, the nearest first.
    pub route_set: Vec<NameAddr>,
    local_seq: u32,
    remote_seq: Option<u32>,
}

fn contact_uri(headers: &Headers) -> Option<Uri> {
    headers.first::<NameAddr>(HeaderName::Contact).map(|contact| contact.uri)
}

impl Dialog {
    /// The dialog that our first request will start. `local` carries our tag.
    pub fn outgoing(
        call_id: String,
        local: NameAddr,
        remote: NameAddr,
        target: Uri,
        route: Vec<NameAddr>,
    ) -> Self {
        Self {
            call_id,
            local,
            remote,
            remote_target: target,
            route_set: route,
            local_seq: 0,
            remote_seq: None,
        }
    }

    /// The dialog that answering `request` with `tag` starts.
    pub fn incoming(request: &Inbound<Request>, tag: &str) -> Self {
        let headers = &request.message.headers;
        let envelope = &request.envelope;
        Self {
            call_id: envelope.call_id.clone(),
            local: envelope.to.clone().with_param("tag", tag),
            remote: envelope.from.clone(),
            remote_target: contact_uri(headers).unwrap_or_else(|| envelope.from.uri.clone()),
            route_set: headers.addresses(HeaderName::RecordRoute).unwrap_or_default(),
            local_seq: 0,
            remote_seq: Some(envelope.cseq.number),
        }
    }

    /// The dialog of a response that nobody is waiting for, so that it can be ended.
    pub fn of_response(response: &Inbound<Response>) -> Self {
        let Envelope { from, to, call_id, cseq, .. } = response.envelope.clone();
        let mut dialog = Self::outgoing(call_id, from, to.clone(), to.uri, Vec::new());
        dialog.local_seq = cseq.number;
        dialog.establish(response);
        dialog
    }

    /// A twin of an early dialog under another local tag, in which the peer has sent nothing yet.
    pub fn fork(&self, tag: &str) -> Self {
        Self { local: self.local.clone().with_param("tag", tag), remote_seq: None, ..self.clone() }
    }

    /// A new dialog with the same peer. Its numbering goes on, so that the peer can tell which of
    /// two is the later.
    pub fn successor(&self, call_id: String, local: NameAddr, route: Vec<NameAddr>) -> Self {
        let mut remote = self.remote.clone();
        remote.params.remove("tag");
        Self {
            local_seq: self.local_seq,
            ..Self::outgoing(call_id, local, remote, self.remote_target.clone(), route)
        }
    }

    /// Makes the first request of this dialog the retry of the one that was to start `refused`.
    pub(crate) fn continue_numbering(&mut self, refused: &Self) {
        self.call_id = refused.call_id.clone();
        self.local_seq = refused.local_seq;
    }

    /// The Call-ID and the tags that identify it.
    pub fn id(&self) -> DialogId {
        DialogId::new(&self.call_id, self.local.tag(), self.remote.tag())
    }

    /// Takes the peer's tag, target and route set from a response to the first request.
    pub fn establish(&mut self, response: &Inbound<Response>) {
        self.remote = response.envelope.to.clone();
        self.take_route(&response.message.headers);
    }

    /// As [`Self::establish`], from the response's headers alone.
    pub fn establish_by(&mut self, response: &Headers) {
        self.remote = response.first(HeaderName::To).unwrap_or_else(|| self.remote.clone());
        self.take_route(response);
    }

    /// As [`Self::establish`], from a NOTIFY that has outrun the response (RFC 6665 section
    /// 4.1.2.4).
    pub(crate) fn establish_by_notify(&mut self, notify: &Inbound<Request>) {
        self.remote = notify.envelope.from.clone();
        self.route_set =
            notify.message.headers.addresses(HeaderName::RecordRoute).unwrap_or_default();
    }

    /// Whether a request is in this dialog, which has had no response yet to say who the peer is.
    pub(crate) fn is_opened_by(&self, request: &Envelope) -> bool {
        self.remote.tag().is_none()
            && self.call_id == request.call_id
            && self.local.tag() == request.to.tag()
    }

    fn take_route(&mut self, response: &Headers) {
        self.route_set = response.addresses(HeaderName::RecordRoute).unwrap_or_default();
        self.route_set.reverse();
        self.refresh_target(response);
    }

    /// Takes the peer's new target from a message's Contact, if there is one.
    pub fn refresh_target(&mut self, headers: &Headers) {
        if let Some(uri) = contact_uri(headers) {
            self.remote_target = uri;
        }
    }

    /// Whether a request from the peer belongs to this dialog.
    pub fn matches(&self, request: &Envelope) -> bool {
        self.call_id == request.call_id
            && self.local.tag() == request.to.tag()
            && self.remote.tag() == request.from.tag()
    }

    /// Whether a request with this number would be in order.
    pub fn expects(&self, number: u32) -> bool {
        self.remote_seq.is_none_or(|last| number > last)
    }

    /// Records a request's sequence number. False when it is out of order.
    pub fn accept_sequence(&mut self, number: u32) -> bool {
        let in_order = self.expects(number);
        if in_order {
            self.remote_seq = Some(number);
        }
        in_order
    }

    /// The sequence number of the last request that we made.
    pub fn local_seq(&self) -> u32 {
        self.local_seq
    }

    /// Takes the sequence number for a new request of ours.
    pub fn next_seq(&mut self) -> u32 {
        self.local_seq = self.local_seq.wrapping_add(1);
        self.local_seq
    }

    /// The next request, without Via and Contact.
    pub fn request(&mut self, method: Method) -> Request {
        let number = self.next_seq();
        self.build(method, number)
    }

    /// The ACK for the 2xx to the INVITE with this sequence number.
    pub fn ack(&self, number: u32) -> Request {
        self.build(Method::Ack, number)
    }

    /// Gives a request the Request-URI and the Route headers that lead to `target` by way of
    /// `route_set`.
    pub(crate) fn address(request: &mut Request, target: &Uri, route_set: &[NameAddr]) {
        request.headers.remove(HeaderName::Route);
        // A strict router (RFC 2543) wants itself in the Request-URI.
        let strict = route_set.first().filter(|first| !first.uri.params().has("lr"));
        request.uri = strict.map_or(target, |first| &first.uri).clone();
        let last = strict.map(|_| NameAddr::from(target.clone()));
        for route in route_set.iter().skip(strict.iter().count()).chain(&last) {
            request.headers.push(HeaderName::Route, route);
        }
    }

    fn build(&self, method: Method, number: u32) -> Request {
        let mut request = Request::new(method.clone(), self.remote_target.clone());
        Self::address(&mut request, &self.remote_target, &self.route_set);
        request
            .with(HeaderName::MaxForwards, 70)
            .with(HeaderName::From, &self.local)
            .with(HeaderName::To, &self.remote)
            .with(HeaderName::CallId, &self.call_id)
            .with(HeaderName::CSeq, format_args!("{number} {method}"))
    }

    /// Where the next request goes by RFC 3261's rules.
    pub fn next_hop(&self) -> Option<Peer> {
        Peer::of(self.route_set.first().map_or(&self.remote_target, |route| &route.uri))
    }
}

/// Whether the sender of `request` is the one that its Contact names, with no proxy in between.
///
/// Such a peer is reached over the request's flow, which also works through NAT and over its TCP
/// connection.
pub fn comes_from_contact(request: &Inbound<Request>, contact: &Uri) -> bool {
    let via = &request.envelope.via;
    let Flow { peer, .. } = &request.flow;
    let same_host = contact
        .host()
        .is_some_and(|host| *host == via.host || *host == peer.host || is_invalid(host));
    let same_port = contact.port().unwrap_or(DEFAULT_PORT) == via.port.unwrap_or(DEFAULT_PORT);
    let is_its_address = same_host
        && (same_port || peer.transport.is_reliable() || via.translated_address().is_some());
    // A GRUU (RFC 5627) stands for its sender, but has the address of the registrar, which may be
    // ours.
    let is_gruu = contact.params().has("gr");
    request.message.headers.list(HeaderName::Via).count() == 1 && (is_its_address || is_gruu)
}

fn is_invalid(host: &Host) -> bool {
    matches!(host, Host::Name(name) if name.ends_with(".invalid"))
}
