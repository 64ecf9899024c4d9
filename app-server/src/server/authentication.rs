//! Who has sent a request, and whether that is the owner of the dialog that it names.

use std::net::IpAddr;

use sip_control::{
    b2bua::{LegOwner, TrustBoundary},
    flow::{Flow, Transport},
    message::{HeaderName, Method, Request, Response, Status},
    syntax::{Host, Identity, NameAddr, Uri},
    time::Time,
    transaction::{Inbound, ServerId},
};

use crate::Server;

/// The sender of a request, once that is established.
pub(crate) struct Sender {
    pub identity: Identity,
    pub is_trusted_peer: bool,
}

impl Server {
    pub(crate) fn is_trusted(&self, request: &Inbound<Request>) -> bool {
        request.flow.peer.host.ip().is_some_and(|source| self.b2bua.trust_boundary().trusts(source))
    }

    /// The peer's address, unless it is trusted.
    pub(crate) fn stranger(&self, flow: &Flow) -> Option<IpAddr> {
        flow.peer.host.ip().filter(|source| !self.b2bua.trust_boundary().trusts(*source))
    }

    fn check_password(
        &mut self,
        now: Time,
        request: &Inbound<Request>,
        user: &str,
    ) -> Result<(), Response> {
        let flow = &request.flow;
        let source = flow.peer.host.ip().unwrap_or(flow.local.ip());
        self.throttle.allow_guess(now, source, user)?;
        self.authenticator.verify(now, &request.message, user).inspect_err(|refusal| {
            if refusal.status == Status::FORBIDDEN {
                tracing::debug!(peer = %flow.peer, user, "refused: {}", refusal.describe());
                self.throttle.note_wrong_guess(now, source, user);
            }
        })
    }

    /// Who a request says that it is from. Where From is anonymous, a trusted peer confides that,
    /// and anyone else's credentials tell.
    fn claimed_sender(&self, request: &Inbound<Request>) -> Uri {
        let message = &request.message;
        let from = &request.envelope.from.uri;
        if let Some(asserted) = message.headers.first::<NameAddr>(HeaderName::PAssertedIdentity) {
            return asserted.uri;
        }
        if message.method == Method::Register {
            return request.envelope.to.uri.clone();
        }
        if !from.is_anonymous() {
            return from.clone();
        }
        if self.is_trusted(request) {
            return TrustBoundary::confided(&message.headers).map_or(from.clone(), |user| user.uri);
        }
        let home = self.config.domain.clone().unwrap_or(Host::Ip(request.flow.local.ip()));
        let user = self.authenticator.claimed_user(message);
        user.map_or(from.clone(), |user| Uri::sip(Some(&user), &home, None, Transport::Udp))
    }

    /// A sender that is not trusted must show its password, and we then vouch for it.
    pub(crate) fn authenticate(
        &mut self,
        now: Time,
        request: &mut Inbound<Request>,
    ) -> Result<Sender, Response> {
        let claimed = self.claimed_sender(request);
        let sender =
            Sender { identity: self.identity(&claimed), is_trusted_peer: self.is_trusted(request) };
        if !sender.is_trusted_peer {
            if self.b2bua.subscriber_retrying(request) != Some(&sender.identity) {
                self.check_password(now, request, &sender.identity.user)?;
            }
            if self.config.domain.is_some() && sender.identity.host.is_some() {
                return Err(Response::refusal(Status::FORBIDDEN, "this domain is not served here"));
            }
            TrustBoundary::assert(&mut request.message.headers, claimed);
        }
        Ok(sender)
    }

    /// The request is the owner's if a name that is asserted for it is, or else `sender`. With
    /// neither, it passes.
    pub(crate) fn check_owner(
        &self,
        request: &Request,
        owner: &LegOwner,
        sender: Option<&Identity>,
    ) -> Result<(), Response> {
        let asserted = request.headers.addresses(HeaderName::PAssertedIdentity).unwrap_or_default();
        let is_owner = |name: &NameAddr| {
            self.identity(&name.uri) == owner.subscriber
                || owner.asserted.contains(&name.uri.identity())
        };
        if asserted.iter().any(is_owner)
            || asserted.is_empty() && sender.is_none_or(|sender| *sender == owner.subscriber)
        {
            return Ok(());
        }
        Err(Response::refusal(Status::FORBIDDEN, "this dialog is another user's"))
    }

    /// A request on a subscriber's leg, whose sender is in doubt.
    pub(crate) fn handle_move(
        &mut self,
        now: Time,
        id: ServerId,
        request: Inbound<Request>,
        owner: &LegOwner,
        is_new_source: bool,
    ) -> Result<(), Response> {
        let is_registered_there = self
            .registrations_of(&owner.subscriber)
            .any(|known| known.is_direct && known.flow == request.flow);
        if self.is_trusted(&request) {
            self.check_owner(&request.message, owner, None)?;
        } else if is_new_source && !is_registered_there {
            self.check_password(now, &request, &owner.subscriber.user)?;
        }
        if request.message.method == Method::refer()
            && let Some(outcome) = self.push(now, id, &request, &owner.subscriber)
        {
            return outcome;
        }
        self.b2bua.continue_call(now, id, request);
        Ok(())
    }
}
