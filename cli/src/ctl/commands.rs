//! The commands of `trim ctl`.

use std::{net::SocketAddr, path::PathBuf};

use clap::{Args, Subcommand, ValueEnum};
use daemon_support::http::Authority;
use sip_control::{
    b2bua::{CallKey, Side},
    media::Protocol,
    syntax::Uri,
};
use ue_agent::{Service, api};

#[derive(Args)]
pub struct CtlArguments {
    #[command(flatten)]
    pub target: Target,
    /// Print the API's answer as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Args)]
pub struct Target {
    /// The API of an agent, an AS or a context server
    #[arg(
        long,
        global = true,
        value_name = "HOST:PORT",
        env = "TRIM_API",
        value_parser = authority
    )]
    #[arg(default_value_t = api::DEFAULT_ADDRESS.to_string())]
    pub api: String,
    /// A file with the API's token; or set TRIM_TOKEN
    #[arg(long, global = true, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// Speak TLS
    #[arg(long, global = true)]
    pub tls: bool,
    /// Speak TLS, and trust these authorities in place of the system's
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Action {
    /// Show the state and the counters
    Status,
    /// List the calls and their media paths
    Calls,
    /// List an AS's sessions, or those of an agent's programs
    Sessions {
        /// AS: only those of this user name
        #[arg(long)]
        user: Option<String>,
    },
    /// End a session
    Hangup(Session),
    /// Ask or tell the context server, by itself or through an agent
    Context(super::context::ContextCommand),
    #[command(flatten)]
    Agent(AgentAction),
    #[command(flatten)]
    Server(ServerAction),
}

#[derive(Subcommand)]
pub enum AgentAction {
    /// Agent: move all sessions to another interface
    Handover {
        interface: String,
        /// For a single radio: buffer the media, switch, and release it on the new interface
        #[arg(long)]
        hard: bool,
    },
    /// Agent: buffer all media, and return when it is safe to drop the link. The next link to
    /// appear is used
    Announce,
    /// Agent: move a call to another of the user's devices
    Push {
        /// Its name, GRUU or contact
        device: String,
        /// As `calls` shows it [default: the latest]
        #[arg(long, value_name = "ID")]
        call: Option<CallKey>,
    },
    /// Agent: fetch a call from another of the user's devices
    Pull {
        /// As `context pullable` shows it [default: the latest]
        session: Option<String>,
    },
    /// Agent: register now
    Register,
    /// Agent: unregister until told to register
    Standby,
    /// Agent: start a session for a program without SIP, and print where it must send
    Call {
        uri: Uri,
        #[command(flatten)]
        service: ServiceArguments,
    },
    /// Agent: from now on, accept sessions for a program without SIP
    Accept {
        #[command(flatten)]
        service: ServiceArguments,
        /// Accept no more
        #[arg(long, conflicts_with = "listen")]
        stop: bool,
    },
}

#[derive(Subcommand)]
pub enum ServerAction {
    /// AS: show a session with its bindings, counters and handovers
    Session(Session),
    /// AS: buffer a session's media
    Hold {
        #[command(flatten)]
        session: Session,
        #[command(flatten)]
        legs: Legs,
    },
    /// AS: send on a session's buffered media
    Release {
        #[command(flatten)]
        session: Session,
        #[command(flatten)]
        legs: Legs,
    },
    /// AS: take the translator out of a session's path
    Optimize(Session),
    /// AS: take the translator into a session's path, and keep it there
    Anchor(Session),
    /// AS: list the bindings and their counters
    Bindings {
        /// Only those of this translator
        #[arg(long, value_name = "IP:PORT")]
        translator: Option<SocketAddr>,
    },
    /// AS: show, create, move, hold, release or delete a binding
    Binding {
        /// The binding's translator, where there is a choice
        #[arg(long, global = true, value_name = "IP:PORT")]
        translator: Option<SocketAddr>,
        #[command(subcommand)]
        action: BindingAction,
    },
    /// AS: list the translators and their load
    Translators,
    /// AS: give a translator no new calls
    Drain {
        #[arg(value_name = "IP:PORT")]
        translator: SocketAddr,
        /// Also move its running calls to the other translators
        #[arg(long = "move", conflicts_with = "stop")]
        moves: bool,
        /// Take it back into service
        #[arg(long)]
        stop: bool,
    },
    /// AS: list the registered contacts
    Registrations {
        /// Only those of this user name
        #[arg(long)]
        user: Option<String>,
        #[command(flatten)]
        limit: Limit,
    },
    /// AS: list the latest handovers
    Handovers(History),
    /// AS: list the latest finished calls, with their handovers and losses
    Records(History),
    /// AS: follow events as they happen
    Events,
    /// Print the OpenAPI description of the AS's API
    Openapi,
}

#[derive(Subcommand)]
pub enum BindingAction {
    /// Show a binding and its counters
    Show { id: u64 },
    /// Create a static binding between two endpoints, and print where each must send
    Create {
        #[arg(value_enum)]
        protocol: ProtocolName,
        /// Port 0 is learnt from the first packet
        #[arg(value_name = "A-IP:PORT")]
        a: SocketAddr,
        #[arg(value_name = "B-IP:PORT")]
        b: SocketAddr,
        /// A note for the listing
        #[arg(long, default_value = "")]
        label: String,
    },
    /// Send a leg's media to another address
    Move {
        id: u64,
        #[arg(value_enum)]
        leg: Leg,
        #[arg(value_name = "IP:PORT")]
        to: SocketAddr,
    },
    /// Buffer a binding's media
    Hold {
        id: u64,
        #[command(flatten)]
        legs: Legs,
    },
    /// Send on a binding's buffered media
    Release {
        id: u64,
        #[command(flatten)]
        legs: Legs,
    },
    /// Delete a static binding
    Delete { id: u64 },
}

#[derive(Args)]
pub struct Session {
    /// Its id; at an AS also a Call-ID
    pub session: String,
}

#[derive(Args)]
pub struct Legs {
    /// Only what is bound for this leg; a is the caller's
    #[arg(long, value_enum)]
    pub leg: Option<Leg>,
}

#[derive(Args)]
pub struct Limit {
    /// The most to list. An AS keeps 10000 handovers and records
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub limit: usize,
}

#[derive(Args)]
pub struct History {
    /// Only those of this session, by its id or Call-ID
    pub session: Option<String>,
    #[command(flatten)]
    pub limit: Limit,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Leg {
    A,
    B,
}

impl From<Leg> for Side {
    fn from(leg: Leg) -> Self {
        if matches!(leg, Leg::A) { Self::A } else { Self::B }
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ProtocolName {
    Udp,
    Tcp,
}

impl From<ProtocolName> for Protocol {
    fn from(name: ProtocolName) -> Self {
        if matches!(name, ProtocolName::Udp) { Self::Udp } else { Self::Tcp }
    }
}

#[derive(Args)]
pub struct ServiceArguments {
    #[arg(value_enum)]
    protocol: ProtocolName,
    /// The port that the program listens on; leave it out for a client
    #[arg(long, value_name = "PORT")]
    listen: Option<u16>,
}

impl ServiceArguments {
    pub fn service(&self) -> Service {
        Service { protocol: self.protocol.into(), listen: self.listen }
    }
}

fn authority(text: &str) -> Result<String, &'static str> {
    let parsed =
        text.parse::<Authority>().ok().filter(|host| host.port().is_some() && !text.contains('@'));
    parsed.map(|_| text.to_owned()).ok_or("write a host and a port, such as 127.0.0.1:8460")
}
