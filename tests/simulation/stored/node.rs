//! An AS or an agent, with its translator and its store.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::Duration,
};

use app_server::Server;
use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::{B2bua, CallRecord, Happening, MediaRequest, MediaTicket},
    flow::Packet,
    media::{BindingId, LegSignalling, LegSpec, MediaCommand, MediaReply},
    time::Time,
};
use state_store::{Kind, Record};
use ue_agent::Agent;

use crate::translator::Translator;

/// Longer than any change waits to be written.
const WRITE_DELAY: Duration = Duration::from_secs(5);

/// The control address of every AS's translator.
pub fn control_address() -> SocketAddr {
    ([127, 0, 0, 1], 8462).into()
}

pub enum Daemon {
    Server(Box<Server>),
    Agent(Box<Agent>),
}

/// What either daemon asks of its translator.
struct Command {
    ticket: MediaTicket,
    command: MediaCommand,
    signalling: [LegSignalling; 2],
}

impl Command {
    fn of_server(MediaRequest { ticket, command, signalling, .. }: MediaRequest) -> Self {
        Self { ticket, command, signalling }
    }

    fn of_agent((ticket, command): (MediaTicket, MediaCommand)) -> Self {
        Self { ticket, command, signalling: Default::default() }
    }
}

pub struct Node {
    pub daemon: Daemon,
    pub translator: Translator,
    pub records: BTreeMap<(Kind, String), Record>,
    replies: VecDeque<(MediaTicket, MediaReply)>,
    /// Whether it writes every change at once, as a daemon does when it stops.
    pub writes_all: bool,
    /// As in an AS's file.
    pub call_records: Vec<CallRecord>,
    pub commits: u32,
    pub life: Life,
    /// The bindings that have been made since the last commit. No record can name them.
    unclaimed: Vec<BindingId>,
    has_input: bool,
}

/// Counts what a daemon does that the world outside can see, and ends it after one of those steps.
#[derive(Default)]
pub struct Life {
    pub steps: u32,
    pub last_step: Option<u32>,
    /// What that step was.
    pub died_after: Option<String>,
}

impl Life {
    /// `None` if it was the last.
    fn step(&mut self, describe: impl FnOnce() -> String) -> Option<()> {
        self.steps += 1;
        self.died_after = (self.last_step == Some(self.steps)).then(describe);
        self.died_after.is_none().then_some(())
    }
}

/// What outlasts a daemon: its records, and its translator's bindings.
#[derive(Serialize, Deserialize)]
pub struct StoredNode {
    records: Vec<StoredRecord>,
    bindings: Vec<(BindingId, [LegSpec; 2])>,
    bindings_created: u64,
    /// Some of the call's messages wait for the translator, and leave when it is restored.
    pub awaits_translator: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredRecord {
    kind: u8,
    name: String,
    bytes: bytes::Bytes,
}

impl StoredNode {
    pub fn records(&self) -> impl Iterator<Item = (Kind, &str, Record)> {
        self.records.iter().map(|stored| {
            let kind = Agent::KINDS.into_iter().find(|kind| *kind as u8 == stored.kind).unwrap();
            (kind, stored.name.as_str(), Record(stored.bytes.to_vec()))
        })
    }
}

impl Node {
    pub fn new(mut daemon: Daemon, mut translator: Translator) -> Self {
        match &mut daemon {
            Daemon::Server(server) => {
                server.keep_journal();
                server.b2bua_mut().report_events();
            }
            Daemon::Agent(agent) => agent.keep_journal(),
        }
        translator.forgives = true;
        Self {
            daemon,
            translator,
            records: BTreeMap::new(),
            replies: VecDeque::new(),
            writes_all: true,
            call_records: Vec::new(),
            commits: 0,
            life: Life::default(),
            unclaimed: Vec::new(),
            has_input: false,
        }
    }

    pub fn is_dead(&self) -> bool {
        self.life.died_after.is_some()
    }

