//! What must not leave the AS before the store has the changes behind it.

use sip_control::{b2bua::MediaRequest, flow::Packet, media::MediaCommand};

#[derive(Default)]
pub struct Outputs {
    pub packets: Vec<Packet>,
    /// A stored call that named a freed binding would come back to life.
    pub deletions: Vec<MediaRequest>,
}

/// Keeps each output until a commit that began after it has ended.
#[derive(Default)]
pub struct OutputQueue {
    /// For the commit that is under way.
    committing: Outputs,
    /// For the next.
    waiting: Outputs,
}

impl OutputQueue {
    pub fn push_packet(&mut self, packet: Packet) {
        self.waiting.packets.push(packet);
    }

    /// Keeps a deletion. Any other command is returned to go at once, since the messages behind it
    /// wait anyway.
    pub fn push_media(&mut self, request: MediaRequest) -> Option<MediaRequest> {
        if !matches!(request.command, MediaCommand::Delete { .. }) {
            return Some(request);
        }
        self.waiting.deletions.push(request);
        None
    }

    /// Between two commits: returns what the last one has made safe.
    pub fn advance(&mut self) -> Outputs {
        std::mem::replace(&mut self.committing, std::mem::take(&mut self.waiting))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{PHONE, packet};

    #[test]
    fn a_packet_that_comes_during_a_commit_waits_for_the_next() {
        let [early, late] = ["INVITE sip:a@b", "BYE sip:a@b"].map(|line| packet(PHONE, line, &[]));
        let bytes =
            |outputs: Outputs| Vec::from_iter(outputs.packets.into_iter().map(|it| it.bytes));
        let mut queue = OutputQueue::default();
        queue.push_packet(early.clone());
        assert!(queue.advance().packets.is_empty());
        queue.push_packet(late.clone());
        assert_eq!(bytes(queue.advance()), [early.bytes]);
        assert_eq!(bytes(queue.advance()), [late.bytes]);
    }
}
