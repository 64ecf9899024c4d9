//! Where a request goes that is in no call: out to the proxy, or in to a phone or a program.

use sip_control::{
    b2bua::{ALLOWED_METHODS, CallSetup, Incoming, Side, TrustBoundary},
    dialog::DialogId,
    flow::{Flow, Peer, Transport},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    sdp::SdpBody,
    syntax::{Host, NameAddr, Uri},
    time::Time,
    transaction::{Inbound, ServerId},
};

use crate::{Agent, CommandError, Link, Ticket, Which, agent::transfers::Push};

impl Agent {
    pub(crate) fn handle_incoming(&mut self, now: Time, incoming: Incoming) {
        match incoming {
            Incoming::Response(id, response) => {
                self.manager.handle_response(now, &mut self.b2bua, id, &response);
                self.transfers.handle_response(now, &mut self.b2bua, id, &response);
                self.subscription.handle_response(now, &mut self.b2bua, id, &response);
            }
            Incoming::Request(id, notify) if mobility::is_of_package(&notify.message) => {
                let response = self.subscription.handle_notify(&notify);
                self.answer_notify(now, id, response);
            }
            Incoming::Request(id, notify)
                if notify.message.method == Method::notify()
                    && notify.envelope.to.tag().is_some() =>
            {
                let response = self.transfers.handle_notify(&notify);
                self.answer_notify(now, id, response);
            }
            Incoming::Move { id, request, .. } => self.b2bua.continue_call(now, id, request),
            Incoming::Held(_) => {}
            Incoming::Request(id, request) => {
                let is_local = request.flow.local == self.inside;
                let outcome = if is_local {
                    self.handle_local(now, id, request)
                } else {
                    self.handle_remote(now, id, request)
                };
                match outcome {
                    Err(response) if is_local => self.b2bua.respond(now, id, response),
                    Err(response) => self.b2bua.respond_and_forget(now, id, response),
                    Ok(()) => {}
                }
            }
        }
    }

    /// Anyone can send one, so a refusal keeps nothing.
    fn answer_notify(&mut self, now: Time, id: ServerId, response: Response) {
        if response.status.is_failure() {
            self.b2bua.respond_and_forget(now, id, response);
        } else {
            self.b2bua.respond(now, id, response);
        }
    }

    fn names_agent(&self, uri: &Uri) -> bool {
        uri.host() == Some(&Host::Ip(self.config.internal_address))
    }

    /// A request from a phone on this device. `Err` is the response to send now.
    fn handle_local(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
    ) -> Result<(), Response> {
        let Inbound { message, envelope, flow } = &mut request;
        if !flow
            .peer
            .host
            .ip()
            .is_some_and(|source| source == self.config.internal_address || source.is_loopback())
        {
            return Err(Response::refusal(Status::FORBIDDEN, "send from the internal address"));
        }
        if message.method == Method::Register {
            message.check_extensions(HeaderName::Require, &["path"])?;
            return Err(self.phones.register(now, &self.config.user.identity(), &request).0);
        }
        if message.method == Method::Options && message.uri.user().is_none() {
            return Err(Response::new(Status::OK).with(HeaderName::Allow, ALLOWED_METHODS));
        }
        // Just after a start, a phone's repeated INVITE comes before the registration is done.
        let link = (self.last_link.as_ref().or(self.manager.links().first())).ok_or_else(|| {
            Response::refusal(Status::SERVICE_UNAVAILABLE, CommandError::NoNetwork)
        })?;
        if message.uri.is_secure() && link.proxy.transport != Transport::Tls {
            return Err(Response::refusal(
                Status::TEMPORARILY_UNAVAILABLE,
                "sips: needs the agent's --transport tls",
            ));
        }
        // A phone that knows only the agent dials names in the user's domain, and calls its own
        // mailbox by its own name.
        let outside = |uri: &Uri| match self.names_agent(uri) {
            true if uri.identity() == envelope.from.uri.identity() && !uri.is_anonymous() => {
                self.config.user.clone()
            }
            true => uri.moved_to(&self.config.user),
            false => uri.clone(),
        };
        let mut from = envelope.from.clone();
        let mut to = envelope.to.clone();
        to.uri = outside(&to.uri);
        if from.uri.is_anonymous() {
            from.uri = outside(&from.uri);
            TrustBoundary::confide(&mut message.headers, self.config.user.clone());
        } else {
            from.uri = self.config.user.clone();
        }
        let setup = self.outward(link, from, to, outside(&message.uri));
        self.b2bua.start_call(now, id, request, setup);
        Ok(())
    }

