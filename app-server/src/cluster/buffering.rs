//! A device's calls may be at several ASs, so its buffering request goes to all, and is answered
//! when all have held.

use std::{net::IpAddr, time::Duration};

use sip_control::{syntax::Identity, time::Time, transaction::ServerId};

use super::{Cluster, link::Report, message::Message};
use crate::{Server, server::BufferingStep};

/// Longer than an AS waits for its own calls.
const PATIENCE: Duration = Duration::from_secs(6);

/// The ASs that have yet to hold. Some may answer before Redis has said how many there are.
#[derive(Default)]
pub struct Awaited {
    listeners: Option<i64>,
    answers: i64,
}

impl Cluster {
    pub fn share_holds(&mut self, now: Time, server: &mut Server) {
        server.handle_incoming(now);
        while let Some(step) = server.poll_buffering_step() {
            match step {
                BufferingStep::Wanted { id, .. } if self.session.is_none() => {
                    server.b2bua_mut().hold_in_place(now, id)
                }
                BufferingStep::Wanted { id, subscriber, address } => {
                    let message = Message::Hold {
                        from: self.membership.name.clone(),
                        id,
                        subscriber,
                        address,
                    };
                    self.awaited.insert(id, Awaited::default());
                    self.hold_deadlines.set(id, Some(now + PATIENCE));
                    self.spawn(|session, reporter| async move {
                        session
                            .tell(None, &message)
                            .await
                            .map(|count| reporter.send(Report::HoldTold(id, count)))
                    });
                }
                BufferingStep::InPlace(own) => {
                    if let Some((asker, id)) = self.owed.remove(&own) {
                        self.spawn(|session, _| async move {
                            session.tell(Some(&asker), &Message::Held(id)).await.map(drop)
                        });
                    }
                }
            }
        }
    }

    pub(super) fn hold_for(
        &mut self,
        now: Time,
        asker: (String, ServerId),
        who: &Identity,
        at: IpAddr,
        server: &mut Server,
    ) {
        if asker.0 != self.membership.name {
            self.owed.insert(server.b2bua_mut().hold_for_peer(now, who, at), asker);
        }
    }

    /// Takes the number of listeners, or else one answer.
    pub(super) fn count_hold(
        &mut self,
        now: Time,
        id: ServerId,
        listeners: Option<i64>,
        server: &mut Server,
    ) {
        let Some(awaited) = self.awaited.get_mut(&id) else { return };
        awaited.listeners = awaited.listeners.or(listeners);
        awaited.answers += i64::from(listeners.is_none());
        if awaited.listeners.is_some_and(|listeners| awaited.answers + 1 >= listeners) {
            self.stop_waiting(now, id, server);
        }
    }

    pub(super) fn stop_waiting(&mut self, now: Time, id: ServerId, server: &mut Server) {
        self.awaited.remove(&id);
        self.hold_deadlines.set(id, None);
        server.b2bua_mut().hold_in_place(now, id);
    }
}
