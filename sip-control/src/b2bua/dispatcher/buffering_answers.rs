//! Counts what each buffering request still waits for: calls here, and other ASs.

use std::collections::{BTreeSet, HashMap};

use crate::transaction::ServerId;

/// Who has asked for buffering that is now in place.
#[derive(Debug, PartialEq)]
pub enum Requester {
    /// A device, whose SIP request we must answer.
    Device,
    /// Another AS, which has that request.
    OtherServer,
}

/// The buffering requests that have no answer yet.
#[derive(Default)]
pub struct BufferingAnswers {
    outstanding: HashMap<ServerId, usize>,
    of_other_servers: BTreeSet<ServerId>,
}

impl BufferingAnswers {
    /// The request `id` waits for `count` more calls of [`Self::complete_one`].
    pub fn expect(&mut self, id: ServerId, count: usize) {
        *self.outstanding.entry(id).or_default() += count;
    }

    /// `id` stands for a request that another AS has.
    pub fn note_other_server(&mut self, id: ServerId) {
        self.of_other_servers.insert(id);
    }

    /// Returns who must be told, if the request waits for nothing more.
    pub fn complete_one(&mut self, id: ServerId) -> Option<Requester> {
        let left = self.outstanding.get_mut(&id)?;
        *left -= 1;
        if *left > 0 {
            return None;
        }
        self.outstanding.remove(&id);
        let is_remote = self.of_other_servers.remove(&id);
        Some(if is_remote { Requester::OtherServer } else { Requester::Device })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::server_id;

    #[test]
    fn a_request_is_answered_once_when_the_last_call_is_safe() {
        let id = server_id(1);
        let mut answers = BufferingAnswers::default();
        answers.expect(id, 1);
        answers.expect(id, 1);
        answers.note_other_server(id);
        let told = [(); 3].map(|()| answers.complete_one(id));
        assert_eq!(told, [None, Some(Requester::OtherServer), None]);
    }
}
