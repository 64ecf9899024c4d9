//! Requests that reach one AS and belong to another's call. The owner gets them through Redis, and
//! answers itself.

use std::time::Duration;

use sip_control::{b2bua::CallKey, flow::Packet, time::Time};

use super::{Cluster, link::Report, message::Message, session::Forwarded};
use crate::Server;

/// Most requests that wait for their call's owner.
const MAX_STRAYS: usize = 20_000;
const RETRY: Duration = Duration::from_millis(250);
/// A call that rings is not stored at once.
const UNKNOWN_PATIENCE: Duration = Duration::from_secs(1);
/// Longer than it takes to replace a dead AS.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(8);
/// Longer than a transaction outlives its call.
const ENDED_MEMORY: Duration = Duration::from_secs(40);

pub struct Stray {
    key: CallKey,
    packet: Packet,
    since: Time,
}

impl Cluster {
    pub fn handle_packet(&mut self, now: Time, packet: Packet, server: &mut Server) {
        if !server.admit(now, &packet) {
            return;
        }
        match CallKey::named_by(&packet.bytes) {
            Some(key) => self.route_stray(now, Stray { key, packet, since: now }, server),
            None => server.handle_admitted(now, packet),
        }
    }

    pub fn note_ended(&mut self, now: Time, key: CallKey) {
        if now >= self.forget_ended_at {
            self.ended = [Default::default(), std::mem::take(&mut self.ended[0])];
            self.forget_ended_at = now + ENDED_MEMORY;
        }
        self.ended[0].insert(key);
    }

    fn route_stray(&mut self, now: Time, stray: Stray, server: &mut Server) {
        if server.b2bua().has_call(stray.key)
            || self.ended.iter().any(|ended| ended.contains(&stray.key))
        {
            return server.handle_admitted(now, stray.packet);
        }
        if self.session.is_none() {
            // A 481 would end a call that another AS may have. An ACK gets no answer, and may be
            // for a refusal of ours.
            if stray.packet.bytes.starts_with(b"ACK ") {
                server.handle_admitted(now, stray.packet);
            }
        } else if self.tasks.len() + self.strays.len() < MAX_STRAYS {
            self.spawn(|session, reporter| async move {
                let outcome =
                    session.forward(stray.key, &Message::Stray(stray.packet.clone())).await;
                outcome.map(|outcome| reporter.send(Report::Forwarded(stray, outcome)))
            });
        }
    }

    pub(super) fn handle_forwarded(
        &mut self,
        now: Time,
        stray: Stray,
        outcome: Forwarded,
        server: &mut Server,
    ) {
        match outcome {
            Forwarded::ToOwner => {}
            Forwarded::OwnerAway if now - stray.since >= ORPHAN_PATIENCE => {}
            Forwarded::NoOwner
                if now - stray.since >= UNKNOWN_PATIENCE
                    || stray.packet.bytes.starts_with(b"ACK ") =>
            {
                server.handle_admitted(now, stray.packet);
            }
            Forwarded::OwnerAway | Forwarded::NoOwner => {
                self.strays.push_back((now + RETRY, stray))
            }
        }
    }

    pub(super) fn retry_strays(&mut self, now: Time, server: &mut Server) {
        while let Some((_, stray)) = self.strays.pop_front_if(|(at, _)| *at <= now) {
            self.route_stray(now, stray, server);
        }
    }
}
