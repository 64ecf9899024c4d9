//! The way of a request through the parts of the [`Server`].

use sip_control::{
    b2bua::{ALLOWED_METHODS, DialogHolder, Incoming, LegOwner},
    buffering::{self, Announcement, SERVICE_USER},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    registrar::is_third_party,
    sdp,
    syntax::{Identity, NameAddr},
    time::Time,
    transaction::{Inbound, ServerId},
};

use super::{
    Server,
    authentication::{Sender, check_owner},
    cluster_steps::BufferingStep,
    routing::{Routed, Router, check_loop},
    transfers::{self, ReferTarget},
};

/// A refusal, or the response to send now. With `Ok(None)`, the B2BUA has taken the request and
/// answers it.
type Outcome = Result<Option<Response>, Response>;

impl Server {
    /// Handles all that the B2BUA has left to us.
    pub(crate) fn handle_incoming(&mut self, now: Time) {
        while let Some(incoming) = self.b2bua.poll_incoming() {
            match incoming {
                Incoming::Request(id, request) => {
                    let source = self.authentication.untrusted_source(&request.flow);
                    let is_options = request.message.method == Method::Options;
                    let admitted =
                        source.map_or(Ok(()), |source| self.throttle.admit_request(now, source));
                    match admitted.and_then(|()| self.handle_request(now, id, request)) {
                        Ok(Some(response)) | Err(response) if is_options => {
                            self.b2bua.respond_and_forget(now, id, response);
                        }
                        outcome => self.respond(now, id, outcome, source.is_some()),
                    }
                }
                Incoming::Move { id, request, owner, is_new_source } => {
                    let is_untrusted =
                        self.authentication.untrusted_source(&request.flow).is_some();
                    let outcome = self.handle_in_dialog(now, id, request, &owner, is_new_source);
                    self.respond(now, id, outcome, is_untrusted);
                }
                Incoming::Held(id) => self.cluster_steps.push(BufferingStep::InPlace(id)),
                Incoming::Response(..) => {}
            }
        }
    }

    fn respond(&mut self, now: Time, id: ServerId, outcome: Outcome, is_untrusted: bool) {
        let Some(response) = outcome.unwrap_or_else(Some) else { return };
        // If refusals were kept for retransmission, anyone could fill our memory.
        if is_untrusted && response.status.is_failure() {
            self.b2bua.respond_and_forget(now, id, response);
        } else {
            self.b2bua.respond(now, id, response);
        }
    }

