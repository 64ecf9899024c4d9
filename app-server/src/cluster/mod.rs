//! Several ASs that share their state in Redis. Each call has one owner, and passes to another when
//! that one is gone.

mod buffering;
mod forwarding;
mod link;
mod membership;
mod message;
mod replication;
mod report;
mod store;
mod tasks;
mod users;

use std::net::{Ipv4Addr, SocketAddr};

use buffering::{BufferingRequests, Requester};
use forwarding::{Action, CallRequest, Forwarding};
use link::Link;
use membership::Membership;
use message::Message;
use redis::RedisError;
use replication::Replication;
pub(crate) use report::Report;
use sip_control::{
    b2bua::CallKey,
    flow::Packet,
    time::{Clock, Time, earliest},
};
use state_store::Record;
pub use store::{BadRedisAddress, RedisAddress};
use store::{Batch, Calls, Connection};
use tasks::Heartbeat;
use translator_user::Handle;
use users::{Entry, Users};

use crate::{
    api::model::ClusterStatus,
    server::{BufferingStep, Server},
};

#[derive(Clone)]
struct Config {
    redis: RedisAddress,
    /// This AS's SIP address, which starts its name.
    own: SocketAddr,
    translators: Vec<Handle>,
    clock: Clock,
}

/// This AS as a member of a cluster. It carries out on the [`Server`] what its parts decide.
pub(crate) struct Cluster {
    config: Config,
    link: Link,
    membership: Membership,
    replication: Replication,
    users: Users,
    forwarding: Forwarding,
    buffering: BufferingRequests,
}

impl Cluster {
    /// Returns when the server has all registrations and may act.
    ///
    /// # Errors
    ///
    /// At the first failure of Redis.
    pub async fn join(
        redis: RedisAddress,
        translators: Vec<Handle>,
        server: &mut Server,
    ) -> Result<Self, String> {
        let clock = store::read_clock(&redis).await?;
        server.set_wall_clock(clock.wall_clock());
        let own = server.addresses().first().copied().unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
        let config = Config { redis, own, translators, clock };
        let mut cluster = Self::under_new_name(config, Replication::default(), server);
        while !(cluster.replication.has_synchronized() && cluster.may_act(clock.now()))
            && let Some(report) = cluster.next_report().await
        {
            cluster.handle_report(clock.now(), report, server);
            if let Some(fault) = cluster.fault() {
                return Err(fault.to_owned());
            }
        }
        server.unregister_removed_users();
        Ok(cluster)
    }

    fn under_new_name(config: Config, replication: Replication, server: &mut Server) -> Self {
        server.enter_cluster();
        let name = format!("{}/{:016x}", config.own, rand::random::<u64>());
        let Config { redis, translators, clock, .. } = config.clone();
        Self {
            config,
            link: Link::start(Heartbeat::new(redis, name.clone(), translators, clock)),
            membership: Membership::new(name),
            replication,
            users: Users::default(),
            forwarding: Forwarding::default(),
            buffering: BufferingRequests::default(),
        }
    }

    pub async fn leave(self) {
        if !self.link.leave().await {
            tracing::warn!(
                "Redis is away, so the other ASs get our calls late, and as they were when it went"
            );
        }
    }

    /// The clock that the cluster's deadlines count in.
    pub fn clock(&self) -> Clock {
        self.config.clock
    }

    /// While this is false, nothing may be sent to a peer or a translator.
    pub fn may_act(&self, now: Time) -> bool {
        self.membership.may_act(now)
    }

    pub fn status(&self, now: Time) -> ClusterStatus {
        ClusterStatus {
            name: self.membership.name().to_owned(),
            members: self.membership.alive().cloned().collect(),
            acts: self.may_act(now),
        }
    }