    pub fn b2bua(&self) -> &B2bua {
        match &self.daemon {
            Daemon::Server(server) => server.b2bua(),
            Daemon::Agent(agent) => agent.b2bua(),
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        match &self.daemon {
            _ if self.is_dead() => None,
            Daemon::Server(server) => server.poll_timeout(),
            Daemon::Agent(agent) => agent.poll_timeout(),
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        match &mut self.daemon {
            Daemon::Server(server) => server.handle_timeout(now),
            Daemon::Agent(agent) => agent.handle_timeout(now),
        }
    }

    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        self.has_input = true;
        match &mut self.daemon {
            Daemon::Server(server) => server.handle_packet(now, packet),
            Daemon::Agent(agent) => agent.handle_packet(now, packet),
        }
    }

    /// Passes on the translator's next reply. False if there is none.
    pub fn hear_translator(&mut self, now: Time) -> bool {
        let Some((mut ticket, reply)) = self.replies.pop_front().filter(|_| !self.is_dead()) else {
            return false;
        };
        self.has_input = true;
        match &mut self.daemon {
            Daemon::Server(server) => {
                ticket.translator = Some(control_address());
                server.handle_media_reply(now, ticket, reply);
            }
            Daemon::Agent(agent) => agent.handle_media_reply(now, ticket, reply),
        }
        true
    }

    /// Carries out what the daemon wants, and returns the messages that left before it died, if it
    /// did.
    pub fn flush(&mut self, now: Time) -> Vec<Packet> {
        let mut sent = Vec::new();
        if !self.is_dead() {
            self.take_steps(now, &mut sent);
        }
        sent
    }

    /// In the order of the real daemons.
    fn take_steps(&mut self, now: Time, sent: &mut Vec<Packet>) -> Option<()> {
        let horizon = if self.writes_all { now + WRITE_DELAY } else { now };
        let mut changes = Vec::new();
        let note = |kind, name, record| changes.push(((kind, name), record));
        let (commands, events, packets) = match &mut self.daemon {
            Daemon::Server(server) => {
                server.take_changes(horizon, note);
                let events = drain(|| server.b2bua_mut().poll_event());
                (
                    drain(|| server.b2bua_mut().poll_media_request().map(Command::of_server)),
                    events,
                    drain(|| server.poll_transmit()),
                )
            }
            Daemon::Agent(agent) => {
                agent.take_changes(horizon, note);
                (
                    drain(|| agent.poll_media().map(Command::of_agent)),
                    Vec::new(),
                    drain(|| agent.poll_transmit()),
                )
            }
        };
        if std::mem::take(&mut self.has_input) {
            self.life.step(|| "an input".to_owned())?;
        }
        let (deletions, others): (Vec<_>, _) = commands
            .into_iter()
            .partition(|command| matches!(command.command, MediaCommand::Delete { .. }));
        self.command(now, others)?;
        for event in events {
            if let Happening::Ended { record } = event.happening {
                self.call_records.push(*record);
                self.life.step(|| "the call record".to_owned())?;
            }
        }
        if !changes.is_empty() {
            self.commit(changes);
            self.life.step(|| "a commit".to_owned())?;
        }
        for packet in packets {
            sent.push(packet.clone());
            self.life.step(|| String::from_utf8_lossy(&packet.bytes).lines().take(1).collect())?;
        }
        self.command(now, deletions)
    }

    fn command(&mut self, now: Time, commands: Vec<Command>) -> Option<()> {
        for Command { ticket, command, signalling } in commands {
            let reply = self.translator.apply_with(now, command, signalling);
            if let MediaReply::Created(anchor) = &reply {
                self.unclaimed.push(anchor.id);
            }
            self.replies.push_back((ticket, reply.clone()));
            self.life.step(|| format!("{reply:?}"))?;
        }
        Some(())
    }

    fn commit(&mut self, changes: Vec<((Kind, String), Option<Record>)>) {
        self.commits += 1;
        if self.replies.is_empty() && changes.iter().any(|((kind, _), _)| *kind == Kind::Call) {
            self.unclaimed.clear();
        }
        for (name, record) in changes {
            match record {
                Some(record) => drop(self.records.insert(name, record)),
                None => drop(self.records.remove(&name)),
            }
        }
    }

    /// Lets `fresh`'s daemon go on from what this one has committed.
    pub fn restart(&mut self, now: Time, fresh: Self) {
        self.daemon = fresh.daemon;
        self.life.died_after = None;
        self.replies.clear();
        for ((kind, name), record) in self.records.clone() {
            self.read(now, kind, &name, &record);
        }
        let used: Vec<_> = self.b2bua().bindings().collect();
        let is_used = |id: &BindingId| used.iter().any(|(_, own)| own == id);
        let Daemon::Server(server) = &mut self.daemon else {
            return self.translator.retain(|id| is_used(id));
        };
        // Only a lease can free a binding that was never stored. All others are the AS's to free.
        self.translator.retain(|id| is_used(id) || !self.unclaimed.contains(id));
        for (ticket, id) in used {
            let packets = self.translator.bindings().contains_key(&id).then_some(0);
            server.b2bua_mut().note_packets(now, (ticket, id), packets, None);
        }
    }

    fn read(&mut self, now: Time, kind: Kind, name: &str, record: &Record) {
        let outcome = match (&mut self.daemon, kind) {
            (Daemon::Server(server), Kind::User) => server.restore_user(name, Some(record)),
            (Daemon::Server(server), _) => server.restore_call(now, record),
            (Daemon::Agent(agent), _) => agent.restore(now, kind, name, record),
        };
        outcome.unwrap_or_else(|error| panic!("{kind:?} {name} does not open: {error}"));
    }

    pub fn store(&self) -> StoredNode {
        let records = self.records.iter().map(|((kind, name), record)| StoredRecord {
            kind: *kind as u8,
            name: name.clone(),
            bytes: record.0.clone().into(),
        });
        StoredNode {
            records: records.collect(),
            bindings: self.translator.bindings().into_iter().collect(),
            bindings_created: self.translator.created(),
            awaits_translator: !self.replies.is_empty(),
        }
    }

    pub fn restore(&mut self, now: Time, stored: &StoredNode) {
        for (kind, name, record) in stored.records() {
            self.read(now, kind, name, &record);
            self.records.insert((kind, name.to_owned()), record);
        }
        // A binding whose creation the call never heard of is left to its lease.
        let used: Vec<BindingId> = self.b2bua().bindings().map(|(_, id)| id).collect();
        let kept = stored.bindings.iter().filter(|(id, _)| used.contains(id)).cloned().collect();
        self.translator.restore(now, stored.bindings_created, &kept);
    }
}

pub fn drain<T>(poll: impl FnMut() -> Option<T>) -> Vec<T> {
    std::iter::from_fn(poll).collect()
}