    fn router(&self) -> Router<'_> {
        Router::new(&self.own, &self.location, self.calls.next_hop.as_ref(), &self.b2bua)
    }

    fn authenticate(
        &mut self,
        now: Time,
        request: &mut Inbound<Request>,
    ) -> Result<Sender, Response> {
        self.authentication.authenticate(now, request, &self.own, |request, user| {
            self.b2bua.subscriber_retrying(request) == Some(user)
        })
    }

    /// A request that belongs to no call.
    fn handle_request(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
    ) -> Outcome {
        self.overload.admit(&request.message)?;
        let method = request.message.method.clone();
        if method.is_of_events() && mobility::is_of_package(&request.message) {
            return self.handle_mobility(now, id, request);
        }
        check_loop(&request)?;
        let route = self.router().onward_route(&request.message);
        let Request { uri, headers, .. } = &request.message;
        let is_for_us =
            self.own.is_own_host(uri) && uri.user().is_none_or(|user| user == SERVICE_USER);
        if method == Method::Options && is_for_us && route.is_empty() {
            return capabilities(&request.message);
        }
        // With no domain of our own, a device can only guess it from its user's.
        let may_guess =
            || self.own.domain().is_none() && headers.has_content_type(buffering::CONTENT_TYPE);
        let is_for_service = uri.user() == Some(SERVICE_USER) && (is_for_us || may_guess());

        let sender = self.authenticate(now, &mut request)?;
        let targets_dialog = || request.message.headers.get(HeaderName::TargetDialog).is_some();
        match method {
            Method::Register => self.handle_register(now, &request, &sender),
            Method::Message if is_for_service => {
                self.handle_buffering_request(now, id, &request.message, &sender.identity)
            }
            Method::Invite => self.handle_invite(now, id, request, &sender, route, is_for_service),
            _ if method == Method::refer() && (is_for_service || targets_dialog()) => {
                self.handle_refer(now, id, &request, &sender.identity)
            }
            _ => self.pass_on(now, id, request, &sender, route, None),
        }
    }

    /// An INVITE continues one of our calls, or is passed on.
    fn handle_invite(
        &mut self,
        now: Time,
        id: ServerId,
        mut invite: Inbound<Request>,
        sender: &Sender,
        route: Vec<NameAddr>,
        is_for_service: bool,
    ) -> Outcome {
        let holder = self.b2bua.holder_of_named(&invite);
        let has_replaces = invite.message.headers.get(HeaderName::Replaces).is_some();
        if holder.is_some() || !(has_replaces || is_for_service) {
            return self.pass_on(now, id, invite, sender, route, holder);
        }
        if !has_replaces {
            transfers::name_latest_call(&self.b2bua, &mut invite.message, &sender.identity)?;
        }
        let is_referred = invite.message.headers.get(HeaderName::ReferredBy).is_some();
        match self.b2bua.owner_of_replaced(&invite) {
            Ok(owner) => {
                check_owner(&invite.message, &owner, Some(&sender.identity), &self.own)?;
                self.b2bua.continue_call(now, id, invite);
                Ok(None)
            }
            // A transfer names a dialog of its target, which is the one to judge it.
            Err(refusal) if refusal.status == Status::DOES_NOT_EXIST && is_referred => {
                self.pass_on(now, id, invite, sender, route, None)
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// Routes a request, and gives it to the B2BUA. `holder` has the dialog that it replaces or
    /// joins.
    fn pass_on(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
        sender: &Sender,
        route: Vec<NameAddr>,
        holder: Option<DialogHolder>,
    ) -> Outcome {
        request.message.check_extensions(HeaderName::ProxyRequire, &["privacy"])?;
        let Routed { setup, ranks } = match holder.filter(|_| route.is_empty()) {
            Some(holder) => self.router().route_to_holder(&request, sender, holder)?,
            None => self.router().route(&request, sender, route)?,
        };
        if setup.route.is_empty() {
            request.message.headers.remove(HeaderName::PServedUser);
        }
        self.b2bua.fork_call(now, id, request, setup, ranks);
        Ok(None)
    }

    fn handle_register(
        &mut self,
        now: Time,
        request: &Inbound<Request>,
        sender: &Sender,
    ) -> Outcome {
        request.message.check_extensions(HeaderName::Require, &["path"])?;
        if request.envelope.to.uri.host().is_none() {
            return Err(Response::refusal(Status::BAD_REQUEST, "To must be a SIP URI"));
        }
        let identity = self.own.identity(&request.envelope.to.uri);
        let registrar = self.location.registrar_mut();
        if sender.is_trusted_peer && is_third_party(request) {
            return Ok(Some(registrar.register_third_party(now, &identity, request)));
        }
        let (response, relocation) = registrar.register(now, &identity, request);
        if let Some(relocation) = relocation {
            self.b2bua.relocate(now, &identity, &relocation);
        }
        Ok(Some(response))
    }

    fn handle_buffering_request(
        &mut self,
        now: Time,
        id: ServerId,
        request: &Request,
        subscriber: &Identity,
    ) -> Outcome {
        let announcement = Announcement::of(request)?;
        let address = announcement.address.to_canonical();
        if self.location.has_overtaken(&announcement, subscriber, address) {
            return Ok(Some(Response::new(Status::OK)));
        }
        tracing::debug!(%subscriber, %address, "buffering for a handover");
        if self.cluster_steps.is_in_cluster() {
            self.b2bua.defer_buffering_answer(id);
            self.cluster_steps.push(BufferingStep::Wanted {
                id,
                subscriber: subscriber.clone(),
                address,
            });
        }
        self.b2bua.buffer(now, id, subscriber, address);
        Ok(None)
    }

    /// A request on a subscriber's leg, whose sender has yet to be checked.
    fn handle_in_dialog(
        &mut self,
        now: Time,
        id: ServerId,
        request: Inbound<Request>,
        owner: &LegOwner,
        is_new_source: bool,
    ) -> Outcome {
        let subscriber = &owner.subscriber;
        if self.authentication.trusts(&request.flow) {
            check_owner(&request.message, owner, None, &self.own)?;
        } else if is_new_source && !self.location.is_registered_over(subscriber, &request.flow) {
            self.authentication.check_password(now, &request, &subscriber.user)?;
        }
        let is_refer = request.message.method == Method::refer();
        let is_pushed = is_refer && self.push_to_device(now, id, &request, subscriber)?;
        if !is_pushed {
            self.b2bua.continue_call(now, id, request);
        }
        Ok(None)
    }

    /// A REFER outside a dialog, which can only move a call between its owner's devices.
    fn handle_refer(
        &mut self,
        now: Time,
        id: ServerId,
        refer: &Inbound<Request>,
        sender: &Identity,
    ) -> Outcome {
        let Some(party) = transfers::party_referred_to(&self.b2bua, refer) else {
            return Err(Response::refusal(Status::DOES_NOT_EXIST, "Target-Dialog names no call"));
        };
        let Some(owner) = party.owner else {
            return Err(Response::refusal(Status::FORBIDDEN, "this dialog is no subscriber's"));
        };
        check_owner(&refer.message, &owner, Some(sender), &self.own)?;
        if !self.push_to_device(now, id, refer, &owner.subscriber)? {
            return Err(Response::refusal(
                Status::FORBIDDEN,
                "Refer-To is none of the user's devices",
            ));
        }
        Ok(None)
    }

    /// Starts to move a call. False when the REFER names none of the subscriber's devices.
    fn push_to_device(
        &mut self,
        now: Time,
        id: ServerId,
        refer: &Inbound<Request>,
        subscriber: &Identity,
    ) -> Result<bool, Response> {
        let Some(party) = transfers::party_referred_to(&self.b2bua, refer) else {
            return Ok(false);
        };
        let Some(NameAddr { uri, .. }) = refer.message.headers.first(HeaderName::ReferTo) else {
            return Err(Response::refusal(Status::BAD_REQUEST, "Refer-To is missing or malformed"));
        };
        let target = ReferTarget::new(&uri, self.own.identity(&uri) == *subscriber);
        let devices = self.location.contacts_of(subscriber);
        let Some(device) = target.pick(devices, |device| transfers::is_on(&party, device))? else {
            return Ok(false);
        };
        refer.message.check_extensions(HeaderName::Require, &["tdialog", "norefersub", "gruu"])?;
        let destination = self.router().route_to_device(device, refer)?;
        self.b2bua.push(now, id, refer, destination);
        Ok(true)
    }

    /// A SUBSCRIBE or NOTIFY of the mobility event package.
    fn handle_mobility(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
    ) -> Outcome {
        // The calls of a device in a cluster may be at other ASs.
        if !self.roaming.is_enabled() || self.cluster_steps.is_in_cluster() {
            return Err(Response::refusal(Status::BAD_EVENT, "this AS transfers no context"));
        }
        if request.envelope.to.tag().is_some() {
            let claim = self.roaming.read_claim(&request)?;
            if !claim.is_proved()
                && self.authenticate(now, &mut request)?.identity != *claim.subscriber()
            {
                let cause = "this subscription is another user's";
                return Err(Response::refusal(Status::FORBIDDEN, cause));
            }
            let registrar = self.location.registrar_mut();
            return self.roaming.handle_in_dialog(
                now,
                id,
                &request,
                claim,
                &mut self.b2bua,
                registrar,
            );
        }
        let Sender { identity, is_trusted_peer } = self.authenticate(now, &mut request)?;
        if request.message.method != Method::subscribe() {
            return Err(Response::new(Status::DOES_NOT_EXIST));
        }
        // Behind a core, the password is the core's to know.
        let password = self.authentication.password(&identity.user).filter(|_| !is_trusted_peer);
        self.roaming.subscribe(now, id, &request, identity, password, &mut self.b2bua)?;
        Ok(None)
    }
}

/// Answers an OPTIONS for the AS itself.
fn capabilities(options: &Request) -> Outcome {
    options.check_extensions(HeaderName::Require, &[])?;
    let accepted = format!("{}, {}", sdp::CONTENT_TYPE, buffering::CONTENT_TYPE);
    let response = Response::new(Status::OK).with(HeaderName::Allow, ALLOWED_METHODS);
    Ok(Some(response.with(HeaderName::Accept, accepted)))
}
