//! A peer's INVITE that waits until its sender has resources for the media (RFC 3312).

use serde::{Deserialize, Serialize};

use crate::{
    message::{HeaderName, Headers, Method, Request},
    time::Time,
    transaction::ServerId,
};

/// An INVITE that has had our reliable 183, and is owed its final response.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WaitingInvite {
    pub server: ServerId,
    pub seq: u32,
    /// For the 200.
    pub headers: Headers,
    pub deadline: Time,
}

/// The answering side of a handover with preconditions, on one leg.
#[derive(Clone, Debug, Default)]
pub struct Preconditions {
    invite: Option<Box<WaitingInvite>>,
    /// The RAck that acknowledges our last 183. Its PRACK may come after the INVITE has ended.
    expected_rack: Option<String>,
}

impl Preconditions {
    pub fn restored(invite: Option<WaitingInvite>, expected_rack: Option<String>) -> Self {
        Self { invite: invite.map(Box::new), expected_rack }
    }

    pub fn invite(&self) -> Option<&WaitingInvite> {
        self.invite.as_deref()
    }

    pub fn expected_rack(&self) -> Option<&str> {
        self.expected_rack.as_deref()
    }

    /// `invite` has been sent a 183 with this RSeq.
    pub fn wait(&mut self, invite: WaitingInvite, rseq: u32) {
        self.expected_rack = Some(format!("{rseq} {} INVITE", invite.seq));
        self.invite = Some(Box::new(invite));
    }

    pub fn take_invite(&mut self) -> Option<WaitingInvite> {
        self.invite.take().map(|invite| *invite)
    }

    /// Whether `request` is the PRACK for our own 183, and so is not for the far end.
    pub fn is_acknowledged_by(&self, request: &Request) -> bool {
        let Some(expected) = &self.expected_rack else { return false };
        let rack = request.headers.get(HeaderName::RAck);
        request.method == Method::Prack
            && rack.is_some_and(|rack| rack.split_whitespace().eq(expected.split(' ')))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, at, request, server_id};

    #[test]
    fn only_the_prack_for_our_response_is_ours_even_after_the_invite_has_ended() {
        let mut preconditions = Preconditions::default();
        let headers = Headers::default();
        let invite = WaitingInvite { server: server_id(1), seq: 4, headers, deadline: at(30) };
        preconditions.wait(invite, 77);
        assert!(preconditions.take_invite().is_some());
        for (method, rack, is_ours) in [
            ("PRACK", "77  4 INVITE", true),
            ("PRACK", "78 4 INVITE", false),
            ("UPDATE", "77 4 INVITE", false),
        ] {
            let request = request(method, 5, ALICE, &format!("RAck: {rack}\r\n")).message;
            assert_eq!(preconditions.is_acknowledged_by(&request), is_ours, "{method} {rack}");
        }
    }
}
