//! `trim ctl`: a client for the HTTP APIs of the agent and the AS.

mod client;
mod commands;
mod context;
mod context_listings;
mod listings;
mod show;
mod table;

use std::{
    io::{ErrorKind, Write},
    net::SocketAddr,
};

use anyhow::{Context, Result, anyhow, bail};
use app_server::api::{DrainOrder, Endpoint, Legs, Move, NewBinding, Nothing};
use client::{Client, Page};
pub use commands::CtlArguments;
use commands::{Action, AgentAction, BindingAction, History, ServerAction, Session};
use serde::de::DeserializeOwned;
use serde_json::{Value, from_value};
use sip_control::b2bua::CallSummary;
use translator_user::control::Drain;
use ue_agent::{
    HandoverReport, ProgramSession,
    api::{CallRequest, HandoverRequest, PullRequest, PushRequest},
};

use crate::output::printable::{printable, printable_json};

struct Ctl {
    client: Client,
    json: bool,
}

pub fn run(arguments: CtlArguments) -> Result<()> {
    let ctl = Ctl { client: Client::new(arguments.target)?, json: arguments.json };
    match ctl.run(arguments.action) {
        Err(error) if error.downcast_ref().is_some_and(|ReaderGone| true) => Ok(()),
        // An error may quote what the server has sent.
        outcome => outcome.map_err(|error| anyhow!(printable(&format!("{error:#}")))),
    }
}

/// As after `| head`.
#[derive(Debug, thiserror::Error)]
#[error("the output is closed")]
struct ReaderGone;

fn write(text: &str) -> Result<()> {
    std::io::stdout().write_all(text.as_bytes()).map_err(|error| {
        if error.kind() == ErrorKind::BrokenPipe { ReaderGone.into() } else { error.into() }
    })
}

fn silently(_: Value) -> String {
    String::new()
}

impl Ctl {
    fn print<T: DeserializeOwned>(
        &self,
        answer: Value,
        render: impl FnOnce(T) -> String,
    ) -> Result<()> {
        write(&if self.json {
            printable_json(&answer) + "\n"
        } else {
            render(from_value(answer).context("cannot read the answer")?)
        })
    }

    fn run(&self, action: Action) -> Result<()> {
        let client = &self.client;
        match action {
            Action::Status => match client.get(&Page::at(&["status"]))? {
                answer if self.json => self.print(answer, silently),
                answer if answer.get("translators").is_some() => {
                    write(&show::server_status(&from_value(answer)?)?)
                }
                answer => write(&show::agent_status(&from_value(answer)?)?),
            },
            Action::Calls => self
                .print(client.get_all(&Page::at(&["calls"]))?, |calls: Vec<CallSummary>| {
                    calls.iter().map(show::call).collect()
                }),
            Action::Sessions { user } => {
                match client.get_all(&Page::at(&["sessions"]).with("user", user))? {
                    answer if answer.is_object() => self.print(answer, listings::sessions),
                    answer => self.print(answer, |all: Vec<ProgramSession>| {
                        all.iter().map(show::session).collect()
                    }),
                }
            }
            Action::Hangup(Session { session }) => {
                self.print(client.delete(&Page::at(&["sessions", &session]))?, silently)
            }
            Action::Context(command) => self.tell_context(command),
            Action::Agent(action) => self.tell_agent(action),
            Action::Server(action) => self.tell_server(action),
        }
    }

    fn tell_agent(&self, action: AgentAction) -> Result<()> {
        let client = &self.client;
        let handover = Page::at(&["handover"]);
        match action {
            AgentAction::Handover { interface, hard } => self.print(
                client.post(&handover, HandoverRequest { interface: Some(interface), hard })?,
                |HandoverReport { interface, address, milliseconds }| {
                    format!(
                        "on {} as {address} after {milliseconds:.1} ms\n",
                        printable(&interface)
                    )
                },
            ),
            AgentAction::Announce => {
                let answer =
                    client.post(&handover, HandoverRequest { interface: None, hard: true })?;
                self.print(answer, |_: Value| {
                    "media is held; it is safe to drop the link\n".to_owned()
                })
            }
            AgentAction::Push { device, call } => self.print(
                client.post(&Page::at(&["push"]), PushRequest { to: device, call })?,
                silently,
            ),
            AgentAction::Pull { session } => {
                let dialog = session.map(|id| self.dialog_of(&id)).transpose()?;
                self.print(client.post(&Page::at(&["pull"]), PullRequest { dialog })?, silently)
            }
            AgentAction::Register => {
                self.print(client.post(&Page::at(&["registration"]), Nothing {})?, silently)
            }
            AgentAction::Standby => {
                self.print(client.delete(&Page::at(&["registration"]))?, silently)
            }
            AgentAction::Call { uri, service } => {
                let answer = client.post(
                    &Page::at(&["sessions"]),
                    CallRequest { uri, service: service.service() },
                )?;
                self.print(answer, |session| show::session(&session))
            }
            AgentAction::Accept { service, stop: false } => {
                self.print(client.post(&Page::at(&["accept"]), service.service())?, silently)
            }
            AgentAction::Accept { service, stop: true } => self.print(
                client.delete(&Page::at(&["accept", &service.service().protocol.to_string()]))?,
                silently,
            ),
        }
    }

