//! The AS as a state machine without I/O.
//!
//! This file has the server's inputs and outputs. `dispatch` takes each request through its parts.

mod addresses;
mod authentication;
mod cluster_steps;
mod config;
mod dispatch;
mod location;
mod routing;
mod throttle;
mod transfers;

use std::{net::SocketAddr, time::Duration};

use addresses::OwnAddresses;
use authentication::Authentication;
pub(crate) use cluster_steps::BufferingStep;
use cluster_steps::ClusterSteps;
pub use config::Config;
use location::Location;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_control::{
    admission::Admission,
    b2bua::{self, B2bua, MediaTicket, Policy, Role},
    buffering::SERVICE_USER,
    flow::{Flow, Packet},
    media::{MediaCommand, MediaReply},
    registrar::{Registrar, Registration},
    syntax::{Identity, Uri},
    time::{Time, WallClock, earliest},
};
use state_store::{BadRecord, Kind, Record, Store};
use throttle::{OverloadControl, Throttle};
pub(crate) use transfers::is_on;

use crate::roaming::Roaming;

/// What a B2BUA is set up with. An AS needs a second one when a cluster has replaced it.
struct CallSettings {
    policy: Policy,
    max_calls: usize,
    next_hop: Option<Uri>,
}

impl CallSettings {
    fn new_b2bua(
        &self,
        authentication: &Authentication,
        roaming: &Roaming,
        seed: [u8; 32],
    ) -> B2bua {
        let config = b2bua::Config {
            role: Role::Anchor(self.policy),
            contact_user: Some(SERVICE_USER.to_owned()),
            max_calls: self.max_calls,
            round_trip: Duration::ZERO,
        };
        let mut b2bua = B2bua::new(config, None, seed);
        *b2bua.admission_mut() = Admission::new(roaming.admission_policies());
        b2bua.set_trust_boundary(authentication.trust_boundary(self.next_hop.as_ref()));
        b2bua
    }
}

/// The application server without its sockets: it authenticates, registers and routes, and anchors
/// calls in a B2BUA.
///
/// Give it inputs with the `handle_` methods, and after each take its outputs with the `poll_`
/// methods.
pub struct Server {
    own: OwnAddresses,
    throttle: Throttle,
    overload: OverloadControl,
    authentication: Authentication,
    location: Location,
    roaming: Roaming,
    b2bua: B2bua,
    calls: CallSettings,
    cluster_steps: ClusterSteps,
}

impl Server {
    /// Makes a server without calls or registrations. Tags and nonces come from `seed`, which must
    /// be secret.
    pub fn new(config: Config, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        let b2bua_seed = rng.random();
        let own = OwnAddresses::new(&config);
        let authentication = Authentication::new(config.users, config.trust, &own, &mut rng);
        let roaming = Roaming::new(config.networks, config.mih, rng);
        let calls = CallSettings {
            policy: config.policy,
            max_calls: config.max_calls,
            next_hop: config.next_hop,
        };
        let mut throttle = Throttle::default();
        throttle.set_rate(config.rate_limit);
        Self {
            b2bua: calls.new_b2bua(&authentication, &roaming, b2bua_seed),
            own,
            throttle,
            overload: OverloadControl::default(),
            authentication,
            location: Location::default(),
            roaming,
            calls,
            cluster_steps: ClusterSteps::default(),
        }
    }

    /// Takes `users`, `trust`, `networks`, `rate_limit` and `max_calls` from `new`, and nothing
    /// else.
    ///
    /// Calls go on. A registration is dropped if its user has gone and its source is not trusted.
    pub fn reload(&mut self, new: Config) {
        self.authentication.reload(new.users, new.trust);
        let boundary = self.authentication.trust_boundary(self.calls.next_hop.as_ref());
        self.b2bua.set_trust_boundary(boundary);
        self.unregister_removed_users();

        self.roaming.reload(new.networks);
        self.b2bua.admission_mut().set_policies(self.roaming.admission_policies());

        self.throttle.set_rate(new.rate_limit);
        self.calls.max_calls = new.max_calls;
        self.b2bua.set_max_calls(new.max_calls);
    }

