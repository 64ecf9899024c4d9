//! What a call asks of a translator.

use std::net::SocketAddr;

use crate::{
    handover::call_key::CallKey,
    media::{LegSignalling, MediaCommand},
};

/// Ties a translator's reply to its command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaTicket {
    /// The call that gave the command.
    pub call: CallKey,
    /// The control address of the translator that has the binding, where there is a pool. For
    /// `Create` the program chooses one, and names it in the reply's ticket.
    pub translator: Option<SocketAddr>,
    pub(crate) line: usize,
}

/// A command for a translator, with all that goes with it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MediaRequest {
    /// What to give to [`B2bua::handle_media_reply`](crate::b2bua::B2bua::handle_media_reply) with
    /// the reply.
    pub ticket: MediaTicket,
    /// What the translator is to do.
    pub command: MediaCommand,
    /// With an update: what signalling knows of the peers on leg A and leg B.
    pub signalling: [LegSignalling; 2],
}

impl MediaRequest {
    pub(crate) fn new(ticket: MediaTicket, command: MediaCommand) -> Self {
        Self { ticket, command, signalling: Default::default() }
    }
}
