//! Several ASs that share their state in Redis. Each call has one owner, and passes to another when
//! that one is gone.

mod buffering;
mod clock;
mod forwarding;
mod link;
mod membership;
mod message;
mod session;
mod users;

use std::{
    collections::{HashMap, HashSet, VecDeque},
    net::SocketAddr,
};

pub(crate) use clock::clock;
pub(crate) use link::Report;
use link::Reporter;
pub use link::{BadRedisAddress, RedisAddress};
use membership::Membership;
use message::Message;
use redis::RedisResult;
use session::{Batch, Calls, Session};
use sip_control::{
    b2bua::CallKey,
    time::{Clock, Time, Timers, earliest},
    transaction::ServerId,
};
use state_store::Record;
use tokio::{sync::mpsc, task::JoinSet};
use translator_user::Handle;

use crate::{Server, api::ClusterStatus};

#[derive(Clone)]
pub(crate) struct Config {
    pub redis: RedisAddress,
    pub own: SocketAddr,
    pub witnesses: Vec<Handle>,
    pub clock: Clock,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Synchronizing,
    Adopting,
    Idle,
}

pub(crate) struct Cluster {
    config: Config,
    membership: Membership,
    /// `None` while Redis is away.
    session: Option<Session>,
    pub fault: Option<String>,
    activity: Activity,
    pub has_synchronized: bool,
    has_lost_data: bool,
    users: users::Users,
    /// Calls that Redis has and we have not.
    stale: Vec<CallKey>,
    in_doubt: Vec<String>,
    is_writing: bool,
    strays: VecDeque<(Time, forwarding::Stray)>,
    /// Our calls that have lately ended, in two generations.
    ended: [HashSet<CallKey>; 2],
    forget_ended_at: Time,
    awaited: HashMap<ServerId, buffering::Awaited>,
    hold_deadlines: Timers<ServerId>,
    /// For each hold that another AS has asked for: that AS, and its id for it.
    owed: HashMap<ServerId, (String, ServerId)>,
    /// Dropping it ends them.
    tasks: JoinSet<()>,
    reporter: Reporter,
    pub reports: mpsc::UnboundedReceiver<Report>,
}

impl Cluster {
    pub fn join(config: Config, server: &mut Server) -> Self {
        server.enter_cluster();
        let name = format!("{}/{:016x}", config.own, rand::random::<u64>());
        let (sender, reports) = mpsc::unbounded_channel();
        let mut tasks = JoinSet::new();
        let Config { redis, witnesses, clock, .. } = config.clone();
        tasks.spawn(link::keep_up(redis, name.clone(), witnesses, clock, Reporter(sender.clone())));
        Self {
            config,
            membership: Membership::new(name),
            session: None,
            fault: None,
            activity: Activity::Synchronizing,
            has_synchronized: false,
            has_lost_data: false,
            users: users::Users::default(),
            stale: Vec::new(),
            in_doubt: Vec::new(),
            is_writing: false,
            strays: VecDeque::new(),
            ended: Default::default(),
            forget_ended_at: Time::ZERO,
            awaited: HashMap::new(),
            hold_deadlines: Timers::default(),
            owed: HashMap::new(),
            tasks,
            reporter: Reporter(sender),
            reports,
        }
    }

    /// While this is false, nothing may be sent to a peer or a translator.
    pub fn may_act(&self, now: Time) -> bool {
        self.membership.may_act(now)
    }

