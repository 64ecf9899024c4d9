//! Devices' subscriptions to the mobility event package.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use sip_control::{
    buffering::SERVICE_USER,
    dialog::{Dialog, comes_from_contact},
    flow::{Flow, Nat},
    message::{HeaderName, Method, Request, Response, Status},
    message_auth::Key,
    mobility::{self, Notice},
    syntax::{Identity, NameAddr, Uri},
    time::{Time, Timers},
    transaction::Inbound,
};

use super::progress::Progress;

const MAX_SUBSCRIPTIONS: usize = 1_000_000;
const MAX_EXPIRY: Duration = Duration::from_secs(600);

/// One device's dialog, in which NOTIFYs pass both ways, and its key.
pub struct Subscription {
    identity: Identity,
    dialog: Dialog,
    flow: Flow,
    /// Whether no proxy and no NAT lie between.
    is_direct: bool,
    key: Key,
    /// The device's own.
    address: IpAddr,
    progress: Progress,
}

impl Subscription {
    /// `node` becomes our tag in the dialog.
    pub fn new(subscribe: &Inbound<Request>, node: &str, identity: Identity, key: Key) -> Self {
        let mut subscription = Self {
            identity,
            dialog: Dialog::incoming(subscribe, node),
            flow: subscribe.flow.clone(),
            is_direct: false,
            key,
            address: subscribe.flow.local.ip(),
            progress: Progress::default(),
        };
        subscription.follow_sender(subscribe);
        subscription
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    pub fn contact(&self) -> &Uri {
        &self.dialog.remote_target
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The key for the next network. Behind a proxy or a NAT there is none: the device must
    /// register there.
    pub fn transferable_key(&self) -> Option<&Key> {
        self.is_direct.then_some(&self.key)
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub fn progress_mut(&mut self) -> &mut Progress {
        &mut self.progress
    }

    /// Takes an authenticated request in the dialog, which also tells where the device now is.
    pub fn accept(&mut self, request: &Inbound<Request>) -> Result<(), Response> {
        if !self.dialog.accept_sequence(request.envelope.cseq.number) {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later request came first"));
        }
        self.follow_sender(request);
        Ok(())
    }

    /// A NOTIFY to the device, and the flow to send it on.
    pub fn notify(&mut self, notice: &Notice) -> (Request, Flow) {
        let notify =
            self.dialog.request(Method::notify()).with(HeaderName::Contact, self.own_contact());
        (notice.attach_to(notify), self.flow.clone())
    }

    fn follow_sender(&mut self, request: &Inbound<Request>) {
        self.dialog.refresh_target(&request.message.headers);
        self.flow = request.flow.clone();
        self.address = self.contact().host().and_then(|host| host.ip()).unwrap_or(self.address);
        self.is_direct = self.dialog.route_set.is_empty()
            && comes_from_contact(request, self.contact())
            && Nat::of_sender(&request.message.headers).is_none();
    }

    fn own_contact(&self) -> NameAddr {
        self.flow.contact_uri(Some(SERVICE_USER)).into()
    }

    /// Whether the request comes from the reserved address, and shows the key that was sent there.
    fn is_proved_by(&self, notice: &Notice, request: &Inbound<Request>) -> bool {
        let Notice::Resume { to, proof: Some(proof), .. } = notice else { return false };
        self.progress.may_resume_at(*to)
            && request.flow.peer.host.ip() == Some(*to)
            && mobility::is_proof(proof, &self.key, *to)
    }
}

/// What a request in a subscription says, before its sender has been authenticated.
pub struct Claim {
    node: String,
    subscriber: Identity,
    /// `None` for a SUBSCRIBE.
    notice: Option<Notice>,
    is_proved: bool,
}

impl Claim {
    pub fn node(&self) -> &str {
        &self.node
    }

    /// The user that the sender must be.
    pub fn subscriber(&self) -> &Identity {
        &self.subscriber
    }

    pub fn notice(&self) -> Option<&Notice> {
        self.notice.as_ref()
    }

    /// Whether a transferred security context shows that already, so that no password is needed.
    pub fn is_proved(&self) -> bool {
        self.is_proved
    }
}

/// All subscriptions by their node, which is the device's name in IEEE 802.21, and their expiry.
#[derive(Default)]
pub struct Subscriptions {
    by_node: HashMap<String, Subscription>,
    expiries: Timers<String>,
}

impl Subscriptions {
    pub fn is_full(&self) -> bool {
        self.by_node.len() >= MAX_SUBSCRIPTIONS
    }

    pub fn get(&self, node: &str) -> Option<&Subscription> {
        self.by_node.get(node)
    }

    pub fn get_mut(&mut self, node: &str) -> Option<&mut Subscription> {
        self.by_node.get_mut(node)
    }

    /// Adds the subscription that `subscribe` has begun, and returns the response.
    pub fn add(
        &mut self,
        now: Time,
        node: &str,
        subscription: Subscription,
        subscribe: &Request,
    ) -> Response {
        self.by_node.insert(node.to_owned(), subscription);
        self.refresh(now, node, subscribe)
    }

    /// Sets the expiry that a SUBSCRIBE asks for, and returns the response.
    pub fn refresh(&mut self, now: Time, node: &str, subscribe: &Request) -> Response {
        let Some(subscription) = self.by_node.get(node) else {
            return Response::new(Status::DOES_NOT_EXIST);
        };
        let asked = subscribe.headers.first(HeaderName::Expires).map(Duration::from_secs);
        let granted = asked.unwrap_or(MAX_EXPIRY).min(MAX_EXPIRY);
        self.expiries.set(node.to_owned(), Some(now + granted));
        Response::new(Status::OK)
            .with(HeaderName::Expires, granted.as_secs())
            .with(HeaderName::Contact, subscription.own_contact())
    }

    /// Finds the subscription of a request with a To tag, and reads its body.
    pub fn read_claim(&self, request: &Inbound<Request>) -> Result<Claim, Response> {
        let is_subscribe = request.message.method == Method::subscribe();
        let notice = if is_subscribe { None } else { Some(Notice::of(&request.message)?) };
        let node = request.envelope.to.tag().unwrap_or_default();
        let known = self.get(node).filter(|known| known.dialog.matches(&request.envelope));
        let known = known.ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
        Ok(Claim {
            node: node.to_owned(),
            subscriber: known.identity.clone(),
            is_proved: notice.as_ref().is_some_and(|notice| known.is_proved_by(notice, request)),
            notice,
        })
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.expiries.next()
    }

    /// Removes a subscription that has expired, and returns it with its node.
    pub fn pop_expired(&mut self, now: Time) -> Option<(String, Subscription)> {
        let node = self.expiries.pop_due(now)?;
        self.by_node.remove_entry(&node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{PHONE, at_ms, local_user, request};

    const CONTACT: &str = "Contact: <sip:alice@198.51.100.7:5060>";

    fn subscribe(headers: &[&str]) -> (Inbound<Request>, Subscription) {
        let subscribe = request(PHONE, "SUBSCRIBE sip:trim@192.0.2.1", headers);
        let subscription = Subscription::new(&subscribe, "m-1", local_user("alice"), Key([1; 32]));
        (subscribe, subscription)
    }

    #[test]
    fn a_key_is_transferred_only_without_a_proxy_or_a_nat() {
        let is_transferable = |headers| subscribe(headers).1.transferable_key().is_some();
        assert!(is_transferable(&[CONTACT]));
        assert!(!is_transferable(&[CONTACT, "Record-Route: <sip:203.0.113.5;lr>"]));
        assert!(!is_transferable(&["Contact: <sip:alice@10.0.0.2>"]));
    }

    #[test]
    fn a_subscription_lasts_no_longer_than_the_limit_and_takes_only_its_own_dialog() {
        let (mut request, subscription) = subscribe(&[CONTACT, "Expires: 86400"]);
        let mut all = Subscriptions::default();
        all.add(at_ms(0), "m-1", subscription, &request.message);
        request.envelope.to = request.envelope.to.with_param("tag", "m-1");
        assert!(all.read_claim(&request).is_ok_and(|claim| !claim.is_proved()));
        assert!(all.get_mut("m-1").unwrap().accept(&request).is_err(), "its CSeq is not new");
        request.envelope.call_id.push('2');
        assert!(all.read_claim(&request).is_err());

        assert!(all.pop_expired(at_ms(599_999)).is_none());
        assert!(all.pop_expired(at_ms(600_000)).is_some());
        assert!(all.get("m-1").is_none());
    }
}
