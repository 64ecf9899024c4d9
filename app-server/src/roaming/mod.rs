//! Proactive context transfer. An AS prepares its own subscribers' moves, and hosts devices in the
//! networks that it serves.
//!
//! This file takes the inputs and joins the parts. `preparing` has the steps of the home AS. A
//! network of its own is asked by the same messages as another AS's, without the wire.

mod networks;
mod preparing;
mod progress;
mod purpose;
mod subscriptions;
mod transactions;
mod transport;
mod visitors;

use std::net::SocketAddr;

pub use networks::{AccessNetworks, BadNetworks};
use networks::{AgreementId, Network, Operator};
use purpose::Purpose;
use rand::{Rng, rngs::StdRng};
use sip_control::{
    admission::Policy,
    b2bua::B2bua,
    digest::Password,
    message::{Request, Response, Status},
    message_auth::Key,
    mih::{Kind, Message, Unverified},
    mobility::{self, Notice},
    registrar::Registrar,
    syntax::Identity,
    time::{Time, Timers, WallClock, earliest},
    transaction::{Inbound, ServerId},
};
use subscriptions::{Claim, Subscription, Subscriptions};
use transactions::{Due, Transaction, Transactions};
use transport::MihTransport;
use visitors::Visitors;

/// The AS's side of context transfer. The B2BUA that its methods take has the calls and the
/// bandwidth.
pub(crate) struct Roaming {
    networks: AccessNetworks,
    /// Where this AS takes IEEE 802.21.
    address: Option<SocketAddr>,
    transport: MihTransport,
    transactions: Transactions<Purpose>,
    subscriptions: Subscriptions,
    /// When the reservation that each of our devices is using must be renewed.
    renewals: Timers<String>,
    visitors: Visitors,
    rng: StdRng,
}

impl Roaming {
    pub fn new(networks: AccessNetworks, address: Option<SocketAddr>, rng: StdRng) -> Self {
        Self {
            networks,
            address,
            transport: MihTransport::default(),
            transactions: Transactions::new(),
            subscriptions: Subscriptions::default(),
            renewals: Timers::default(),
            visitors: Visitors::default(),
            rng,
        }
    }

    pub fn is_enabled(&self) -> bool {
        self.address.is_some()
    }

    pub fn reload(&mut self, networks: AccessNetworks) {
        self.networks.replace_with(networks);
    }