    fn outward(&self, link: &Link, from: NameAddr, to: NameAddr, target: Uri) -> CallSetup {
        let attachment = self.manager.attachment(link);
        CallSetup {
            caller_side: Side::A,
            caller: None,
            callee: None,
            callee_nat: None,
            from,
            to,
            target,
            route: attachment.route.clone(),
            flow: attachment.flow.clone(),
            keeps_flow: true,
            attachment: Some(attachment),
            through_proxy: true,
        }
    }

    pub(crate) fn push(
        &mut self,
        now: Time,
        ticket: Ticket,
        call: Which,
        to: &str,
    ) -> Result<(), CommandError> {
        self.transfers.check_room()?;
        let call = call.dialog(&self.b2bua)?;
        let flow = self.manager.current().ok_or(CommandError::NoNetwork)?.flow();
        let to = to
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.host().is_some())
            .unwrap_or_else(|| self.config.user.of_device(to));
        let dialog = self.manager.dialog_with_service(&flow);
        self.transfers.push(now, &mut self.b2bua, Push { ticket, dialog, flow, call, to });
        Ok(())
    }

    pub(crate) fn pull(
        &mut self,
        now: Time,
        ticket: Ticket,
        dialog: Option<&DialogId>,
    ) -> Result<(), CommandError> {
        self.transfers.check_room()?;
        let link = self.manager.current().ok_or(CommandError::NoNetwork)?;
        let service = self.manager.service();
        let setup =
            self.outward(link, self.config.user.clone().into(), service.clone().into(), service);
        let taker =
            self.phone().unwrap_or_else(|| (self.config.user.clone(), self.programs.inward_flow()));
        self.transfers.pulls.push((self.b2bua.pull(now, setup, taker, dialog), ticket));
        Ok(())
    }

    /// A request from the network. `Err` is the response to send now.
    fn handle_remote(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
    ) -> Result<(), Response> {
        let message = &request.message;
        let source = &request.flow.peer.host;
        let is_trusted = source
            .ip()
            .is_some_and(|ip| self.config.trust.iter().any(|network| network.contains(&ip)));
        let mut links = self.manager.links().iter();
        let arrival = links
            .find(|link| link.sip == request.flow.local && link.proxy.host == *source)
            .cloned();
        let through_proxy = self.manager.links().iter().any(|link| link.proxy.host == *source);
        if !is_trusted && !through_proxy {
            return Err(Response::refusal(Status::FORBIDDEN, "only the proxy may call"));
        }
        match message.method {
            Method::Options => {
                return Err(Response::new(Status::OK).with(HeaderName::Allow, ALLOWED_METHODS));
            }
            Method::Register => {
                return Err(Response::new(Status::METHOD_NOT_ALLOWED)
                    .with(HeaderName::Allow, ALLOWED_METHODS));
            }
            _ => {}
        }
        let phone = self.phone();
        let offer = SdpBody::find(&message.headers, &message.body).ok().flatten();
        let (target, flow) = if offer
            .is_some_and(|offer| self.programs.taker(&offer.sdp, phone.is_some()).is_some())
        {
            (self.config.user.clone(), self.programs.inward_flow())
        } else {
            phone.ok_or_else(|| {
                Response::refusal(
                    Status::TEMPORARILY_UNAVAILABLE,
                    "no phone or program on the device takes this call",
                )
            })?
        };
        // It may have come over a link that is being left or taken up; the call belongs to the one
        // in use.
        let link = self
            .last_link
            .as_ref()
            .or(arrival.as_ref())
            .ok_or_else(|| Response::new(Status::TEMPORARILY_UNAVAILABLE))?;
        let attachment = self.manager.attachment(link);
        if arrival.as_ref().is_none_or(|arrival| arrival.proxy == link.proxy) {
            request.flow.local = link.sip;
        }
        let setup = CallSetup {
            caller_side: Side::B,
            caller: None,
            callee: None,
            callee_nat: None,
            from: request.envelope.from.clone(),
            to: request.envelope.to.clone(),
            target,
            route: Vec::new(),
            flow,
            keeps_flow: true,
            attachment: Some(attachment),
            through_proxy,
        };
        self.b2bua.start_call(now, id, request, setup);
        Ok(())
    }

    pub(crate) fn phone(&self) -> Option<(Uri, Flow)> {
        let registered = self
            .phones
            .targets(&self.config.user.identity().user)
            .into_iter()
            .find_map(|phone| Some((phone.contact.uri.clone(), phone.route()?)));
        let configured = || {
            self.config.phone.clone().and_then(|uri| {
                Some((uri.clone(), Flow { local: self.inside, peer: Peer::of(&uri)? }))
            })
        };
        registered.or_else(configured)
    }
}