    pub fn status(&self, now: Time) -> ClusterStatus {
        let members = self.membership.alive().cloned().collect();
        ClusterStatus { name: self.membership.name.clone(), members, acts: self.may_act(now) }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.strays.front().map(|(at, _)| *at), self.hold_deadlines.next()])
    }

    pub fn handle_timeout(&mut self, now: Time, server: &mut Server) {
        self.retry_strays(now, server);
        while let Some(id) = self.hold_deadlines.pop_due(now) {
            self.stop_waiting(now, id, server);
        }
    }

    /// Does nothing while Redis is away.
    fn spawn<F>(&mut self, work: impl FnOnce(Session, Reporter) -> F)
    where
        F: Future<Output = RedisResult<()>> + Send + 'static,
    {
        while self.tasks.try_join_next().is_some() {}
        let Some(session) = self.session.clone() else { return };
        let number = session.number;
        let reporter = self.reporter.clone();
        let work = work(session, reporter.clone());
        self.tasks.spawn(async move {
            work.await.unwrap_or_else(|error| reporter.send(Report::Failed(number, error)))
        });
    }

    fn is_current(&self, number: u64) -> bool {
        self.session.as_ref().is_some_and(|session| session.number == number)
    }

    pub fn is_writing(&self) -> bool {
        self.is_writing
    }

    /// Stores what is due by `horizon`. No write may be under way.
    pub fn write(&mut self, now: Time, horizon: Time, server: &mut Server) {
        self.users.note_changes(now, server);
        if self.session.is_none() {
            // All is written anew when Redis is back.
            return server.b2bua_mut().take_changes(horizon, |_, _| {});
        }
        let mut batch = Batch { users: self.users.take_batch(now, server), ..Batch::default() };
        batch.calls.extend(self.stale.drain(..).map(|key| (key, None)));
        server
            .b2bua_mut()
            .take_changes(horizon, |key, call| _ = batch.calls.insert(key, call.map(Record::of)));
        if !batch.calls.is_empty() || !batch.users.is_empty() {
            self.is_writing = true;
            self.spawn(|session, reporter| async move {
                session.write(&batch).await.map(|()| reporter.send(Report::Written(session.number)))
            });
        }
    }

    /// Whether waiting would get more into Redis.
    pub fn has_more_to_write(&self, server: &Server) -> bool {
        self.session.is_some()
            && (self.is_writing || server.b2bua().has_changes() || self.users.has_unsaved())
    }

    pub async fn leave(mut self) {
        self.tasks.shutdown().await;
        let has_left = match &self.session {
            Some(session) => session.leave().await.is_ok(),
            None => false,
        };
        if !has_left {
            tracing::warn!(
                "Redis is away, so the other ASs get our calls late, and as they were when it went"
            );
        }
    }

    pub fn handle_report(&mut self, now: Time, report: Report, server: &mut Server) {
        match report {
            Report::Joined { session, is_new } => self.start_session(now, session, is_new, server),
            _ if report.is_of_replacement() => {
                tracing::error!(
                    "another AS has replaced this one, which gives up its calls and joins anew"
                );
                server.forget_calls();
                *self = Self { has_synchronized: true, ..Self::join(self.config.clone(), server) };
            }
            Report::Failed(number, _) if self.session.is_some() && !self.is_current(number) => {}
            Report::Failed(_, error) => {
                let fault = self.config.redis.fault(&error);
                if self.fault.replace(fault.clone()).is_none() && self.has_synchronized {
                    tracing::error!("{fault}; calls go on, but no other AS could take them over");
                }
                self.end_session(now, server);
            }
            Report::Beat { asked, roll } => self.membership.note_beat(asked, roll),
            Report::Testimony { asked, testimony } => {
                let gone = self.membership.note_testimony(now, asked, &testimony);
                if let Some(gone) = gone.filter(|_| self.activity == Activity::Idle) {
                    self.activity = Activity::Adopting;
                    self.spawn(|session, reporter| link::adopt(session, reporter, gone));
                }
            }
            Report::Heard(message) => self.hear(now, message, server),
            Report::Written(number) if self.is_current(number) => self.is_writing = false,
            Report::Adopting(keys) => self.in_doubt = keys,
            Report::Adopted(calls) => self.restore(now, calls, server),
            Report::AdoptionOver if self.activity == Activity::Adopting => {
                self.activity = Activity::Idle
            }
            Report::OwnKeys(keys) => {
                self.stale.extend(keys.into_iter().filter(|key| !server.b2bua().has_call(*key)))
            }
            Report::Users(users) => self.users.read(now, users, server),
            Report::Synchronized(number) if self.is_current(number) => {
                self.users.finish_reading(now, std::mem::take(&mut self.has_lost_data), server);
                self.activity = Activity::Idle;
                self.has_synchronized = true;
            }
            Report::Forwarded(stray, outcome) => self.handle_forwarded(now, stray, outcome, server),
            Report::HoldTold(id, listeners) => self.count_hold(now, id, Some(listeners), server),
            Report::Written(_) | Report::AdoptionOver | Report::Synchronized(_) => {}
        }
    }

    fn start_session(&mut self, now: Time, session: Session, is_new: bool, server: &mut Server) {
        self.end_session(now, server);
        if self.fault.take().is_some() {
            tracing::info!("Redis at {} answers again", self.config.redis);
        }
        // After being replaced it has a new name, which tells nothing of Redis.
        self.has_lost_data |= is_new && session.number > 1;
        self.session = Some(session);
        self.users.start_reading();
        server.b2bua_mut().journal_all(now);
        let in_doubt = self.in_doubt.clone();
        let gone = self.membership.note_new_connection();
        self.spawn(|session, reporter| link::synchronize(session, reporter, in_doubt, gone));
    }

    fn end_session(&mut self, now: Time, server: &mut Server) {
        self.session = None;
        self.activity = Activity::Synchronizing;
        self.is_writing = false;
        for id in self.awaited.keys().copied().collect::<Vec<_>>() {
            self.stop_waiting(now, id, server);
        }
    }

    fn restore(&mut self, now: Time, calls: Calls, server: &mut Server) {
        self.in_doubt.clear();
        for (key, record) in calls {
            if let Err(error) = server.restore_call(now, &record) {
                tracing::error!(session = %key, "cannot take over a call: {error}");
            }
        }
    }

    fn hear(&mut self, now: Time, message: Message, server: &mut Server) {
        match message {
            Message::User { user, record, version, .. } => {
                let record = record.map(|bytes| Record(bytes.into()));
                self.users.hear(now, users::Entry { user, record, version }, server);
            }
            Message::Stray(_) | Message::Hold { .. } if !self.may_act(now) => {}
            Message::Stray(mut packet) => {
                packet.flow.rehome(server.addresses());
                server.handle_admitted(now, packet);
            }
            Message::Hold { from, id, subscriber, address } => {
                self.hold_for(now, (from, id), &subscriber, address, server)
            }
            Message::Held(id) => self.count_hold(now, id, None, server),
        }
    }
}
