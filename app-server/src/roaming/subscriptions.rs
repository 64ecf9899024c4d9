//! Devices' subscriptions to the service, and the NOTIFYs that pass both ways in them.

use std::{net::IpAddr, time::Duration};

use rand::Rng;
use sip_control::{
    buffering::SERVICE_USER,
    dialog::{Dialog, comes_from_contact},
    flow::{Flow, Nat},
    message::{HeaderName, Method, Response, Status},
    message_auth::Key,
    mobility::{self, Notice},
    syntax::{Identity, NameAddr},
    time::Time,
    transaction::{Inbound, ServerId},
};

use super::{
    Timer,
    preparing::{Place, Query},
};
use crate::Server;

type Request = Inbound<sip_control::message::Request>;

const MAX_SUBSCRIPTIONS: usize = 1_000_000;
const EXPIRY: Duration = Duration::from_secs(600);

pub(super) struct Subscription {
    pub identity: Identity,
    dialog: Dialog,
    flow: Flow,
    /// Whether no proxy and no NAT lie between. Only then can the device move without a REGISTER.
    pub is_direct: bool,
    pub key: Key,
    /// The device's own.
    pub address: IpAddr,
    /// Where it is by our doing, and where it is to go.
    pub stay: Option<Place>,
    pub next: Option<Place>,
    pub query: Option<Query>,
}

impl Subscription {
    fn follow(&mut self, request: &Request) {
        self.dialog.refresh_target(&request.message.headers);
        self.flow = request.flow.clone();
        self.address =
            self.dialog.remote_target.host().and_then(|host| host.ip()).unwrap_or(self.address);
        self.is_direct = self.dialog.route_set.is_empty()
            && comes_from_contact(request, &self.dialog.remote_target)
            && Nat::of_sender(&request.message.headers).is_none();
    }

    fn contact(&self) -> NameAddr {
        self.flow.contact_uri(Some(SERVICE_USER)).into()
    }

    /// The security context that has moved with the device.
    fn is_proved_by(&self, notice: &Notice, request: &Request) -> bool {
        let Notice::Resume { to, proof: Some(proof), .. } = notice else { return false };
        self.next.is_some_and(|next| next.has_context && next.lease.address.addr() == *to)
            && request.flow.peer.host.ip() == Some(*to)
            && mobility::is_proof(proof, &self.key, *to)
    }
}

impl Server {
    /// A SUBSCRIBE or NOTIFY of the mobility package. `Err` is the response to send now.
    pub(crate) fn handle_mobility(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Request,
    ) -> Result<(), Response> {
        // The calls of a device in a cluster may be at other ASs.
        if self.config.mih.is_none() || self.shared_holds.is_some() {
            return Err(Response::refusal(Status::BAD_EVENT, "this AS transfers no context"));
        }
        let is_subscribe = request.message.method == Method::subscribe();
        let Some(node) = request.envelope.to.tag().map(str::to_owned) else {
            let sender = self.authenticate(now, &mut request)?.identity;
            return if is_subscribe {
                self.subscribe(now, id, &request, sender)
            } else {
                Err(Response::new(Status::DOES_NOT_EXIST))
            };
        };
        let notice = (!is_subscribe).then(|| Notice::of(&request.message)).transpose()?;
        let known = self
            .roaming
            .subscriptions
            .get(&node)
            .filter(|known| known.dialog.matches(&request.envelope));
        let known = known.ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
        let identity = known.identity.clone();
        let is_proved = notice.as_ref().is_some_and(|notice| known.is_proved_by(notice, &request));
        if !is_proved && self.authenticate(now, &mut request)?.identity != identity {
            return Err(Response::refusal(
                Status::FORBIDDEN,
                "this subscription is another user's",
            ));
        }
        let Some(subscription) = self.roaming.subscriptions.get_mut(&node) else { return Ok(()) };
        if !subscription.dialog.accept_sequence(request.envelope.cseq.number) {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later request came first"));
        }
        subscription.follow(&request);
        let flow = subscription.flow.clone();
        let contact = subscription.dialog.remote_target.clone();
        match notice {
            None => return Err(self.renew(now, &node, &request)),
            Some(Notice::Stable { address }) => self.note_place(now, &node, address),
            Some(Notice::Moving { candidates, .. }) => {
                self.b2bua.respond(now, id, Response::new(Status::OK));
                self.choose_target(now, &node, &identity.user, candidates);
                return Ok(());
            }
            Some(Notice::Pause { address }) => {
                self.b2bua.pause(now, id, &identity, address);
                return Ok(());
            }
            Some(Notice::Resume { from, to, .. }) if is_proved => {
                self.b2bua.resume(now, &identity, [from, to], &flow, &contact);
                self.registrar.relocate(now, &identity, from, &flow, &contact);
                self.note_place(now, &node, to);
                self.roaming.subscriptions.entry(node).and_modify(|known| known.next = None);
            }
            Some(Notice::Resume { .. }) => {
                return Err(Response::refusal(Status::FORBIDDEN, "no context is there; register"));
            }
            Some(_) => {
                return Err(Response::refusal(
                    Status::BAD_REQUEST,
                    "only the AS sends this notice",
                ));
            }
        }
        Err(Response::new(Status::OK))
    }

