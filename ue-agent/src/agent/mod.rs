//! The agent as a state machine: a B2BUA between the device's applications and its proxy.
//!
//! [`Agent`] passes each input to the part that owns it, and then lets the parts act on each other.

mod dispatcher;

mod phones;
mod programs;
mod settings;
mod state;
mod subscription;
mod transfers;

use std::{collections::VecDeque, time::Duration};

use dispatcher::Dispatcher;
pub use phones::Callee;
use phones::Phones;
use programs::Programs;
use rand::{Rng, SeedableRng, rngs::StdRng};
use settings::Settings;
use sip_control::{
    b2bua::{self, ALLOWED_METHODS, B2bua, CallSetup, Incoming, MediaTicket, Role},
    dialog::DialogId,
    digest::Credentials,
    flow::{Flow, Packet},
    media::{BindingId, MediaCommand, MediaReply},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    sdp::SdpBody,
    syntax::{Host, Uri},
    time::{Time, earliest},
    transaction::{Inbound, ServerId},
};
pub use subscription::MihCredentials;
use subscription::Subscription;
use transfers::{Refer, Transfers};

use crate::{
    handover::Manager,
    model::{Command, CommandError, Config, Link, Options, Outcome, Output, Ticket, Which},
};

/// Most calls of one device. Its translator's ports end sooner unless their range is widened.
const MAX_CALLS: usize = 16_384;

/// The device's agent, without I/O. After each input, call the `poll_*` methods until they give
/// nothing.
pub struct Agent {
    config: Config,
    b2bua: B2bua,
    manager: Manager,
    dispatcher: Dispatcher,
    phones: Phones,
    programs: Programs,
    transfers: Transfers,
    subscription: Subscription,
    /// As the store has them.
    stored_settings: Settings,
    last_ticket: u64,
    outputs: VecDeque<Output>,
    outbox: VecDeque<Packet>,
}

fn credentials(config: &Config, realms: Vec<String>) -> Option<Credentials> {
    let name = config.auth_name.clone().unwrap_or_else(|| config.user.identity().user);
    let credentials = Credentials::new(name, config.password.clone()?);
    if realms.is_empty() {
        Some(credentials.for_home(config.user.host().map(Host::to_string).unwrap_or_default()))
    } else {
        Some(credentials.for_realms(realms))
    }
}

fn with_allow(status: Status) -> Response {
    Response::new(status).with(HeaderName::Allow, ALLOWED_METHODS)
}

impl Agent {
    /// An agent that has no link yet. `seed` gives its tags and Call-IDs, and must be secret.
    pub fn new(config: Config, seed: [u8; 32]) -> Self {
        Self::with_options(config, Options::default(), seed)
    }

    /// As [`Self::new`], with further settings.
    pub fn with_options(config: Config, options: Options, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        let mut inside = config.inside();
        inside.set_port(options.internal_port.unwrap_or(inside.port()));
        let settings = b2bua::Config {
            role: Role::Device,
            contact_user: config.user.user().map(str::to_owned),
            max_calls: MAX_CALLS,
            round_trip: Duration::ZERO,
        };
        let dispatcher = Dispatcher::new(&config);
        let mut b2bua = B2bua::new(settings, credentials(&config, options.realms), rng.random());
        b2bua.set_trust_boundary(dispatcher.trust_boundary());
        Self {
            b2bua,
            dispatcher,
            programs: Programs::new(config.user.clone(), inside, rng.random()),
            manager: Manager::new(&config, rng),
            phones: Phones::new(config.user.identity(), inside, config.phone.clone()),
            transfers: Transfers::default(),
            subscription: Subscription::default(),
            stored_settings: Settings::default(),
            last_ticket: 0,
            outputs: VecDeque::new(),
            outbox: VecDeque::new(),
            config,
        }
    }

