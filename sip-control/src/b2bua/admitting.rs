//! Keeps calls out of the access networks that cannot carry them.

use std::net::IpAddr;

use super::{
    B2bua, Side,
    call::{Call, Context, State},
    leg::Leg,
};
use crate::{
    admission::Admission,
    flow::Nat,
    message::{Response, Status},
    sdp::Sdp,
};

impl B2bua {
    /// Replace it only while there are no calls. [`Admission::set_policies`] works at any time.
    pub fn admission_mut(&mut self) -> &mut Admission {
        &mut self.admission
    }

    pub fn admission(&self) -> &Admission {
        &self.admission
    }
}

/// As the network around it sees it.
fn outside(address: IpAddr, nat: Option<Nat>) -> IpAddr {
    nat.filter(|nat| nat.private == address).map_or(address, |nat| nat.public)
}

impl Leg {
    fn access_address(&self) -> Option<IpAddr> {
        Some(outside(
            self.media_host().filter(|_| self.subscriber.is_some())?,
            self.description.as_ref()?.nat,
        ))
    }
}

impl Call {
    pub fn count_in(&self, admission: &mut Admission) {
        if admission.is_empty() {
            return;
        }
        for side in Side::BOTH {
            let address = self.leg(side).access_address().filter(|_| self.state != State::Ended);
            admission.note_leg(
                self.key,
                side,
                address.and_then(|address| Some((address, self.agreement(side)?.kbit()))),
            );
        }
    }

    /// Judges an offer that changes only addresses. A call may always stay in its network.
    pub fn check_admission(
        &self,
        cx: &Context<'_>,
        side: Side,
        offer: &Sdp,
    ) -> Result<(), Response> {
        let leg = self.leg(side);
        let wanted = offer
            .media()
            .iter()
            .find_map(|media| media.address)
            .map(|media| outside(media.address, leg.nat));
        let Some(((now, wanted), agreement)) =
            leg.access_address().zip(wanted).zip(self.agreement(side))
        else {
            return Ok(());
        };
        if cx.admission.position(now) == cx.admission.position(wanted) {
            return Ok(());
        }
        cx.admission.check(wanted, &agreement.demand()).map_err(|refusal| {
            tracing::info!(call_id = self.call_id(), "handover refused: {refusal}");
            Response::refusal(Status::NOT_ACCEPTABLE_HERE, refusal)
        })
    }
}
