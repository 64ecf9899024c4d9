//! The REFER that pushes a call to another device, and the NOTIFYs that tell how it goes (RFC 3515,
//! RFC 4538).

use rand::Rng;
use serde::{Deserialize, Serialize};

use super::{
    B2bua, CallKey, Destination, Owner, Side,
    call::{Action, Call, Context},
    leg::Leg,
    transfer::{Transfer, Way},
};
use crate::{
    dialog::{Dialog, DialogId},
    flow::Flow,
    message::{HeaderName, Method, Request, Response, Status},
    syntax::NameAddr,
    time::Time,
    transaction::{ClientId, Inbound, ServerId},
};

pub const PROGRESS_TYPE: &str = "message/sipfrag";

#[derive(Serialize, Deserialize)]
pub(super) struct Referrer {
    /// The dialog that the REFER started. With none, it came in the call's.
    own: Option<Box<Leg>>,
    /// The REFER's CSeq.
    id: u32,
    last_told: Option<Status>,
}

impl Referrer {
    pub fn flow_mut(&mut self) -> Option<&mut Flow> {
        self.own.as_mut().map(|leg| &mut leg.flow)
    }
}

impl B2bua {
    /// The leg that a REFER is in, or that its Target-Dialog names.
    pub fn leg_referred_to(&self, refer: &Inbound<Request>) -> Option<(CallKey, Side)> {
        if refer.envelope.to.tag().is_some() {
            return self.dialog_of(refer);
        }
        // Senders disagree on whose tag is the local one.
        let target = DialogId::targeted_by(&refer.message.headers)?;
        [target.clone(), target.reversed()].into_iter().find_map(|id| {
            let key = CallKey::of_tag(&id.local_tag)?;
            Some((key, self.calls.get(&key)?.side_replaced_by(&id)?))
        })
    }

    /// Answers the REFER `id`, and moves the leg that it refers to. Its sender must be the leg's
    /// owner.
    pub fn push(&mut self, now: Time, id: ServerId, refer: &Inbound<Request>, to: Destination) {
        let Some((key, side)) = self.leg_referred_to(refer) else {
            return self.respond(now, id, Response::new(Status::DOES_NOT_EXIST));
        };
        self.transactions.claim(id, Owner::Call(key));
        self.step(now, key, |call, cx| {
            if let Err(refusal) = call.begin_push(cx, side, id, refer, to) {
                call.respond(side, id, refusal);
            }
        });
    }
}

impl Call {
    fn begin_push(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        id: ServerId,
        refer: &Inbound<Request>,
        to: Destination,
    ) -> Result<(), Response> {
        let Inbound { message: Request { headers, .. }, envelope, .. } = refer;
        let is_in_dialog = envelope.to.tag().is_some();
        if is_in_dialog && !self.leg_mut(side).dialog.accept_sequence(envelope.cseq.number) {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later request came first"));
        }
        self.check_transferable(side)?;
        let old = self.leg(side);
        let tag = self.key.tag(0);
        let own = (!is_in_dialog).then(|| {
            let mut own = Leg::new(Dialog::incoming(refer, &tag), refer.flow.clone(), None);
            own.follow_sender(refer);
            Box::new(own)
        });
        let mut accepted = Response::new(Status::ACCEPTED)
            .with(HeaderName::Contact, own.as_deref().unwrap_or(old).plain_contact(cx));
        let is_unwanted = headers
            .get(HeaderName::ReferSub)
            .is_some_and(|wish| wish.eq_ignore_ascii_case("false"));
        if is_unwanted {
            accepted.headers.push(HeaderName::ReferSub, "false");
        }
        let referrer =
            (!is_unwanted).then_some(Referrer { own, id: envelope.cseq.number, last_told: None });

        let call_id = format!("{:032x}", cx.rng.random::<u128>());
        let user = NameAddr::from(old.dialog.remote.uri.clone());
        let referred_by =
            headers.get(HeaderName::ReferredBy).map_or_else(|| user.to_string(), str::to_owned);
        let far_party = self.leg(side.other()).dialog.remote.clone().with_param("tag", &tag);
        let mut successor = Leg::new(
            Dialog::outgoing(call_id, far_party, user, to.target, to.route),
            to.flow,
            None,
        );
        successor.keeps_flow = to.keeps_flow;
        successor.nat = to.nat;

        self.last_accepted[side as usize] = Some(id);
        self.act(Action::Respond(id, accepted, tag));
        let way = Way::Push { client: ClientId::random(cx.rng), referred_by };
        self.begin_transfer(cx, side, successor, way, referrer);
        if let Some(mut transfer) = self.transfer.take() {
            self.report_progress(cx, &mut transfer, &Response::new(Status::TRYING));
            self.transfer = Some(transfer);
        }
        Ok(())
    }

    /// Only a rising status is told, so that a device cannot make us send without end.
    pub fn report_progress(
        &mut self,
        cx: &mut Context<'_>,
        transfer: &mut Transfer,
        response: &Response,
    ) {
        let Some(Referrer { own, id, last_told }) = &mut transfer.referrer else { return };
        if Some(response.status) <= *last_told || own.is_none() && transfer.is_deserted {
            return;
        }
        *last_told = Some(response.status);
        let leg = own.as_deref_mut().unwrap_or(&mut self.legs[transfer.side as usize]);
        let state = if response.status.is_final() {
            "terminated;reason=noresource"
        } else {
            "active;expires=60"
        };
        let headers = response.headers.named(HeaderName::Warning).take(1).cloned().collect();
        let fragment = Response { headers, body: Default::default(), ..response.clone() };
        let notify = (leg.dialog.request(Method::notify()))
            .with(HeaderName::Contact, leg.plain_contact(cx))
            .with(HeaderName::Event, format_args!("refer;id={id}"))
            .with(HeaderName::SubscriptionState, state)
            .with_body(PROGRESS_TYPE, fragment.to_bytes());
        let flow = leg.flow.clone();
        self.act(Action::Request(ClientId::random(cx.rng), notify, flow));
    }
}
