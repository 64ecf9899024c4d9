//! A call's 2xx responses that wait for their ACK.

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::types::Side,
    transaction::{ClientId, ServerId},
};

/// An INVITE of ours that has had its 2xx, and is owed an ACK.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(ClientId, u32)", into = "(ClientId, u32)")]
pub struct AnsweredInvite {
    pub id: ClientId,
    pub seq: u32,
}

impl From<(ClientId, u32)> for AnsweredInvite {
    fn from((id, seq): (ClientId, u32)) -> Self {
        Self { id, seq }
    }
}

impl From<AnsweredInvite> for (ClientId, u32) {
    fn from(invite: AnsweredInvite) -> Self {
        (invite.id, invite.seq)
    }
}

/// A 2xx of ours that waits for its ACK.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct AwaitedAck {
    pub side: Side,
    pub server: ServerId,
    pub seq: u32,
    /// The other leg's INVITE, when the 2xx came from there.
    pub relayed: Option<AnsweredInvite>,
}

/// All ACKs that one call waits for, on both legs.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct AwaitedAcks(Vec<AwaitedAck>);

impl AwaitedAcks {
    pub fn iter(&self) -> impl Iterator<Item = &AwaitedAck> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_due_from(&self, side: Side) -> bool {
        self.0.iter().any(|awaited| awaited.side == side)
    }

    /// The INVITEs whose 2xx we have passed on, and whose ACK must come from the far end.
    pub fn relayed(&self) -> impl Iterator<Item = ClientId> {
        self.0.iter().filter_map(|awaited| Some(awaited.relayed?.id))
    }

    /// The 2xx that an ACK from `side` with this CSeq is for.
    pub fn find(&self, side: Side, seq: u32) -> Option<AwaitedAck> {
        self.0.iter().find(|awaited| awaited.side == side && awaited.seq == seq).copied()
    }

    pub fn add(&mut self, awaited: AwaitedAck) {
        self.0.push(awaited);
    }

    pub fn remove(&mut self, server: ServerId) -> Option<AwaitedAck> {
        let at = self.0.iter().position(|awaited| awaited.server == server)?;
        Some(self.0.remove(at))
    }

    /// Stops waiting for any ACK from `side`.
    pub fn remove_all_from(&mut self, side: Side) -> Vec<AwaitedAck> {
        self.0.extract_if(.., |awaited| awaited.side == side).collect()
    }

    /// Stops waiting for the ACKs from `side` that the far end waits for too.
    pub fn remove_relayed_from(&mut self, side: Side) -> Vec<AwaitedAck> {
        self.0.extract_if(.., |awaited| awaited.side == side && awaited.relayed.is_some()).collect()
    }

    /// Goes on waiting, but no longer on the far end's behalf. Returns those that were, as they
    /// were.
    pub fn detach_from_far_end(&mut self) -> Vec<AwaitedAck> {
        let relayed = self.0.iter().filter(|awaited| awaited.relayed.is_some()).copied().collect();
        self.0.iter_mut().for_each(|awaited| awaited.relayed = None);
        relayed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{client_id, server_id};

    #[test]
    fn once_the_far_end_has_our_own_ack_the_peers_is_still_awaited() {
        let relayed = Some(AnsweredInvite { id: client_id(2), seq: 9 });
        let awaited = AwaitedAck { side: Side::A, server: server_id(1), seq: 5, relayed };
        let mut acks = AwaitedAcks::default();
        acks.add(awaited);
        assert_eq!(acks.detach_from_far_end(), [awaited]);
        assert_eq!(acks.relayed().count(), 0);
        assert!(acks.remove_relayed_from(Side::A).is_empty());
        assert!(acks.find(Side::A, 5).is_some() && acks.find(Side::B, 5).is_none());
    }
}
