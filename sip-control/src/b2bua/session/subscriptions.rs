//! The subscriptions that pass through a dialog (RFC 6665), those that a REFER makes among them
//! (RFC 3515).
//!
//! They keep the dialog alive without a session, and a REFER's is named by a CSeq, which differs
//! between the legs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::types::Side,
    message::{HeaderName, Headers, Method, Request, Response, Status},
    syntax::{Params, number, split_params},
    time::Time,
    transaction::TIMEOUT,
};

/// Most subscriptions of one dialog. A further one displaces the oldest.
const MAX_SUBSCRIPTIONS: usize = 16;
/// Longer than the 600,000 s that IMS devices ask for.
const LONGEST_EXPIRY: Duration = Duration::from_secs(7 * 86_400);
/// How long a transfer may take to ring out, before its notifier has said.
const DEFAULT_EXPIRY: Duration = Duration::from_secs(180);
const REFER: &str = "refer";

/// The value of an Event or Subscription-State header.
struct EventHeader<'a> {
    name: &'a str,
    params: Params,
}

impl<'a> EventHeader<'a> {
    fn of(headers: &'a Headers, header: HeaderName) -> Option<Self> {
        let value = headers.get(header)?;
        let (name, params) = split_params(value);
        Some(Self { name: name.trim(), params: Params::parse(params).ok()? })
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Subscription {
    subscriber: Side,
    package: String,
    /// Its `id` on the subscriber's leg, and on the notifier's.
    id: Option<String>,
    far_id: Option<String>,
    /// The subscriber's CSeq of its latest request.
    seq: u32,
    until: Time,
    is_terminated: bool,
}

impl Subscription {
    fn last_for(&mut self, now: Time, expiry: Duration) {
        // The last NOTIFY comes after the expiry.
        self.until = now + expiry.min(LONGEST_EXPIRY) + TIMEOUT;
    }

    /// A NOTIFY for a dialog's first REFER need not have an `id`.
    fn is_named_by(&self, from: Side, event: &EventHeader<'_>) -> bool {
        let own = if from == self.subscriber { &self.id } else { &self.far_id };
        let id = event.params.get("id");
        self.package.eq_ignore_ascii_case(event.name)
            && (id == own.as_deref() || id.is_none() && self.package == REFER)
    }
}

/// The subscriptions of one call or subscription dialog.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Subscriptions {
    list: Vec<Subscription>,
    /// A SUBSCRIBE has made the dialog, so it never has a session.
    #[serde(rename = "is_whole_dialog")]
    is_subscription_dialog: bool,
}

impl Subscriptions {
    pub fn for_first(method: &Method) -> Self {
        Self { list: Vec::new(), is_subscription_dialog: *method == Method::subscribe() }
    }

    pub fn is_unused(&self) -> bool {
        self.list.is_empty() && !self.is_subscription_dialog
    }

    pub fn is_subscription_dialog(&self) -> bool {
        self.is_subscription_dialog
    }

    /// When the last one ends.
    pub fn until(&self) -> Option<Time> {
        self.list.iter().map(|known| known.until).max()
    }

    /// For a dialog without a session. What was made in a call outlasts it only as long as a
    /// transfer may need.
    pub fn expire(&mut self, now: Time) {
        self.list.retain(|known| known.until > now);
        for known in self.list.iter_mut().filter(|_| !self.is_subscription_dialog) {
            known.until = known.until.min(now + DEFAULT_EXPIRY);
        }
    }

    /// Ends the subscription that has made the dialog, if it is `subscriber`'s. Returns its Event
    /// header.
    pub fn end_of(&mut self, subscriber: Side) -> Option<String> {
        let first = self
            .list
            .first()
            .filter(|first| self.is_subscription_dialog && first.subscriber == subscriber)?;
        let event =
            first.id.iter().fold(first.package.clone(), |package, id| format!("{package};id={id}"));
        self.list.clear();
        Some(event)
    }

    fn add(&mut self, now: Time, subscriber: Side, package: &str, id: Option<String>, seq: u32) {
        self.list.drain(..self.list.len().saturating_sub(MAX_SUBSCRIPTIONS - 1));
        self.list.push(Subscription {
            subscriber,
            package: package.to_owned(),
            far_id: id.clone(),
            id,
            seq,
            until: now + DEFAULT_EXPIRY,
            is_terminated: false,
        });
    }

