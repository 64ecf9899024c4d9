//! What the agent can be told to do, and what comes of it.

use std::net::IpAddr;

use serde::Serialize;
use sip_control::{
    dialog::DialogId, media::Protocol, mobility::Notice, syntax::Uri, user_agent::SessionId,
};

use crate::{Arrival, HandoverReport, ProgramSession, Service, Which};

#[derive(Clone, Debug)]
pub enum Command {
    /// A soft handover, to an interface that is up.
    Handover(String),
    /// Holds all media. With a target it goes on to switch the radio and move there.
    Announce(Option<String>),
    Call(Uri, Service),
    Accept(Service),
    StopAccepting(Protocol),
    HangUp(SessionId),
    /// `to` is a device's name, or its GRUU or contact.
    Push {
        call: Which,
        to: String,
    },
    /// The dialog is named as the other device knows it. With none, the user's latest call is
    /// meant.
    Pull(Option<DialogId>),
    Register,
    /// Stays unregistered until [`Self::Register`].
    StandBy,
    /// The single radio is about to switch.
    Depart,
    Arrive(Arrival),
    /// In the subscription to context transfer.
    Tell(Notice),
}

/// Ties an outcome to its command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub(crate) u64);

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Outcome {
    HandedOver(HandoverReport),
    Announced,
    Session(ProgramSession),
    /// By the home network.
    Told(Notice),
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error("the agent has no interface {name:?}; choose from: {known}")]
    UnknownInterface { name: String, known: String },
    #[error("{0} cannot reach the proxy; it needs a carrier, an address and a route")]
    LinkDown(String),
    #[error("no interface can reach the proxy")]
    NoNetwork,
    #[error("the proxy ({proxy}) does not answer over {interface}")]
    NoAnswer { interface: String, proxy: String },
    #[error("a handover is under way; try again when it is done")]
    Busy,
    #[error("the agent moved to {0} instead")]
    Superseded(String),
    #[error("the home network does not buffer ({0}), so the device stays where it is")]
    NotBuffered(String),
    #[error("the radio command failed: {0}")]
    Radio(String),
    #[error("no resources could be reserved on {interface} ({cause})")]
    NoResources { interface: String, cause: String },
    #[error("the call failed: {0}")]
    CallFailed(String),
    #[error("there is no session {0}; see `trim ctl sessions`")]
    UnknownSession(u64),
    #[error("there are too many sessions")]
    TooManySessions,
    #[error("a program cannot listen on port 0 or 9")]
    BadPort,
    #[error("this device has no such call; see `trim ctl calls`")]
    NoCall,
    #[error("the call stays where it is: {0}")]
    Stays(String),
    #[error("the home network did not say what became of the call")]
    NoOutcome,
    #[error("the registration was refused: {0}")]
    NotRegistered(String),
    #[error("the network of {interface} does not take the calls: {cause}")]
    Refused { interface: String, cause: String },
    #[error("the home network prepares no handover: {0}")]
    NotPrepared(String),
}

#[derive(Debug)]
pub enum Output {
    Done(Ticket, Result<Outcome, CommandError>),
    /// Media is held: leave one network for the other, then call [`Agent::radio_switched`].
    SwitchRadio {
        from: String,
        to: String,
    },
    /// The network knows of the sessions: get resources for them, then call
    /// [`Agent::resources_reserved`].
    Reserve {
        interface: String,
        address: IpAddr,
    },
}