    /// Why Redis is away.
    pub fn fault(&self) -> Option<&str> {
        self.link.fault()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.forwarding.poll_timeout(), self.buffering.poll_timeout()])
    }

    pub fn handle_timeout(&mut self, now: Time, server: &mut Server) {
        while let Some(request) = self.forwarding.pop_due(now) {
            self.route_to_owner(now, request, server);
        }
        while let Some(id) = self.buffering.pop_overdue(now) {
            server.b2bua_mut().buffering_in_place(now, id);
        }
    }

    /// Gives a SIP message to the server, or to the AS that has its call.
    pub fn handle_packet(&mut self, now: Time, packet: Packet, server: &mut Server) {
        if !server.admit(now, &packet) {
            return;
        }
        match CallKey::named_by(&packet.bytes) {
            Some(key) => {
                self.route_to_owner(now, CallRequest { key, packet, arrived: now }, server)
            }
            None => server.handle_admitted(now, packet),
        }
    }

    /// Late requests for this call are still ours to answer.
    pub fn note_ended(&mut self, now: Time, key: CallKey) {
        self.forwarding.note_ended(now, key);
    }

    fn route_to_owner(&mut self, now: Time, request: CallRequest, server: &mut Server) {
        if server.b2bua().has_call(request.key) {
            return server.handle_admitted(now, request.packet);
        }
        match self.forwarding.route(request, self.link.load()) {
            Action::HandleHere(packet) => server.handle_admitted(now, packet),
            Action::Forward(request) => self.link.spawn(|connection, reporter| async move {
                let message = Message::Forwarded(request.packet.clone());
                let outcome = connection.forward(request.key, &message).await?;
                reporter.send(Report::Forwarded(request, outcome));
                Ok(())
            }),
            Action::Nothing => {}
        }
    }

    /// Sends the other ASs the server's buffering requests, and its confirmations of theirs.
    pub fn share_buffering(&mut self, now: Time, server: &mut Server) {
        server.handle_incoming(now);
        while let Some(step) = server.poll_buffering_step() {
            match step {
                BufferingStep::Wanted { id, .. } if !self.link.is_connected() => {
                    server.b2bua_mut().buffering_in_place(now, id);
                }
                BufferingStep::Wanted { id, subscriber, address } => {
                    let from = self.membership.name().to_owned();
                    let message = Message::Buffer { from, id, subscriber, address };
                    self.buffering.note_sent(now, id);
                    self.link.spawn(|connection, reporter| async move {
                        let receivers = connection.publish(None, &message).await?;
                        reporter.send(Report::BufferingPublished(id, receivers));
                        Ok(())
                    });
                }
                BufferingStep::InPlace(own_id) => {
                    let Some(Requester { name, id }) = self.buffering.take_requester(own_id) else {
                        continue;
                    };
                    self.link.spawn(|connection, _| async move {
                        connection.publish(Some(&name), &Message::Buffering(id)).await.map(drop)
                    });
                }
            }
        }
    }

    pub fn is_writing(&self) -> bool {
        self.replication.is_writing()
    }

    /// Stores what is due by `horizon`. No write may be under way.
    pub fn write(&mut self, now: Time, horizon: Time, server: &mut Server) {
        self.users.note_changes(now, server);
        if !self.link.is_connected() {
            // All is written anew when Redis is back.
            return server.b2bua_mut().take_changes(horizon, |_, _| {});
        }
        let mut batch = Batch {
            users: self.users.take_batch(now, server),
            calls: self.replication.take_stale().map(|key| (key, None)).collect(),
        };
        server.b2bua_mut().take_changes(horizon, |key, call| {
            batch.calls.insert(key, call.map(Record::of));
        });
        if batch.calls.is_empty() && batch.users.is_empty() {
            return;
        }
        self.replication.start_write();
        self.link.spawn(|connection, reporter| async move {
            connection.write(&batch).await?;
            reporter.send(Report::Written(connection.number()));
            Ok(())
        });
    }

    /// Whether waiting would get more into Redis.
    pub fn has_more_to_write(&self, server: &Server) -> bool {
        self.link.is_connected()
            && (self.is_writing() || server.b2bua().has_changes() || self.users.has_unsaved())
    }

    /// Cancel safe.
    pub async fn next_report(&mut self) -> Option<Report> {
        self.link.next_report().await
    }

    pub fn handle_report(&mut self, now: Time, report: Report, server: &mut Server) {
        match report {
            _ if report.is_of_replacement() => self.join_anew(server),
            Report::Connected { connection, is_new } => {
                self.handle_connected(now, connection, is_new, server)
            }
            Report::Failed(number, error) => self.handle_failure(now, number, &error, server),
            Report::Heartbeat { asked, members } => self.membership.note_heartbeat(asked, members),
            Report::Presence { asked, presence } => {
                if let Some(gone) = self.membership.note_presence(now, asked, &presence)
                    && self.replication.try_start_adoption()
                {
                    self.link
                        .spawn(|connection, reporter| tasks::adopt(connection, reporter, gone));
                }
            }
            Report::Received(message) => self.handle_message(now, message, server),
            Report::Written(number) | Report::Synchronized(number)
                if !self.link.is_current(number) => {}
            Report::Written(_) => self.replication.finish_write(),
            Report::Adopting(keys) => self.replication.note_adopting(keys),
            Report::Adopted(calls) => self.take_over(now, calls, server),
            Report::AdoptionOver => self.replication.finish_adoption(),
            Report::OwnKeys(keys) => {
                let stale = keys.into_iter().filter(|key| !server.b2bua().has_call(*key));
                self.replication.note_stale(stale);
            }
            Report::Users(users) => self.users.read(now, users, server),
            Report::Synchronized(_) => {
                let has_lost_data = self.replication.finish_synchronizing();
                self.users.finish_reading(now, has_lost_data, server);
            }
            Report::Forwarded(request, outcome) => {
                if let Some(packet) = self.forwarding.note_outcome(now, request, outcome) {
                    server.handle_admitted(now, packet);
                }
            }
            Report::BufferingPublished(id, receivers) => {
                if self.buffering.note_receivers(id, receivers) {
                    server.b2bua_mut().buffering_in_place(now, id);
                }
            }
        }
    }

    fn join_anew(&mut self, server: &mut Server) {
        tracing::error!(
            "another AS has replaced this one, which gives up its calls and joins anew"
        );
        server.forget_calls();
        *self = Self::under_new_name(self.config.clone(), Replication::after_replacement(), server);
    }

    fn handle_connected(
        &mut self,
        now: Time,
        connection: Connection,
        is_new: bool,
        server: &mut Server,
    ) {
        self.abandon_open_work(now, server);
        if self.fault().is_some() {
            tracing::info!("Redis at {} answers again", self.config.redis);
        }
        // On the first connection our name is new anyway, which tells nothing of Redis.
        let in_doubt = self.replication.note_connected(is_new && connection.number() > 1);
        self.link.note_connected(connection);
        self.users.start_reading();
        server.b2bua_mut().journal_all(now);
        let gone = self.membership.note_new_connection();
        self.link
            .spawn(|connection, reporter| tasks::synchronize(connection, reporter, in_doubt, gone));
    }

    fn handle_failure(&mut self, now: Time, number: u64, error: &RedisError, server: &mut Server) {
        if self.link.is_connected() && !self.link.is_current(number) {
            return;
        }
        let fault = self.config.redis.fault(error);
        if self.fault().is_none() && self.replication.has_synchronized() {
            tracing::error!("{fault}; calls go on, but no other AS could take them over");
        }
        self.link.note_failure(fault);
        self.abandon_open_work(now, server);
    }

    /// Stops waiting for what was asked over the last connection.
    fn abandon_open_work(&mut self, now: Time, server: &mut Server) {
        self.replication.note_disconnected();
        for id in self.buffering.give_up_all() {
            server.b2bua_mut().buffering_in_place(now, id);
        }
    }

    fn take_over(&mut self, now: Time, calls: Calls, server: &mut Server) {
        self.replication.note_adopted();
        for (key, record) in calls {
            if let Err(error) = server.restore_call(now, &record) {
                tracing::error!(session = %key, "cannot take over a call: {error}");
            }
        }
    }

    fn handle_message(&mut self, now: Time, message: Message, server: &mut Server) {
        match message {
            Message::User { user, record, version, .. } => {
                let record = record.map(|bytes| Record(bytes.into()));
                self.users.receive(now, Entry { user, record, version }, server);
            }
            Message::Forwarded(_) | Message::Buffer { .. } if !self.may_act(now) => {}
            Message::Forwarded(mut packet) => {
                packet.flow.rehome(server.addresses());
                server.handle_admitted(now, packet);
            }
            Message::Buffer { from, .. } if from == self.membership.name() => {}
            Message::Buffer { from, id, subscriber, address } => {
                let own_id = server.b2bua_mut().buffer_for_peer(now, &subscriber, address);
                self.buffering.note_received(own_id, Requester { name: from, id });
            }
            Message::Buffering(id) => {
                if self.buffering.note_confirmation(id) {
                    server.b2bua_mut().buffering_in_place(now, id);
                }
            }
        }
    }
}