    /// The B2BUA, which has the calls.
    pub fn b2bua(&self) -> &B2bua {
        &self.b2bua
    }

    /// The B2BUA, for giving it orders and taking its events.
    pub fn b2bua_mut(&mut self) -> &mut B2bua {
        &mut self.b2bua
    }

    /// The registrar, which has the users' contacts.
    pub fn registrar(&self) -> &Registrar {
        self.location.registrar()
    }

    /// How many new calls have been refused because of overload.
    pub fn calls_turned_away(&self) -> u64 {
        self.overload.refusals()
    }

    /// How many addresses are leased to roaming devices in the networks that this AS serves.
    pub fn visitor_count(&self) -> usize {
        self.roaming.visitor_count()
    }

    /// The next SIP message to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.b2bua.poll_transmit()
    }

    /// The next command for a translator, with the ticket that its reply must bear.
    pub fn poll_media(&mut self) -> Option<(MediaTicket, MediaCommand)> {
        self.b2bua.poll_media()
    }

    /// The next IEEE 802.21 message to send from the `mih` address, with its destination.
    pub fn poll_mih(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.roaming.poll_mih()
    }

    /// When [`Self::handle_timeout`] must next be called.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.b2bua.poll_timeout(),
            self.registrar().poll_timeout(),
            self.roaming.poll_timeout(),
        ])
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.b2bua.handle_timeout(now);
        self.location.registrar_mut().handle_timeout(now);
        self.roaming.handle_timeout(now, &mut self.b2bua);
    }

    /// Takes a SIP message that has arrived.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if self.admit(now, &packet) {
            self.handle_admitted(now, packet);
        }
    }

    /// Takes an IEEE 802.21 message. It is dropped unless the key of a subscription, a visiting
    /// device or an agreement authenticates it.
    pub fn handle_mih(&mut self, now: Time, from: SocketAddr, bytes: &[u8]) {
        self.roaming.handle_mih(now, from, bytes, &mut self.b2bua);
    }

    /// Takes a translator's reply to a command from [`Self::poll_media`].
    pub fn handle_media_reply(&mut self, now: Time, ticket: MediaTicket, reply: MediaReply) {
        self.b2bua.handle_media_reply(now, ticket, reply);
    }

    /// Takes the transport's report that a flow's peer cannot be reached.
    pub fn handle_unreachable(&mut self, now: Time, flow: &Flow) {
        self.b2bua.handle_unreachable(now, flow);
    }

    /// Says for how long messages have been waiting. While that is too long, new calls are refused.
    pub fn set_backlog(&mut self, backlog: Duration) {
        self.overload.note_backlog(backlog);
    }

    /// Ends every call, towards both of its parties.
    pub fn hang_up_all(&mut self, now: Time) {
        self.b2bua.hang_up_all(now);
    }

    /// Starts to record changes. From now on, what [`Self::take_changes`] gives must be stored
    /// before messages are sent or bindings are deleted.
    pub fn keep_journal(&mut self) {
        self.b2bua.keep_journal();
        self.location.registrar_mut().keep_journal();
    }

    /// Passes on each record that is due to be written by `now`, and `None` for one that has gone.
    pub fn take_changes(&mut self, now: Time, mut take: impl FnMut(Kind, String, Option<Record>)) {
        self.b2bua.take_changes(now, |key, call| {
            take(Kind::Call, key.to_string(), call.map(Record::of));
        });
        self.location.registrar_mut().take_changes(|user, contacts, _| {
            take(Kind::User, user.to_owned(), contacts.map(Record::of));
        });
    }

    /// Goes on with the registrations and the calls in a store.
    ///
    /// # Errors
    ///
    /// At the first record that cannot be read.
    pub fn restore(&mut self, now: Time, store: &Store) -> Result<(), state_store::Error> {
        store.load_records(Kind::User, |name, record| self.restore_user(name, Some(record)))?;
        store.load_records(Kind::Call, |_, record| self.restore_call(now, record))
    }

    /// Goes on with one stored call.
    ///
    /// # Errors
    ///
    /// When the record is damaged or of a later format.
    pub fn restore_call(&mut self, now: Time, record: &Record) -> Result<(), BadRecord> {
        self.b2bua.restore(now, record.read()?, self.own.listening());
        Ok(())
    }

    /// Replaces what is registered under a user name, without the contacts whose REGISTER would now
    /// be refused.
    ///
    /// # Errors
    ///
    /// When the record is damaged or of a later format.
    pub fn restore_user(&mut self, name: &str, record: Option<&Record>) -> Result<(), BadRecord> {
        self.replace_user(name, record)?;
        self.location.drop_unauthorized(name, &self.authentication);
        Ok(())
    }
}

