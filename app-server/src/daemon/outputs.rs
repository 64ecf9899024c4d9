//! What must not leave the AS before the store has the changes behind it.

use sip_control::{b2bua::MediaRequest, flow::Packet, media::MediaCommand};

use crate::{Server, pool::Pool};

#[derive(Default)]
pub(crate) struct Outputs {
    pub packets: Vec<Packet>,
    /// A stored call that named a freed binding would come back to life.
    pub deletions: Vec<MediaRequest>,
}

#[derive(Default)]
pub(crate) struct OutputQueue {
    /// For the commit that is under way.
    committing: Outputs,
    /// For the next.
    waiting: Outputs,
}

impl OutputQueue {
    /// Takes all that the server wants sent. Other commands go at once, since the messages behind
    /// them wait anyway.
    pub fn gather(&mut self, server: &mut Server, pool: &mut Pool) {
        while let Some(request) = server.b2bua_mut().poll_media_request() {
            match request.command {
                MediaCommand::Delete { .. } => self.waiting.deletions.push(request),
                _ => pool.send(request),
            }
        }
        self.waiting.packets.extend(std::iter::from_fn(|| server.poll_transmit()));
    }

    /// Between two commits: returns what the last one has made safe.
    pub fn advance(&mut self) -> Outputs {
        std::mem::replace(&mut self.committing, std::mem::take(&mut self.waiting))
    }
}
