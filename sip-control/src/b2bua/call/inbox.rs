//! The inputs that a call has not handled yet.

use std::collections::VecDeque;

use crate::{
    b2bua::{
        session::{APPLICATION, Input},
        types::Side,
    },
    transaction::ServerId,
};

/// The most inputs that wait. Beyond it only final responses and the ends of transactions are
/// taken, of which there are no more than the call has transactions.
const MAX_WAITING: usize = 64;

/// A request for which there is no room.
pub struct Overflow {
    pub side: Side,
    pub id: ServerId,
}

/// Inputs wait here, in their order, while the first of them needs media ports.
#[derive(Default)]
pub struct Inbox {
    waiting: VecDeque<Input>,
    /// An application's requests, which wait for the dialog that will carry them.
    postponed: Vec<Input>,
}

impl Inbox {
    /// Whether nothing waits for media ports.
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn has_postponed(&self) -> bool {
        !self.postponed.is_empty()
    }

    /// With `awaits_new_dialog`, an application's request is postponed.
    pub fn push(&mut self, input: Input, awaits_new_dialog: bool) -> Result<(), Overflow> {
        let is_full = self.waiting.len() >= MAX_WAITING;
        match input {
            Input::Request { side, id, .. }
                if self.waiting.len() + self.postponed.len() >= MAX_WAITING =>
            {
                return Err(Overflow { side, id });
            }
            Input::Request { side: APPLICATION, .. } if awaits_new_dialog => {
                self.postponed.push(input);
            }
            // Their senders repeat these, or can do without them.
            Input::Ack { .. } if is_full => {}
            Input::Response { response, .. } if is_full && !response.message.status.is_final() => {}
            input => self.waiting.push_back(input),
        }
        Ok(())
    }

    pub fn pop(&mut self) -> Option<Input> {
        self.waiting.pop_front()
    }

    /// The input that was just taken must wait on, ahead of all others.
    pub fn put_back(&mut self, input: Input) {
        self.waiting.push_front(input);
    }

    /// The new dialog is there.
    pub fn release_postponed(&mut self) {
        self.waiting.extend(self.postponed.drain(..));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::testing::{ALICE, client_id, request, server_id},
        message::Status,
    };

    fn info(side: Side) -> Input {
        Input::Request { side, id: server_id(1), request: Box::new(request("INFO", 2, ALICE, "")) }
    }

    #[test]
    fn only_an_applications_request_waits_for_the_new_dialog() {
        let mut inbox = Inbox::default();
        for side in Side::BOTH {
            assert!(inbox.push(info(side), true).is_ok());
        }
        assert!(matches!(inbox.pop(), Some(Input::Request { side: Side::B, .. })));
        assert!(inbox.is_empty());
        inbox.release_postponed();
        assert!(matches!(inbox.pop(), Some(Input::Request { side: Side::A, .. })));
    }

    #[test]
    fn a_full_inbox_refuses_requests_but_never_loses_the_end_of_a_transaction() {
        let mut inbox = Inbox::default();
        let taken = (0..100).filter(|_| inbox.push(info(Side::A), false).is_ok()).count();
        assert_eq!(taken, MAX_WAITING);
        assert!(inbox.push(Input::Failed(client_id(2), Status::REQUEST_TIMEOUT), false).is_ok());
        assert!(matches!(std::iter::from_fn(|| inbox.pop()).last(), Some(Input::Failed(..))));
    }
}
