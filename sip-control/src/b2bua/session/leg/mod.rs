//! One leg of a call, and the parts that it is made of.

mod buffering;
mod contact;
mod description;
mod offer_answer;
mod offer_retry;
mod peer_route;
mod preconditions;
mod redirections;
mod replacement;
mod signalling;
mod stored;
mod subscriber;

use std::net::IpAddr;

use bytes::Bytes;

use self::redirections::Redirections;
pub use self::{
    buffering::Buffering,
    contact::OwnContact,
    description::{Addresses, DISCARD_PORT, Description},
    offer_answer::{DeferredAnswer, OfferAnswer},
    offer_retry::OfferRetry,
    peer_route::PeerRoute,
    preconditions::{Preconditions, WaitingInvite},
    signalling::{Signalling, out_of_order},
    stored::StoredLegV1,
    subscriber::Subscriber,
};
use crate::{
    b2bua::types::Config,
    dialog::Dialog,
    flow::Flow,
    media::MediaAddress,
    message::{Headers, Method, Request},
    sdp::{Purpose, Sdp, TransferTarget},
    syntax::{Identity, NameAddr},
    time::Time,
    transaction::ServerId,
};

/// All that a call knows of one of its two peers.
#[derive(Clone, Debug)]
pub struct Leg {
    signalling: Signalling,
    contact: OwnContact,
    subscriber: Subscriber,
    offers: OfferAnswer,
    retry: OfferRetry,
    preconditions: Preconditions,
    buffering: Buffering,
    redirections: Redirections,
    /// The CSeq of the last INVITE that was passed to this leg. A PRACK for it may come after its
    /// 2xx.
    relayed_invite: Option<u32>,
    /// The extra headers of a BYE that is still to be sent.
    owed_bye: Option<Headers>,
}

impl Leg {
    pub fn new(signalling: Signalling, subscriber: Option<Identity>, contact: OwnContact) -> Self {
        Self {
            signalling,
            contact,
            subscriber: Subscriber::new(subscriber, Vec::new()),
            offers: OfferAnswer::default(),
            retry: OfferRetry::default(),
            preconditions: Preconditions::default(),
            buffering: Buffering::default(),
            redirections: Redirections::default(),
            relayed_invite: None,
            owed_bye: None,
        }
    }

    /// A leg to a device that may take this one's place, and must get the same feature tags.
    pub fn candidate_successor(&self, signalling: Signalling) -> Self {
        Self::new(signalling, None, OwnContact::new(false, self.contact.far_end().cloned()))
    }

    pub fn signalling(&self) -> &Signalling {
        &self.signalling
    }

    pub fn signalling_mut(&mut self) -> &mut Signalling {
        &mut self.signalling
    }

    pub fn subscriber(&self) -> &Subscriber {
        &self.subscriber
    }

    pub fn subscriber_mut(&mut self) -> &mut Subscriber {
        &mut self.subscriber
    }

    pub fn offers(&self) -> &OfferAnswer {
        &self.offers
    }

    pub fn offers_mut(&mut self) -> &mut OfferAnswer {
        &mut self.offers
    }

    pub fn retry(&self) -> OfferRetry {
        self.retry
    }

    pub fn retry_mut(&mut self) -> &mut OfferRetry {
        &mut self.retry
    }

    pub fn preconditions(&self) -> &Preconditions {
        &self.preconditions
    }

    pub fn preconditions_mut(&mut self) -> &mut Preconditions {
        &mut self.preconditions
    }

    pub fn buffering(&self) -> Buffering {
        self.buffering
    }

    pub fn buffering_mut(&mut self) -> &mut Buffering {
        &mut self.buffering
    }

    pub fn dialog(&self) -> &Dialog {
        self.signalling.dialog()
    }

    /// Where our requests go.
    pub fn flow(&self) -> &Flow {
        &self.signalling.route().flow
    }

    pub fn supports_trim(&self) -> bool {
        self.signalling.supports_trim()
    }

    pub fn is_being_replaced(&self) -> bool {
        self.signalling.replacement().is_open()
    }

    /// The subscriber whose leg it is.
    pub fn identity(&self) -> Option<&Identity> {
        self.subscriber.identity()
    }

    pub fn description(&self) -> Option<&Description> {
        self.offers.description()
    }

    /// Where the peer receives a media line.
    pub fn address(&self, line: usize) -> Option<MediaAddress> {
        self.description()?.address(line)
    }