    /// Takes note of a request that crosses from the leg `from`, where its CSeq was `seq`, and
    /// renumbers its Event.
    pub fn pass_request(&mut self, now: Time, from: Side, seq: u32, request: &mut Request) {
        if request.method == Method::refer() {
            return self.add(now, from, REFER, Some(seq.to_string()), seq);
        }
        let Some(mut event) = EventHeader::of(&request.headers, HeaderName::Event)
            .filter(|_| request.method.is_of_events())
        else {
            return;
        };
        let is_subscribe = request.method == Method::subscribe();
        let subscriber = if is_subscribe { from } else { from.other() };
        let is_meant = |known: &&mut Subscription| {
            known.subscriber == subscriber && known.is_named_by(from, &event)
        };
        let Some(known) = self.list.iter_mut().rfind(is_meant) else {
            if is_subscribe {
                self.add(now, from, event.name, event.params.get("id").map(str::to_owned), seq);
            }
            return;
        };
        if is_subscribe {
            known.seq = seq;
        } else if let Some(state) = EventHeader::of(&request.headers, HeaderName::SubscriptionState)
        {
            known.is_terminated = state.name.eq_ignore_ascii_case("terminated");
            let expiry = if known.is_terminated {
                Some(0)
            } else {
                state.params.get("expires").and_then(number)
            };
            if let Some(seconds) = expiry {
                known.last_for(now, Duration::from_secs(seconds));
            }
        }
        let id = if is_subscribe { &known.far_id } else { &known.id };
        if let Some(id) = id.as_ref().filter(|_| known.id != known.far_id && event.params.has("id"))
        {
            event.params.set("id", id);
            let value = format!("{}{}", event.name, event.params);
            request.headers.set(HeaderName::Event, value);
        }
    }

    /// The REFER that had the CSeq `seq` on the leg `from` leaves with `far_seq`.
    pub fn number_refer(&mut self, from: Side, seq: u32, far_seq: u32) {
        for known in
            self.list.iter_mut().filter(|known| known.subscriber == from && known.seq == seq)
        {
            known.far_id = Some(far_seq.to_string());
        }
    }

    /// Takes the final response to a request that had the CSeq `seq` on the leg `from`.
    pub fn pass_response(
        &mut self,
        now: Time,
        from: Side,
        seq: u32,
        method: &Method,
        response: &Response,
    ) {
        let status = response.status;
        if *method == Method::notify() {
            let is_over = |known: &Subscription| {
                known.is_terminated && status.is_success()
                    || self.is_subscription_dialog && status == Status::DOES_NOT_EXIST
            };
            return self.list.retain(|known| known.subscriber == from || !is_over(known));
        }
        let Some(at) =
            self.list.iter().position(|known| known.subscriber == from && known.seq == seq)
        else {
            return;
        };
        let is_declined = response
            .headers
            .get(HeaderName::ReferSub)
            .is_some_and(|is| is.eq_ignore_ascii_case("false"));
        // A refresh that fails leaves the subscription as it was.
        if *method == Method::refer() && (status.is_failure() || is_declined)
            || status == Status::DOES_NOT_EXIST
        {
            self.list.remove(at);
        } else if let Some(seconds) =
            response.headers.first(HeaderName::Expires).filter(|_| status.is_success())
        {
            self.list[at].last_for(now, Duration::from_secs(seconds));
        }
    }

    /// The request that was to make the dialog has failed.
    pub fn clear(&mut self) {
        self.list.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, BOB, at, request};

    /// Alice's REFER with the CSeq 5 has left with the CSeq 2.
    fn referred() -> Subscriptions {
        let mut subscriptions = Subscriptions::default();
        subscriptions.pass_request(at(0), Side::A, 5, &mut request("REFER", 5, ALICE, "").message);
        subscriptions.number_refer(Side::A, 5, 2);
        subscriptions
    }

    #[test]
    fn a_notify_names_the_refer_by_the_cseq_of_its_own_leg_and_the_last_one_ends_it() {
        let mut subscriptions = referred();
        let headers = "Event: refer;id=2\r\nSubscription-State: terminated\r\n";
        let mut notify = request("NOTIFY", 9, BOB, headers).message;
        subscriptions.pass_request(at(1), Side::B, 9, &mut notify);
        assert_eq!(notify.headers.get(HeaderName::Event), Some("refer;id=5"));
        assert!(subscriptions.until().is_some());
        let accepted = Response::new(Status::OK);
        subscriptions.pass_response(at(1), Side::B, 9, &Method::notify(), &accepted);
        assert!(subscriptions.is_unused());
    }

    #[test]
    fn a_refused_refer_leaves_none() {
        let mut subscriptions = referred();
        let refusal = Response::new(Status::FORBIDDEN);
        subscriptions.pass_response(at(1), Side::A, 5, &Method::refer(), &refusal);
        assert_eq!(subscriptions.until(), None);
    }

    #[test]
    fn a_dialog_keeps_only_so_many() {
        let mut subscriptions = referred();
        for seq in 6..100 {
            subscriptions.pass_request(
                at(0),
                Side::A,
                seq,
                &mut request("REFER", seq, ALICE, "").message,
            );
        }
        assert_eq!(subscriptions.list.len(), MAX_SUBSCRIPTIONS);
    }
}
