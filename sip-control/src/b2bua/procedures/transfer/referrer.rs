//! The NOTIFYs that tell the sender of a REFER how its transfer goes (RFC 3515).

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::{
        session::{Action, Context, Leg, OwnContact, Session, Signalling},
        types::Side,
    },
    flow::Flow,
    message::{HeaderName, Method, Request, Response, Status},
    transaction::{ClientId, Inbound, ServerId},
};

/// The Content-Type of a NOTIFY that reports a transfer's progress.
pub const PROGRESS_TYPE: &str = "message/sipfrag";

/// The subscription that a REFER has made.
#[derive(Clone, Serialize, Deserialize)]
pub struct Referrer {
    /// The dialog that the REFER started. With none, it came in the call's.
    own: Option<Box<Leg>>,
    /// The REFER's CSeq.
    id: u32,
    #[serde(rename = "last_told")]
    last_reported: Option<Status>,
}

impl Referrer {
    /// Accepts the REFER `id` for the leg `side`. `None` if its sender wants no NOTIFY.
    pub fn accept(
        session: &mut Session,
        cx: &Context<'_>,
        side: Side,
        id: ServerId,
        refer: &Inbound<Request>,
    ) -> Option<Self> {
        let tag = session.tag();
        let own = refer.envelope.to.tag().is_none().then(|| {
            let mut signalling = Signalling::answering(refer, &tag);
            signalling.follow_sender(refer);
            Box::new(Leg::new(signalling, None, OwnContact::default()))
        });
        let contact = own.as_deref().unwrap_or(session.leg(side)).plain_contact(cx.config);
        let mut accepted = Response::new(Status::ACCEPTED).with(HeaderName::Contact, contact);
        let wish = refer.message.headers.get(HeaderName::ReferSub);
        let is_wanted = !wish.is_some_and(|wish| wish.eq_ignore_ascii_case("false"));
        if !is_wanted {
            accepted.headers.push(HeaderName::ReferSub, "false");
        }
        session.outbox_mut().note_accepted(side, id);
        session.act(Action::Respond(id, accepted, tag));
        is_wanted.then_some(Self { own, id: refer.envelope.cseq.number, last_reported: None })
    }

    /// Whether its NOTIFYs go in the call's own dialog.
    pub fn is_in_call(&self) -> bool {
        self.own.is_none()
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.own.iter_mut().flat_map(|leg| leg.signalling_mut().flows_mut())
    }

    /// Reports the new device's `response`. Only a rising status is reported, so that a device
    /// cannot make us send without end.
    pub fn report(
        &mut self,
        session: &mut Session,
        cx: &mut Context<'_>,
        side: Side,
        response: &Response,
    ) {
        if Some(response.status) <= self.last_reported {
            return;
        }
        self.last_reported = Some(response.status);
        let is_final = response.status.is_final();
        let state = if is_final { "terminated;reason=noresource" } else { "active;expires=60" };
        let headers = response.headers.named(HeaderName::Warning).take(1).cloned().collect();
        let fragment = Response { headers, body: Default::default(), ..response.clone() };
        let leg = self.own.as_deref_mut().unwrap_or(session.leg_mut(side));
        let notify = leg
            .request(Method::notify())
            .with(HeaderName::Contact, leg.plain_contact(cx.config))
            .with(HeaderName::Event, format_args!("refer;id={}", self.id))
            .with(HeaderName::SubscriptionState, state)
            .with_body(PROGRESS_TYPE, fragment.to_bytes());
        let flow = leg.flow().clone();
        session.act(Action::Request(ClientId::random(cx.rng), notify, flow));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, sent},
        testing::{ALICE, request, server_id},
    };

    #[test]
    fn a_repeated_status_is_not_reported_and_a_sender_may_decline_all() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        let mut accept = |extra| {
            let refer = request("REFER", 2, ALICE, extra);
            Referrer::accept(&mut session, &bench.cx(), Side::A, server_id(2), &refer)
        };
        assert!(accept("Refer-Sub: false\r\n").is_none());
        let mut referrer = accept("").unwrap();
        for status in [Status::RINGING, Status::RINGING, Status::TRYING, Status::OK] {
            referrer.report(&mut session, &mut bench.cx(), Side::A, &Response::new(status));
        }
        assert_eq!(sent(&mut session), ["202", "202", "NOTIFY", "NOTIFY"]);
    }
}