    pub fn admission_policies(&self) -> impl Iterator<Item = Policy> {
        self.networks.policies()
    }

    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.transport.set_wall_clock(wall_clock);
    }

    pub fn visitor_count(&self) -> usize {
        self.visitors.count()
    }

    pub fn poll_mih(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.transport.poll_transmit()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.subscriptions.poll_timeout(),
            self.renewals.next(),
            self.visitors.poll_timeout(),
            self.transactions.poll_timeout(),
        ])
    }

    /// Runs the parts' timers in the order of their deadlines. After a pause, a lease is thus
    /// renewed before it could expire.
    pub fn handle_timeout(&mut self, now: Time, b2bua: &mut B2bua) {
        while let Some(due) = self.poll_timeout().filter(|due| *due <= now) {
            if let Some((node, subscription)) = self.subscriptions.pop_expired(due) {
                self.renewals.set(node.clone(), None);
                self.release(now, &node, subscription.progress().current(), b2bua);
            } else if let Some(node) = self.renewals.pop_due(due) {
                self.renew_reservation(now, &node, b2bua);
            } else if self.visitors.poll_timeout() == Some(due) {
                self.visitors.handle_timeout(due, b2bua.admission_mut());
            } else {
                self.retransmit(now, b2bua);
            }
        }
    }

    /// Answers the SUBSCRIBE of an authenticated device, and tells it its node and its nonce.
    pub fn subscribe(
        &mut self,
        now: Time,
        id: ServerId,
        request: &Inbound<Request>,
        identity: Identity,
        password: Option<&Password>,
        b2bua: &mut B2bua,
    ) -> Result<(), Response> {
        let Some(server) = self.address.filter(|_| !self.subscriptions.is_full()) else {
            return Err(Response::refusal(Status::SERVICE_UNAVAILABLE, "too many subscriptions"));
        };
        // The dash keeps it from looking like a call's tag.
        let node = format!("m-{:032x}", self.rng.random::<u128>());
        let nonce = format!("{:032x}", self.rng.random::<u128>());
        let key = mobility::subscription_key(password, &nonce);
        let subscription = Subscription::new(request, &node, identity, key);
        let response = self.subscriptions.add(now, &node, subscription, &request.message);
        b2bua.respond_as(now, id, response, &node);
        let ready =
            Notice::Ready { node: node.clone(), server, nonce, uses_password: password.is_some() };
        self.notify(now, &node, &ready, b2bua);
        Ok(())
    }

    /// Reads a request in a subscription. The caller checks its sender, and then calls
    /// [`Self::handle_in_dialog`].
    pub fn read_claim(&self, request: &Inbound<Request>) -> Result<Claim, Response> {
        self.subscriptions.read_claim(request)
    }

    /// Gives the response, or `None` if the B2BUA sends it.
    pub fn handle_in_dialog(
        &mut self,
        now: Time,
        id: ServerId,
        request: &Inbound<Request>,
        claim: Claim,
        b2bua: &mut B2bua,
        registrar: &mut Registrar,
    ) -> Result<Option<Response>, Response> {
        let node = claim.node();
        let subscriber = claim.subscriber();
        let Some(subscription) = self.subscriptions.get_mut(node) else { return Ok(None) };
        subscription.accept(request)?;
        let Some(notice) = claim.notice() else {
            return Ok(Some(self.subscriptions.refresh(now, node, &request.message)));
        };
        let ok = Response::new(Status::OK);
        match *notice {
            Notice::Stable { address } => {
                self.note_arrival(now, node, address, b2bua);
                Ok(Some(ok))
            }
            Notice::Moving { ref candidates, .. } => {
                b2bua.respond(now, id, ok);
                self.choose_target(now, node, &subscriber.user, candidates, b2bua);
                Ok(None)
            }
            Notice::Pause { address } => {
                b2bua.pause(now, id, subscriber, address);
                Ok(None)
            }
            Notice::Resume { from, to, .. } if claim.is_proved() => {
                let contact = subscription.contact();
                b2bua.resume(now, subscriber, [from, to], &request.flow, contact);
                registrar.relocate(now, subscriber, from, &request.flow, contact);
                self.note_resumed(now, node, to, b2bua);
                Ok(Some(ok))
            }
            Notice::Resume { .. } => {
                Err(Response::refusal(Status::FORBIDDEN, "no context is there; register"))
            }
            _ => Err(Response::refusal(Status::BAD_REQUEST, "only the AS sends this notice")),
        }
    }

    pub fn handle_mih(&mut self, now: Time, from: SocketAddr, bytes: &[u8], b2bua: &mut B2bua) {
        let Some(received) = Unverified::read(bytes) else { return };
        let unchecked = received.unchecked();
        let partner = self.networks.agreement_named(&unchecked.source);
        let partner = partner.filter(|_| unchecked.kind.is_between_networks());
        let key = self.key_for(unchecked, partner).cloned();
        let message = key.as_ref().and_then(|key| self.transport.accept(now, &received, key));
        let Some((message, key)) = message.zip(key) else {
            tracing::debug!(%from, "dropped an 802.21 message: its key or its time is wrong");
            return;
        };
        let response = match partner {
            Some(partner) if message.is_response => {
                if let Some(Transaction { request, purpose, .. }) =
                    self.transactions.finish(partner, &message)
                {
                    self.handle_answer(now, purpose, &request, &message, b2bua);
                }
                None
            }
            Some(partner) => {
                Some(self.serve_operator(now, Operator::Partner(partner), &message, b2bua))
            }
            None if message.kind == Kind::Complete => {
                Some(self.serve_arriving_visitor(now, &message, b2bua))
            }
            None => self.serve_subscriber(now, from, &message, b2bua),
        };
        if let Some(response) = response {
            self.transport.send(now, from, &response, &key);
        }
    }

    /// The key that must authenticate a message: an agreement's, a visitor's or a subscription's.
    fn key_for(&self, message: &Message, partner: Option<AgreementId>) -> Option<&Key> {
        if let Some(partner) = partner {
            return Some(&self.networks.agreement(partner).key);
        }
        if message.kind.is_between_networks() || message.is_response {
            return None;
        }
        let visited =
            own_network(&self.networks, message).filter(|_| message.kind == Kind::Complete);
        let of_visitor = visited.and_then(|network| self.visitors.key_of(&message.source, network));
        of_visitor.or_else(|| Some(self.subscriptions.get(&message.source)?.key()))
    }

    /// Answers a request from an AS, which may be this one.
    fn serve_operator(
        &mut self,
        now: Time,
        sender: Operator,
        request: &Message,
        b2bua: &mut B2bua,
    ) -> Message {
        let Some(node) = request.node.as_deref() else {
            return request.refused("no device is named");
        };
        match own_network(&self.networks, request) {
            Some(network) => {
                let admission = b2bua.admission_mut();
                self.visitors.serve(now, sender, request, network, admission, &mut self.rng)
            }
            None if request.kind == Kind::NetworkComplete => {
                self.note_reported_arrival(now, sender, node, b2bua);
                request.response()
            }
            None => request.refused("this AS serves no such network"),
        }
    }

    /// A visitor says that it has arrived, which its home must hear.
    fn serve_arriving_visitor(
        &mut self,
        now: Time,
        complete: &Message,
        b2bua: &mut B2bua,
    ) -> Message {
        let network = own_network(&self.networks, complete);
        let home = network.and_then(|network| self.visitors.home_of(&complete.source, network));
        let Some(home) = home else { return complete.refused("nothing is reserved here") };
        let arrived = Message {
            node: Some(complete.source.clone()),
            ..Message::request(Kind::NetworkComplete, "", "", Vec::new())
        };
        self.ask(now, home, arrived, Purpose::Inform, b2bua);
        complete.response()
    }

    /// Sends a request to an AS. [`Self::handle_answer`] gets its response, or a refusal if none
    /// comes.
    fn ask(
        &mut self,
        now: Time,
        operator: Operator,
        mut request: Message,
        purpose: Purpose,
        b2bua: &mut B2bua,
    ) {
        let Operator::Partner(partner) = operator else {
            let response = self.serve_operator(now, Operator::Own, &request, b2bua);
            return self.handle_answer(now, purpose, &request, &response, b2bua);
        };
        let agreement = self.networks.agreement(partner);
        request.source = agreement.name.clone();
        request.destination = agreement.name.clone();
        match self.transactions.start(now, Transaction { partner, request, purpose }) {
            Ok(request) => self.transport.send(now, agreement.address, request, &agreement.key),
            Err(unsent) => {
                let refusal = unsent.request.refused("too many handovers are being prepared");
                self.handle_answer(now, unsent.purpose, &unsent.request, &refusal, b2bua);
            }
        }
    }

    /// Repeats the request whose response is most overdue, or gives it up.
    fn retransmit(&mut self, now: Time, b2bua: &mut B2bua) {
        match self.transactions.pop_due(now) {
            Some(Due::Retransmit(Transaction { partner, request, .. })) => {
                let agreement = self.networks.agreement(*partner);
                self.transport.send(now, agreement.address, request, &agreement.key);
            }
            Some(Due::GiveUp(transaction)) => {
                let Transaction { partner, request, purpose } = *transaction;
                let agreement = self.networks.agreement(partner);
                let name = &agreement.name;
                let address = agreement.address;
                tracing::warn!(
                    "the AS of {name} at {address} does not answer; check its secret and clock"
                );
                let refusal = request.refused(format_args!("the AS of {name} does not answer"));
                self.handle_answer(now, purpose, &request, &refusal, b2bua);
            }
            None => {}
        }
    }

    fn notify(&mut self, now: Time, node: &str, notice: &Notice, b2bua: &mut B2bua) {
        if let Some(subscription) = self.subscriptions.get_mut(node) {
            let (notify, flow) = subscription.notify(notice);
            b2bua.request(now, notify, flow);
        }
    }
}

/// The network that a message is about, if this AS serves it.
fn own_network<'a>(networks: &'a AccessNetworks, message: &Message) -> Option<&'a Network> {
    networks.own_at(*message.points.first()?)
}
