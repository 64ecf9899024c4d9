//! An AS or an agent, with its translator and its store.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::Duration,
};

use app_server::Server;
use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::{B2bua, MediaTicket},
    flow::Packet,
    media::{BindingId, LegSpec, MediaReply},
    time::Time,
};
use state_store::{Kind, Record};
use ue_agent::Agent;

use crate::model::Translator;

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

pub struct Node {
    pub daemon: Daemon,
    pub translator: Translator,
    pub records: BTreeMap<(Kind, String), Record>,
    replies: VecDeque<(MediaTicket, MediaReply)>,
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
            Daemon::Server(server) => server.keep_journal(),
            Daemon::Agent(agent) => agent.keep_journal(),
        }
        translator.forgives = true;
        Self { daemon, translator, records: BTreeMap::new(), replies: VecDeque::new() }
    }

    pub fn b2bua(&self) -> &B2bua {
        match &self.daemon {
            Daemon::Server(server) => server.b2bua(),
            Daemon::Agent(agent) => agent.b2bua(),
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        match &self.daemon {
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
        match &mut self.daemon {
            Daemon::Server(server) => server.handle_packet(now, packet),
            Daemon::Agent(agent) => agent.handle_packet(now, packet),
        }
    }

    /// Passes on the translator's next reply. False if there is none.
    pub fn hear_translator(&mut self, now: Time) -> bool {
        let Some((mut ticket, reply)) = self.replies.pop_front() else { return false };
        match &mut self.daemon {
            Daemon::Server(server) => {
                ticket.translator = Some(control_address());
                server.handle_media_reply(now, ticket, reply);
            }
            Daemon::Agent(agent) => agent.handle_media_reply(now, ticket, reply),
        }
        true
    }

    /// Writes every change, as a daemon does when it stops, and returns the messages to send.
    pub fn flush(&mut self, now: Time) -> Vec<Packet> {
        let write = |kind, name, record| match record {
            Some(record) => drop(self.records.insert((kind, name), record)),
            None => drop(self.records.remove(&(kind, name))),
        };
        let (commands, packets): (Vec<_>, _) = match &mut self.daemon {
            Daemon::Server(server) => {
                server.take_changes(now + WRITE_DELAY, write);
                (drain(|| server.poll_media()), drain(|| server.poll_transmit()))
            }
            Daemon::Agent(agent) => {
                agent.take_changes(now + WRITE_DELAY, write);
                (drain(|| agent.poll_media()), drain(|| agent.poll_transmit()))
            }
        };
        self.replies.extend(commands.into_iter().map(|(ticket, command)| (ticket, self.translator.apply(command))));
        packets
    }

    pub fn store(&self) -> StoredNode {
        let records = self.records.iter().map(|((kind, name), record)| StoredRecord {
            kind: *kind as u8,
            name: name.clone(),
            bytes: record.0.clone().into(),
        });
        StoredNode {
            records: records.collect(),
            bindings: self.translator.bindings.clone().into_iter().collect(),
            bindings_created: self.translator.created,
            awaits_translator: !self.replies.is_empty(),
        }
    }

    pub fn restore(&mut self, now: Time, stored: &StoredNode) {
        for (kind, name, record) in stored.records() {
            let outcome = match (&mut self.daemon, kind) {
                (Daemon::Server(server), Kind::User) => server.restore_user(name, Some(&record)),
                (Daemon::Server(server), _) => server.restore_call(now, &record),
                (Daemon::Agent(agent), _) => agent.restore(now, kind, name, &record),
            };
            outcome.unwrap_or_else(|error| panic!("{kind:?} {name} does not open: {error}"));
            self.records.insert((kind, name.to_owned()), record);
        }
        // A binding whose creation the call never heard of is left to its lease.
        let used: Vec<BindingId> = self.b2bua().bindings().map(|(_, id)| id).collect();
        self.translator.bindings = stored.bindings.iter().filter(|(id, _)| used.contains(id)).cloned().collect();
        self.translator.created = stored.bindings_created;
    }
}

pub fn drain<T>(poll: impl FnMut() -> Option<T>) -> Vec<T> {
    std::iter::from_fn(poll).collect()
}
