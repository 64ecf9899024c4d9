//! A run of messages, for an AS and for an agent on virtual time. Neither may panic, spin or keep a
//! call or a binding.
//!
//! A message's first line is one character that says who sends it. `$V`, `$F` and `$I` stand for
//! the Via, From and Call-ID of the last request that the daemon sent, `$T` for the To of its last
//! response, and `$G` for that one's tag.

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use app_server::Server;
use sip_control::{
    b2bua::MediaTicket,
    flow::{Flow, Packet, Peer, Transport},
    media::{Access, Anchor, BindingId, MediaCommand, MediaReply},
    message::{Envelope, Message, frame_len},
    time::Time,
};
use ue_agent::{Agent, Command, Link};

use crate::replaced;

const OWN: ([u8; 4], u16) = ([10, 0, 0, 1], 5060);
const INSIDE: ([u8; 4], u16) = ([10, 255, 0, 1], 5060);
/// The last is not trusted.
const SENDERS: [([u8; 4], u16); 4] =
    [([10, 1, 0, 1], 5060), ([10, 2, 0, 1], 5060), ([10, 255, 0, 1], 5062), ([192, 0, 2, 1], 5060)];

enum Daemon {
    Server(Box<Server>),
    Agent(Box<Agent>),
}

/// Calls a method that both have.
macro_rules! either {
    ($daemon:expr, $($call:tt)+) => {
        match &mut $daemon {
            Daemon::Server(inner) => inner.$($call)+,
            Daemon::Agent(inner) => inner.$($call)+,
        }
    };
}

struct Run {
    daemon: Daemon,
    now: Time,
    bindings: BTreeSet<BindingId>,
    created: u64,
    last_request: Option<Envelope>,
    last_response: Option<Envelope>,
}

fn server() -> Daemon {
    let config = app_server::Config {
        domain: "example.org".parse().ok(),
        users: "alice:secret".parse().expect("it is one user"),
        trust: "10.0.0.0/8".parse().into_iter().collect(),
        ..app_server::Config::new(vec![OWN.into()])
    };
    Daemon::Server(Box::new(Server::new(config, [1; 32])))
}

fn agent() -> Daemon {
    let config = ue_agent::Config {
        user: "sip:alice@example.org".parse().expect("it is a URI"),
        password: Some("secret".into()),
        auth_name: None,
        interfaces: vec!["0".into(), "1".into()],
        internal_address: INSIDE.0.into(),
        registers: false,
        reserves: true,
        trust: Vec::new(),
        phone: "sip:10.255.0.1:5062".parse().ok(),
        instance: 1,
        device: None,
    };
    let link = |index: usize| Link {
        name: index.to_string(),
        access: Access { ifindex: index as u32, address: OWN.0.into() },
        sip: OWN.into(),
        proxy: Peer::new(Transport::Udp, SENDERS[index].into()),
    };
    let mut agent = Agent::new(config, [1; 32]);
    agent.set_links(Time::ZERO, vec![link(0), link(1)]);
    Daemon::Agent(Box::new(agent))
}

impl Run {
    fn translate(&mut self, ticket: MediaTicket, command: MediaCommand) {
        let reply = match command {
            MediaCommand::Create { .. } => {
                self.created += 1;
                let id = BindingId(self.created);
                self.bindings.insert(id);
                MediaReply::Created(Anchor {
                    id,
                    addresses: vec![OWN.0.into()],
                    ports: [10_000, 10_002],
                })
            }
            MediaCommand::Update { id, .. } => {
                assert!(self.bindings.contains(&id));
                MediaReply::Updated { backlog: Duration::ZERO }
            }
            MediaCommand::Delete { id } => return assert!(self.bindings.remove(&id)),
        };
        either!(self.daemon, handle_media_reply(self.now, ticket, reply));
    }

    fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        for _ in 0..100_000 {
            while let Some((ticket, command)) = either!(self.daemon, poll_media()) {
                self.translate(ticket, command);
            }
            while let Some(packet) = either!(self.daemon, poll_transmit()) {
                let Ok(message) = Message::parse(packet.bytes) else { continue };
                let is_request = matches!(message, Message::Request(_));
                *if is_request { &mut self.last_request } else { &mut self.last_response } =
                    Envelope::of(&message).ok();
            }
            let Some(next) = either!(self.daemon, poll_timeout()).filter(|next| *next <= end)
            else {
                return self.now = end;
            };
            self.now = self.now.max(next);
            either!(self.daemon, handle_timeout(self.now));
        }
        panic!("time stands still");
    }

    fn receive(&mut self, sender: SocketAddr, text: &[u8]) {
        let mut values = Vec::new();
        if let Some(Envelope { via, from, call_id, .. }) = &self.last_request {
            values.extend([
                ("$V", via.to_string()),
                ("$F", from.to_string()),
                ("$I", call_id.clone()),
            ]);
        }
        if let Some(Envelope { to, .. }) = &self.last_response {
            values
                .extend([("$T", to.to_string()), ("$G", to.tag().unwrap_or_default().to_owned())]);
        }
        let bytes =
            values.iter().fold(text.to_vec(), |text, (name, value)| replaced(&text, name, value));
        let local = if sender.ip() == SocketAddr::from(INSIDE).ip()
            && matches!(self.daemon, Daemon::Agent(_))
        {
            INSIDE
        } else {
            OWN
        };
        either!(
            self.daemon,
            handle_packet(
                self.now,
                Packet { flow: Flow::udp(local.into(), sender), bytes: bytes.into() }
            )
        );
    }

    /// Returns whether a binding was ever made.
    fn play(mut self, parts: &[Vec<u8>]) -> bool {
        for part in parts {
            match (&part[..], &mut self.daemon) {
                ([b'w', ..], _) => self.wait(part.len() as u64),
                ([b'h', name, ..], Daemon::Agent(agent)) => {
                    _ = agent.command(self.now, Command::Handover(char::from(*name).into()))
                }
                ([b'r', verdict, ..], Daemon::Agent(agent)) => {
                    agent.resources_reserved(
                        self.now,
                        if *verdict == b'0' { Ok(()) } else { Err(String::new()) },
                    );
                }
                ([sender, _, text @ ..], _) => {
                    self.receive(SENDERS[usize::from(*sender) % SENDERS.len()].into(), text)
                }
                _ => {}
            }
            self.wait(0);
        }
        match &mut self.daemon {
            Daemon::Server(server) => server.hang_up_all(self.now),
            Daemon::Agent(agent) => agent.stop(self.now),
        }
        self.wait(300);
        assert!(self.bindings.is_empty() && either!(self.daemon, b2bua().call_count()) == 0);
        self.created > 0
    }
}

pub fn run(input: &[u8]) -> bool {
    let parts = crate::parts(input);
    for text in parts.iter().filter_map(|part| part.get(2..)) {
        let _ = frame_len(text);
        if let Ok(message) = Message::parse(text.to_vec().into()) {
            let written = message.to_bytes();
            assert!(Message::parse(written.clone()).is_ok_and(|again| again.to_bytes() == written));
        }
    }
    let play = |daemon| {
        Run {
            daemon,
            now: Time::ZERO,
            bindings: BTreeSet::new(),
            created: 0,
            last_request: None,
            last_response: None,
        }
        .play(&parts)
    };
    play(server()) | play(agent())
}