    fn order(
        &self,
        Session { session }: Session,
        order: &str,
        body: impl serde::Serialize,
    ) -> Result<()> {
        self.print(
            self.client.post(&Page::at(&["sessions", &session, order]), body)?,
            listings::session,
        )
    }

    fn history(&self, name: &str, History { session, limit }: History) -> Result<Value> {
        self.client
            .get(&Page::at(&[name]).with("session", session).with("limit", Some(limit.limit)))
    }

    fn tell_server(&self, action: ServerAction) -> Result<()> {
        let client = &self.client;
        match action {
            ServerAction::Session(Session { session }) => {
                self.print(client.get(&Page::at(&["sessions", &session]))?, listings::session)
            }
            ServerAction::Hold { session, legs } => self.order(session, "hold", Legs::from(legs)),
            ServerAction::Release { session, legs } => {
                self.order(session, "release", Legs::from(legs))
            }
            ServerAction::Optimize(session) => self.order(session, "optimize", Nothing {}),
            ServerAction::Anchor(session) => self.order(session, "anchor", Nothing {}),
            ServerAction::Bindings { translator } => self.print(
                client.get_all(&Page::at(&["bindings"]).with("translator", translator))?,
                listings::bindings,
            ),
            ServerAction::Binding { translator, action } => self.tell_binding(translator, action),
            ServerAction::Translators => {
                self.print(client.get(&Page::at(&["translators"]))?, listings::translators)
            }
            ServerAction::Drain { translator, moves, stop } => {
                let mode = match (stop, moves) {
                    (true, _) => Drain::Off,
                    (_, true) => Drain::Move,
                    _ => Drain::Wait,
                };
                let answer = client.post(
                    &Page::at(&["translators", &translator.to_string(), "drain"]),
                    DrainOrder { mode },
                )?;
                self.print(answer, |status| listings::translators(vec![status]))
            }
            ServerAction::Registrations { user, limit } => {
                let page = Page::at(&["registrations"]).with("user", user);
                let listing = client.get_first(&page, limit.limit)?;
                if listing.has_more {
                    eprintln!("there are more than these {}; raise --limit", limit.limit);
                }
                self.print(listing.entries.into(), listings::registrations)
            }
            ServerAction::Handovers(which) => {
                self.print(self.history("handovers", which)?, listings::handovers)
            }
            ServerAction::Records(which) => {
                self.print(self.history("records", which)?, listings::records)
            }
            ServerAction::Events => self.follow_events(),
            ServerAction::Openapi => write(&format!("{:#}\n", app_server::api::description())),
        }
    }

    fn tell_binding(&self, translator: Option<SocketAddr>, action: BindingAction) -> Result<()> {
        let client = &self.client;
        let page = |id: u64, order: &[&str]| {
            Page::at(&[&["bindings", &id.to_string()], order].concat())
                .with("translator", translator)
        };
        let answer = match action {
            BindingAction::Show { id } => client.get(&page(id, &[])),
            BindingAction::Create { protocol, a, b, label } => {
                let new = NewBinding {
                    protocol: protocol.into(),
                    a: Endpoint(a),
                    b: Endpoint(b),
                    label,
                    translator,
                };
                client.post(&Page::at(&["bindings"]), new)
            }
            BindingAction::Move { id, leg, to } => {
                client.post(&page(id, &["move"]), Move { leg: leg.into(), to: Endpoint(to) })
            }
            BindingAction::Hold { id, legs } => client.post(&page(id, &["hold"]), Legs::from(legs)),
            BindingAction::Release { id, legs } => {
                client.post(&page(id, &["release"]), Legs::from(legs))
            }
            BindingAction::Delete { id } => {
                return self.print(client.delete(&page(id, &[]))?, silently);
            }
        };
        self.print(answer?, listings::binding)
    }

    fn follow_events(&self) -> Result<()> {
        let page = Page::at(&["events"]);
        let mut events = self.client.follow(&page)?;
        eprintln!("following events");
        while let Some(line) = events.next_line()? {
            self.print(
                serde_json::from_slice(&line).context("cannot read an event")?,
                listings::event,
            )?;
        }
        bail!("the AS has closed the connection")
    }
}

impl From<commands::Legs> for Legs {
    fn from(legs: commands::Legs) -> Self {
        Self { leg: legs.leg.map(Into::into) }
    }
}