    /// The next SIP message to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.outbox.pop_front()
    }

    /// The next command for the translator. Its reply goes to [`Self::handle_media_reply`].
    pub fn poll_media(&mut self) -> Option<(MediaTicket, MediaCommand)> {
        self.b2bua.poll_media()
    }

    /// The next outcome of a command, or task for the host.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs
            .pop_front()
            .or_else(|| self.transfers.poll_output())
            .or_else(|| self.subscription.poll_output())
    }

    /// When [`Self::handle_timeout`] is due next.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.b2bua.poll_timeout(),
            self.programs.poll_timeout(),
            self.phones.poll_timeout(),
            self.manager.poll_timeout(),
            self.transfers.poll_timeout(),
            self.subscription.poll_timeout(self.manager.stable_link().is_some()),
        ])
    }

    /// Acts on every timer that has run out by `now`.
    pub fn handle_timeout(&mut self, now: Time) {
        self.b2bua.handle_timeout(now);
        self.programs.handle_timeout(now);
        self.phones.handle_timeout(now);
        self.transfers.handle_timeout(now);
        self.advance(now);
    }

    /// Takes a SIP message from an application or from the network.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        self.b2bua.handle_packet(now, packet);
        self.advance(now);
    }

    /// Fails the requests that the transport could not deliver over `flow`.
    pub fn handle_unreachable(&mut self, now: Time, flow: &Flow) {
        self.b2bua.handle_unreachable(now, flow);
        self.advance(now);
    }

    /// Takes the end of a connection. If it led to the proxy, the agent soon registers anew.
    pub fn handle_closed(&mut self, now: Time, flow: &Flow) {
        self.manager.connection_closed(now, flow);
    }

    /// Takes the result of [`Output::Reserve`].
    pub fn resources_reserved(&mut self, now: Time, outcome: Result<(), String>) {
        self.manager.resources_reserved(now, &mut self.b2bua, outcome);
        self.advance(now);
    }

    /// Takes the translator's reply to a command from [`Self::poll_media`].
    pub fn handle_media_reply(&mut self, now: Time, ticket: MediaTicket, reply: MediaReply) {
        self.b2bua.handle_media_reply(now, ticket, reply);
        self.advance(now);
    }

    /// Takes a call back to the anchor, because the direct path of its binding carries nothing.
    pub fn report_silent_path(&mut self, now: Time, binding: BindingId) {
        self.b2bua.report_silent_path(now, binding);
        self.advance(now);
    }

    /// Takes the links that are usable now, in order of preference, and moves to the best.
    pub fn set_links(&mut self, now: Time, links: Vec<Link>) {
        self.manager.set_links(now, &mut self.b2bua, links);
        self.advance(now);
    }

    /// Takes the result of [`Output::SwitchRadio`].
    pub fn radio_switched(&mut self, now: Time, outcome: Result<(), String>) {
        self.manager.radio_switched(outcome);
        self.advance(now);
    }

    /// Starts a command. Its outcome comes as an [`Output`] with the returned ticket.
    pub fn command(&mut self, now: Time, command: Command) -> Ticket {
        self.last_ticket += 1;
        let ticket = Ticket(self.last_ticket);
        let result = self.start_command(now, ticket, command).transpose();
        self.collect_manager_outputs();
        self.outputs.extend(result.map(|result| Output::Done(ticket, result)));
        self.advance(now);
        ticket
    }

    /// Keeps a subscription to context transfer from now on, if the home network has that.
    pub fn subscribe(&mut self, now: Time) {
        self.subscription.start(now, self.config.password.clone());
    }

    /// Takes `trust` and `phone` from `new`, and its `password` if the agent has one already. Calls
    /// go on.
    pub fn reload(&mut self, now: Time, new: Config) {
        self.phones.reload(new.phone);
        self.dispatcher.reload(new.trust);
        self.b2bua.set_trust_boundary(self.dispatcher.trust_boundary());
        if let Some(password) = new.password.filter(|_| self.config.password.is_some()) {
            self.b2bua.set_password(password.clone());
            self.subscription.set_password(password.clone());
            self.config.password = Some(password);
            self.manager.retry_registration(now);
        }
        self.advance(now);
    }

    /// Ends all calls and the registration. They are done when [`Self::is_quiet`].
    pub fn stop(&mut self, now: Time) {
        self.b2bua.hang_up_all(now);
        self.manager.unregister(now, &mut self.b2bua);
        self.advance(now);
    }

    /// Returns the outcome of a command that has ended at once.
    fn start_command(
        &mut self,
        now: Time,
        ticket: Ticket,
        command: Command,
    ) -> Result<Option<Outcome>, CommandError> {
        let ends_at_once = matches!(
            command,
            Command::Accept(_)
                | Command::StopAccepting(_)
                | Command::HangUp(_)
                | Command::Depart
                | Command::StandBy
        );
        let b2bua = &mut self.b2bua;
        match command {
            Command::Handover(interface) => self.manager.hand_over(ticket, interface)?,
            Command::Announce(target) => self.manager.announce(now, b2bua, ticket, target)?,
            Command::Depart => self.manager.depart(now, b2bua),
            Command::Arrive(arrival) => self.manager.arrive(now, b2bua, ticket, arrival)?,
            Command::Register => self.manager.register(now, ticket)?,
            Command::StandBy => self.manager.stand_by(now, b2bua),
            Command::Call(target, service) => self.programs.call(now, ticket, target, service)?,
            Command::Accept(service) => self.programs.accept(service)?,
            Command::StopAccepting(protocol) => self.programs.stop_accepting(protocol),
            Command::HangUp(id) => self.programs.hang_up(now, id)?,
            Command::Push { call, to } => self.push(now, ticket, call, &to)?,
            Command::Pull(dialog) => self.pull(now, ticket, dialog.as_ref())?,
            Command::Tell(notice) => {
                let flow = self.manager.current().ok_or(CommandError::NoNetwork)?.flow();
                self.subscription.notify(now, b2bua, ticket, notice, flow)?;
            }
        }
        Ok(ends_at_once.then_some(Outcome::Done))
    }

    fn push(
        &mut self,
        now: Time,
        ticket: Ticket,
        call: Which,
        to: &str,
    ) -> Result<(), CommandError> {
        self.transfers.check_room()?;
        let call = transfers::dialog_of(call, &self.b2bua)?;
        let flow = self.manager.current().ok_or(CommandError::NoNetwork)?.flow();
        let contact = to.parse::<Uri>().ok().filter(|uri| uri.host().is_some());
        let to = contact.unwrap_or_else(|| self.config.user.of_device(to));
        let dialog = self.manager.dialog_with_service(&flow);
        self.transfers.push(now, &mut self.b2bua, ticket, Refer { dialog, flow, call, to });
        Ok(())
    }

    fn pull(
        &mut self,
        now: Time,
        ticket: Ticket,
        dialog: Option<&DialogId>,
    ) -> Result<(), CommandError> {
        self.transfers.check_room()?;
        let setup = self.dispatcher.route_to_service(&self.manager)?;
        let callee = self.phones.target().unwrap_or_else(|| self.program_target());
        self.transfers.await_pull(ticket, self.b2bua.pull(now, setup, callee, dialog));
        Ok(())
    }

    fn program_target(&self) -> (Uri, Flow) {
        (self.config.user.clone(), self.programs.flow().clone())
    }

    fn collect_manager_outputs(&mut self) {
        self.outputs.extend(std::iter::from_fn(|| self.manager.poll_output()));
    }

    /// Passes messages between the parts until none has anything left to say.
    fn advance(&mut self, now: Time) {
        loop {
            self.manager.advance(now, &mut self.b2bua);
            self.collect_manager_outputs();
            self.subscription.handle_timeout(now, &mut self.b2bua);
            if let Some(link) = self.manager.stable_link().cloned() {
                let new_dialog = || self.manager.dialog_with_service(&link.flow());
                self.subscription.maintain(now, &mut self.b2bua, &link, new_dialog);
            }
            if self.dispatcher.follow(&self.manager) {
                self.b2bua.set_trust_boundary(self.dispatcher.trust_boundary());
            }
            self.programs.advance(now, &mut self.outputs);
            if let Some(incoming) = self.b2bua.poll_incoming() {
                self.handle_incoming(now, incoming);
            } else if let Some(packet) = self.programs.poll_transmit() {
                self.b2bua.handle_packet(now, packet);
            } else if let Some(packet) = self.b2bua.poll_transmit() {
                if packet.flow == *self.programs.flow() {
                    self.programs.handle_packet(now, packet);
                } else {
                    self.outbox.push_back(packet);
                }
            } else {
                return;
            }
        }
    }

    fn handle_incoming(&mut self, now: Time, incoming: Incoming) {
        match incoming {
            Incoming::Request(id, request) => self.handle_request(now, id, request),
            Incoming::Response(id, response) => {
                self.manager.handle_response(now, &mut self.b2bua, id, &response);
                self.transfers.handle_response(now, &mut self.b2bua, id, &response);
                self.subscription.handle_response(now, &mut self.b2bua, id, &response);
            }
            Incoming::Move { id, request, .. } => self.b2bua.continue_call(now, id, request),
            Incoming::Held(_) => {}
        }
    }

    fn handle_request(&mut self, now: Time, id: ServerId, mut request: Inbound<Request>) {
        // Anyone can send what does not come from an application, so its refusal keeps no state.
        let (response, keeps_state) = if let Some(response) = self.handle_notify(&request) {
            let is_accepted = !response.status.is_failure();
            (response, is_accepted)
        } else {
            let is_local = request.flow.local == self.phones.inside();
            let setup = if is_local {
                self.route_local(now, &mut request)
            } else {
                self.route_remote(&mut request)
            };
            match setup {
                Ok(setup) => return self.b2bua.start_call(now, id, request, setup),
                Err(response) => (response, is_local),
            }
        };
        if keeps_state {
            self.b2bua.respond(now, id, response);
        } else {
            self.b2bua.respond_and_forget(now, id, response);
        }
    }

    /// Returns the response, if the request is meant for a subscription of the agent's own.
    fn handle_notify(&mut self, request: &Inbound<Request>) -> Option<Response> {
        if mobility::is_of_package(&request.message) {
            return Some(self.subscription.handle_notify(request));
        }
        let is_notify = request.message.method == Method::notify();
        let is_in_dialog = request.envelope.to.tag().is_some();
        (is_notify && is_in_dialog).then(|| self.transfers.handle_notify(request))
    }

    /// Routes a request from an application. `Err` is the agent's own response.
    fn route_local(
        &mut self,
        now: Time,
        request: &mut Inbound<Request>,
    ) -> Result<CallSetup, Response> {
        if !self.phones.is_local(&request.flow.peer) {
            return Err(Response::refusal(Status::FORBIDDEN, "send from the internal address"));
        }
        match request.message.method {
            Method::Register => Err(self.phones.register(now, request)),
            Method::Options if request.message.uri.user().is_none() => Err(with_allow(Status::OK)),
            _ => self.dispatcher.route_out(&self.manager, request),
        }
    }

    /// Routes a request from the network. `Err` is the agent's own response.
    fn route_remote(&self, request: &mut Inbound<Request>) -> Result<CallSetup, Response> {
        if !self.dispatcher.admits(&self.manager, &request.flow) {
            return Err(Response::refusal(Status::FORBIDDEN, "only the proxy may call"));
        }
        match request.message.method {
            Method::Options => return Err(with_allow(Status::OK)),
            Method::Register => return Err(with_allow(Status::METHOD_NOT_ALLOWED)),
            _ => {}
        }
        let mut callee = self.phones.target();
        let offer = SdpBody::find(&request.message.headers, &request.message.body).ok().flatten();
        if offer.is_some_and(|offer| self.programs.takes(&offer.sdp, callee.is_some())) {
            callee = Some(self.program_target());
        }
        let Some(callee) = callee else {
            let cause = "no phone or program on the device takes this call";
            return Err(Response::refusal(Status::TEMPORARILY_UNAVAILABLE, cause));
        };
        self.dispatcher.route_in(&self.manager, request, callee)
    }
}