    /// Where the peer receives its first media line.
    pub fn media_host(&self) -> Option<IpAddr> {
        self.description()?.host()
    }

    /// The dialog's next request, without Via and Contact.
    pub fn request(&mut self, method: Method) -> Request {
        self.signalling.request(method)
    }

    /// Our Contact on this leg, without the parameters of trim.
    pub fn plain_contact(&self, config: &Config) -> NameAddr {
        self.contact.value(&self.signalling, config.contact_user.as_deref())
    }

    /// Our Contact gets the feature tags of the far end's.
    pub fn relay_contact(&mut self, far_end: NameAddr) {
        self.contact.note_far_end(far_end);
    }

    /// `content` as the peer must see it, with `addresses` put in.
    pub fn render(&mut self, content: &Sdp, addresses: &Addresses, purpose: Purpose<'_>) -> Bytes {
        let own_host = self.flow().local.ip();
        self.offers.render(content, addresses, purpose, own_host)
    }

    /// The peer's offers that only we will answer, and that are still open.
    pub fn unanswered_offers(&self) -> impl Iterator<Item = ServerId> + use<> {
        let deferred = self.offers.deferred().map(|answer| answer.server);
        deferred.into_iter().chain(self.preconditions.invite().map(|invite| invite.server))
    }

    pub fn owes_answer(&self) -> bool {
        self.unanswered_offers().next().is_some()
    }

    /// Where the operator has sent a media line.
    pub fn redirection(&self, line: usize) -> Option<MediaAddress> {
        self.redirections.target(line, self.description())
    }

    pub fn is_redirected(&self) -> bool {
        self.redirections.is_any_in_force(self.description())
    }

    /// Sends a media line to `to`, until the peer names another address.
    pub fn redirect(&mut self, line: usize, to: MediaAddress) {
        if let Some(from) = self.address(line) {
            self.redirections.set(line, from, to);
        }
    }

    pub fn expire_redirections(&mut self) {
        self.redirections.expire(self.offers.description());
    }

    pub fn relayed_invite(&self) -> Option<u32> {
        self.relayed_invite
    }

    /// The dialog's latest request is an INVITE from the other leg.
    pub fn note_relayed_invite(&mut self) {
        self.relayed_invite = Some(self.dialog().local_seq());
    }

    /// The peer must get a BYE with these extra headers.
    pub fn owe_bye(&mut self, headers: Headers) {
        self.owed_bye = Some(headers);
    }

    /// The peer needs no BYE, because it has hung up itself or has no dialog.
    pub fn spare_bye(&mut self) {
        self.owed_bye = None;
    }

    /// The BYE that the peer is owed, which must now be sent.
    pub fn take_bye(&mut self) -> Option<Request> {
        let headers = self.owed_bye.take()?;
        let mut bye = self.request(Method::Bye);
        bye.headers.extend(headers);
        Some(bye)
    }

    /// When its parts next need attention, apart from the limit of an outage.
    pub fn deadlines(&self) -> [Option<Time>; 4] {
        [
            self.offers.deferred().map(|answer| answer.deadline),
            self.preconditions.invite().map(|invite| invite.deadline),
            self.retry.not_before(),
            self.buffering.paused_until(),
        ]
    }

    /// Becomes `successor`, whose device `target` has taken the session. Returns the old device's
    /// signalling.
    pub fn hand_over_to(&mut self, successor: Self, target: TransferTarget) -> Signalling {
        let old = std::mem::replace(self, successor);
        self.offers.succeed(old.offers, target, self.signalling.route().nat);
        self.subscriber = old.subscriber;
        self.buffering = old.buffering.for_successor();
        old.signalling
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::testing::{ALICE, request},
        message::{Header, HeaderName},
    };

    #[test]
    fn an_owed_bye_is_sent_once_in_the_dialog_and_with_its_headers() {
        let signalling = Signalling::answering(&request("INVITE", 1, ALICE, ""), "own");
        let mut leg = Leg::new(signalling, None, OwnContact::default());
        leg.owe_bye([Header::extension("Reason", "Q.850;cause=16")].into_iter().collect());
        let bye = leg.take_bye().unwrap();
        assert_eq!(bye.headers.get(HeaderName::CallId), Some("call"));
        assert!(bye.headers.iter().any(|header| header.is_named("Reason")));
        assert!(leg.take_bye().is_none());
    }
}
