//! What the agent can be told to do, and what comes of it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::CallKey, dialog::DialogId, media::Protocol, mobility::Notice, syntax::Uri,
    user_agent::SessionId,
};

use super::{
    error::CommandError,
    session::{ProgramSession, Service},
};

/// Something that the agent is asked to do. Its result comes as [`Output::Done`].
#[derive(Clone, Debug)]
pub enum Command {
    /// Moves the calls to this interface, which must be up, while the old link still works.
    Handover(String),
    /// Has all media buffered. With a target interface, it goes on to switch the radio and move the
    /// calls there.
    Announce(Option<String>),
    /// Sets up a session between a program on this device and the given user.
    Call(Uri, Service),
    /// Accepts incoming sessions of this protocol for a program.
    Accept(Service),
    /// Accepts no further sessions of this protocol.
    StopAccepting(Protocol),
    /// Ends a program's session.
    HangUp(SessionId),
    /// Transfers a call to another device of the same user.
    Push {
        /// The call to transfer.
        call: Which,
        /// The other device's name, GRUU or contact.
        to: String,
    },
    /// Takes over a call from another device of the same user. The dialog is named as the other
    /// device knows it. With none, the user's latest call is meant.
    Pull(Option<DialogId>),
    /// Registers now, and stays registered.
    Register,
    /// Unregisters, and stays unregistered until [`Self::Register`].
    StandBy,
    /// Buffers the uplink, because the single radio is about to switch.
    Depart,
    /// Ends [`Self::Depart`]: the calls go on as soon as this link is usable.
    Arrive(Arrival),
    /// Sends a NOTIFY in the subscription to context transfer.
    Tell(Notice),
}

/// Ties an outcome to its command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub(crate) u64);

/// The result of a command that has succeeded.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Outcome {
    /// The calls are on the link that the report names.
    HandedOver(HandoverReport),
    /// The home network buffers the media, so the link may be dropped.
    Announced,
    /// A program's session is established.
    Session(ProgramSession),
    /// The home network has answered a notice with this one.
    Told(Notice),
    /// The command has nothing more to report.
    Done,
}

/// Something that the agent's user must pass on or carry out.
#[derive(Debug)]
pub enum Output {
    /// The command with this ticket has ended.
    Done(Ticket, Result<Outcome, CommandError>),
    /// Media is being buffered. Leave one network for the other, and then call
    /// [`crate::Agent::radio_switched`].
    SwitchRadio {
        /// The interface to take down.
        from: String,
        /// The interface to bring up.
        to: String,
    },
    /// The network knows of the sessions: get resources for them, then call
    /// [`crate::Agent::resources_reserved`].
    Reserve {
        /// The interface that the sessions are moving to.
        interface: String,
        /// The device's address there.
        address: IpAddr,
    },
}

/// One of the device's calls.
#[derive(Clone, Debug)]
pub enum Which {
    /// The call that began last.
    Latest,
    /// The call with this key.
    Call(CallKey),
    /// The call with this dialog, as this device knows it.
    Dialog(DialogId),
}

/// The link on which a single radio comes back after a switch.
#[derive(Clone, Debug)]
pub struct Arrival {
    /// The radio's interface.
    pub interface: String,
    /// The address to wait for. With none, any address of the interface will do.
    pub address: Option<IpAddr>,
    /// The home network expects the calls there, so that they need no offer.
    pub is_prepared: bool,
}

/// Where a handover has taken the calls, and how long that took.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandoverReport {
    /// The interface that is now in use.
    pub interface: String,
    /// The device's address on that interface.
    pub address: IpAddr,
    /// The time from the first REGISTER until the last session had moved.
    pub milliseconds: f64,
}