    fn subscribe(
        &mut self,
        now: Time,
        id: ServerId,
        request: &Request,
        identity: Identity,
    ) -> Result<(), Response> {
        let server =
            self.config.mih.filter(|_| self.roaming.subscriptions.len() < MAX_SUBSCRIPTIONS);
        let server = server.ok_or_else(|| {
            Response::refusal(Status::SERVICE_UNAVAILABLE, "too many subscriptions")
        })?;
        // The dash keeps it from looking like a call's tag.
        let [node, nonce] =
            ["m-", ""].map(|start| format!("{start}{:032x}", self.roaming.rng.random::<u128>()));
        // Behind a core, the password is the core's to know.
        let password = self
            .authenticator
            .users()
            .password(&identity.user)
            .filter(|_| !self.is_trusted(request));
        let key = mobility::subscription_key(password, &nonce);
        let uses_password = password.is_some();
        let dialog = Dialog::incoming(request, &node);
        let flow = request.flow.clone();
        let address = flow.local.ip();
        let stay = None;
        let next = None;
        let query = None;
        let mut subscription = Subscription {
            identity,
            dialog,
            flow,
            is_direct: false,
            key,
            address,
            stay,
            next,
            query,
        };
        subscription.follow(request);
        self.roaming.subscriptions.insert(node.clone(), subscription);
        let response = self.renew(now, &node, request);
        self.b2bua.respond_as(now, id, response, &node);
        self.notify(
            now,
            &node,
            &Notice::Ready { node: node.clone(), server, nonce, uses_password },
        );
        Ok(())
    }

    fn renew(&mut self, now: Time, node: &str, subscribe: &Request) -> Response {
        let asked = subscribe
            .message
            .headers
            .first(HeaderName::Expires)
            .map_or(EXPIRY, Duration::from_secs)
            .min(EXPIRY);
        self.roaming.timers.set(Timer::Subscription(node.to_owned()), Some(now + asked));
        let response = Response::new(Status::OK).with(HeaderName::Expires, asked.as_secs());
        let contact = self.roaming.subscriptions.get(node).map(Subscription::contact);
        contact
            .into_iter()
            .fold(response, |response, contact| response.with(HeaderName::Contact, contact))
    }

    pub(super) fn notify(&mut self, now: Time, node: &str, notice: &Notice) {
        if let Some(subscription) = self.roaming.subscriptions.get_mut(node) {
            let notify = subscription
                .dialog
                .request(Method::notify())
                .with(HeaderName::Contact, subscription.contact());
            self.b2bua.request(now, notice.attach_to(notify), subscription.flow.clone());
        }
    }

    pub(super) fn end_subscription(&mut self, now: Time, node: &str) {
        self.roaming.timers.set(Timer::Upkeep(node.to_owned()), None);
        let stay =
            self.roaming.subscriptions.remove(node).and_then(|subscription| subscription.stay);
        stay.inspect(|stay| self.give_up(now, node, stay));
    }
}