/// What only the daemon and the cluster need.
impl Server {
    /// Makes the B2BUA report events and ask DNS. Whoever drives the server must then poll for
    /// both.
    pub(crate) fn enable_events_and_dns(&mut self) {
        self.b2bua.report_events();
        self.b2bua.locate_servers(self.calls.next_hop.clone());
    }

    pub(crate) fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.b2bua.set_wall_clock(wall_clock);
        self.roaming.set_wall_clock(wall_clock);
    }

    pub(crate) fn addresses(&self) -> &[SocketAddr] {
        self.own.listening()
    }

    /// Takes a further address that the AS now listens on.
    pub(crate) fn add_address(&mut self, address: SocketAddr) {
        self.own.add(address);
        self.authentication.add_own_address(address.ip());
    }

    /// How many messages were over a limit of their source.
    pub(crate) fn rate_refusals(&self) -> u64 {
        self.throttle.refusals() + self.authentication.guesses_refused()
    }

    /// The first half of [`Self::handle_packet`]: whether the source is within its rate.
    pub(crate) fn admit(&mut self, now: Time, packet: &Packet) -> bool {
        let source = self.authentication.untrusted_source(&packet.flow);
        source.is_none_or(|source| self.throttle.admit_packet(now, source))
    }

    /// The second half. A cluster decides between the two which AS the packet is for.
    pub(crate) fn handle_admitted(&mut self, now: Time, packet: Packet) {
        self.b2bua.handle_packet(now, packet);
        self.handle_incoming(now);
    }

    pub(crate) fn contacts_of(&self, identity: &Identity) -> impl Iterator<Item = &Registration> {
        self.location.contacts_of(identity)
    }

    /// For taking the registrar's changes.
    pub(crate) fn registrar_mut(&mut self) -> &mut Registrar {
        self.location.registrar_mut()
    }

    /// As [`Self::restore_user`], but drops nothing: the AS that wrote the record may have a newer
    /// users file.
    pub(crate) fn replace_user(
        &mut self,
        name: &str,
        record: Option<&Record>,
    ) -> Result<(), BadRecord> {
        self.location.restore(name, record, self.own.listening())
    }

    /// Drops every registration whose user has gone and whose source is not trusted.
    pub(crate) fn unregister_removed_users(&mut self) {
        self.location.drop_all_unauthorized(&self.authentication);
    }

    /// From now on, changes are recorded, and buffering requests wait for the other ASs.
    pub(crate) fn enter_cluster(&mut self) {
        self.keep_journal();
        self.cluster_steps = ClusterSteps::in_cluster();
    }

    pub(crate) fn poll_buffering_step(&mut self) -> Option<BufferingStep> {
        self.cluster_steps.pop()
    }

    /// Drops all calls without telling their peers or translators, since another AS now has them.
    pub(crate) fn forget_calls(&mut self) {
        let new = self.calls.new_b2bua(&self.authentication, &self.roaming, rand::random());
        let old = std::mem::replace(&mut self.b2bua, new);
        self.b2bua.touch_those_of(&old);
        self.b2bua.set_wall_clock(old.wall_clock());
        self.enable_events_and_dns();
    }
}
