//! Our IEEE 802.21 requests to other ASs that have had no response yet.

use std::{collections::HashMap, time::Duration};

use sip_control::{
    mih::Message,
    time::{Time, Timers},
};

use super::networks::AgreementId;

/// How long each transmission of a request waits for the response.
const RESPONSE_TIMEOUTS: [Duration; 3] =
    [Duration::from_millis(300), Duration::from_millis(600), Duration::from_millis(900)];
/// As many as the twelve bits of a transaction's number tell apart.
const MAX_OPEN: u16 = 4096;

/// A request, with what its sender needs when it ends.
pub struct Transaction<P> {
    pub partner: AgreementId,
    pub request: Message,
    pub purpose: P,
}

/// What a timer asks for.
pub enum Due<'a, P> {
    Retransmit(&'a Transaction<P>),
    GiveUp(Box<Transaction<P>>),
}

struct Open<P> {
    transaction: Transaction<P>,
    retransmissions: usize,
}

/// Numbers requests, matches responses to them, and times their retransmissions.
pub struct Transactions<P> {
    open: HashMap<u16, Open<P>>,
    last_number: u16,
    timers: Timers<u16>,
}

impl<P> Transactions<P> {
    pub fn new() -> Self {
        Self { open: HashMap::new(), last_number: 0, timers: Timers::default() }
    }

    /// Gives the request a number, and returns it for sending. With no number free, the transaction
    /// comes back as the error.
    pub fn start(
        &mut self,
        now: Time,
        mut transaction: Transaction<P>,
    ) -> Result<&Message, Box<Transaction<P>>> {
        let mut numbers = (1..=MAX_OPEN).map(|step| (self.last_number + step) % MAX_OPEN);
        let Some(number) = numbers.find(|number| !self.open.contains_key(number)) else {
            return Err(Box::new(transaction));
        };
        transaction.request.transaction = number;
        self.last_number = number;
        self.timers.set(number, Some(now + RESPONSE_TIMEOUTS[0]));
        let open = self.open.entry(number).or_insert(Open { transaction, retransmissions: 0 });
        Ok(&open.transaction.request)
    }

    /// Ends the transaction that a response from `partner` belongs to.
    pub fn finish(&mut self, partner: AgreementId, response: &Message) -> Option<Transaction<P>> {
        let number = response.transaction;
        let known = &self.open.get(&number)?.transaction;
        if known.partner != partner || known.request.kind != response.kind {
            return None;
        }
        self.timers.set(number, None);
        self.open.remove(&number).map(|open| open.transaction)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn pop_due(&mut self, now: Time) -> Option<Due<'_, P>> {
        let number = self.timers.pop_due(now)?;
        let mut open = self.open.remove(&number)?;
        open.retransmissions += 1;
        let Some(timeout) = RESPONSE_TIMEOUTS.get(open.retransmissions) else {
            return Some(Due::GiveUp(Box::new(open.transaction)));
        };
        self.timers.set(number, Some(now + *timeout));
        Some(Due::Retransmit(&self.open.entry(number).or_insert(open).transaction))
    }
}

#[cfg(test)]
mod tests {
    use sip_control::mih::Kind;

    use super::*;
    use crate::{roaming::networks::AccessNetworks, testing::at_ms};

    fn partner(name: &str) -> AgreementId {
        AccessNetworks::example().agreement_named(name).unwrap()
    }

    fn start(transactions: &mut Transactions<()>, partner: AgreementId) -> Option<Message> {
        let request = Message::request(Kind::NetworkQuery, "a", "a", Vec::new());
        transactions.start(at_ms(0), Transaction { partner, request, purpose: () }).ok().cloned()
    }

    #[test]
    fn a_request_is_sent_three_times_and_then_given_up() {
        let mut transactions = Transactions::new();
        start(&mut transactions, partner("a"));
        for due in [300, 900] {
            assert!(transactions.pop_due(at_ms(due - 1)).is_none());
            assert!(matches!(transactions.pop_due(at_ms(due)), Some(Due::Retransmit(_))));
        }
        assert!(matches!(transactions.pop_due(at_ms(1800)), Some(Due::GiveUp(_))));
        assert_eq!(transactions.poll_timeout(), None);
    }

    #[test]
    fn only_the_asked_partner_ends_a_transaction_and_only_once() {
        let mut transactions = Transactions::new();
        let response = start(&mut transactions, partner("a")).unwrap().response();
        let of_other_kind = Message { kind: Kind::NetworkCommit, ..response.clone() };
        assert!(transactions.finish(partner("b"), &response).is_none());
        assert!(transactions.finish(partner("a"), &of_other_kind).is_none());
        assert!(transactions.finish(partner("a"), &response).is_some());
        assert!(transactions.finish(partner("a"), &response).is_none());
        assert_eq!(transactions.poll_timeout(), None);
    }

    #[test]
    fn no_number_is_used_twice_at_once() {
        let partner = partner("a");
        let mut transactions = Transactions::new();
        let open: Vec<Message> = std::iter::from_fn(|| start(&mut transactions, partner)).collect();
        assert_eq!(open.len(), usize::from(MAX_OPEN));
        transactions.finish(partner, &open[7].response());
        assert_eq!(start(&mut transactions, partner).unwrap().transaction, open[7].transaction);
    }
}
