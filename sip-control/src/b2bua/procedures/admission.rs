//! Keeps calls out of the access networks that cannot carry them.

use std::net::IpAddr;

use crate::{
    admission::Admission,
    b2bua::{
        session::{Context, Leg, Session},
        types::Side,
    },
    flow::Nat,
    message::{Response, Status},
    sdp::Sdp,
};

/// An address as the network around its NAT sees it.
fn outside(address: IpAddr, nat: Option<Nat>) -> IpAddr {
    nat.filter(|nat| nat.private == address).map_or(address, |nat| nat.public)
}

/// The address by which a subscriber's media counts in an access network.
fn access_address(leg: &Leg) -> Option<IpAddr> {
    let description = leg.description().filter(|_| leg.identity().is_some())?;
    Some(outside(description.host()?, description.nat()))
}

/// Tells `admission` what bandwidth the call uses, and where.
pub fn count(session: &Session, admission: &mut Admission) {
    if admission.is_empty() {
        return;
    }
    for side in Side::BOTH {
        let address = access_address(session.leg(side)).filter(|_| !session.has_ended());
        let usage = address.and_then(|address| Some((address, session.agreement(side)?.kbit())));
        admission.note_leg(session.key(), side, usage);
    }
}

/// Judges an offer that changes only addresses. A call may always stay in its network.
pub fn check_move(
    session: &Session,
    cx: &Context<'_>,
    side: Side,
    offer: &Sdp,
) -> Result<(), Response> {
    let leg = session.leg(side);
    let Some(present) = access_address(leg) else { return Ok(()) };
    let Some(named) = offer.media().iter().find_map(|media| media.address) else { return Ok(()) };
    let wanted = outside(named.address, leg.signalling().route().nat);
    if cx.admission.position(present) == cx.admission.position(wanted) {
        return Ok(());
    }
    let Some(agreement) = session.agreement(side) else { return Ok(()) };
    cx.admission.check(wanted, &agreement.demand()).map_err(|refusal| {
        tracing::info!(call_id = session.call_id(), "handover refused: {refusal}");
        Response::refusal(Status::NOT_ACCEPTABLE_HERE, refusal)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        admission::Policy,
        b2bua::{
            session::testing::Bench,
            testing::{BOB, ELSEWHERE, audio},
        },
    };

    #[test]
    fn a_call_may_move_within_a_full_network_but_not_into_one() {
        let full = |prefix: &str| Policy {
            name: prefix.to_owned(),
            prefix: prefix.parse().unwrap(),
            kbit: Some(1),
            codecs: Vec::new(),
        };
        let mut bench = Bench::new();
        bench.admission = Admission::new([full("198.51.100.0/24"), full("203.0.113.0/24")]);
        let session = bench.established();
        assert!(check_move(&session, &bench.cx(), Side::A, &audio(ELSEWHERE, 2)).is_ok());
        assert!(check_move(&session, &bench.cx(), Side::A, &audio(BOB, 2)).is_err());
    }
}
