//! Whether a leg can move to another device, and with what media.

use crate::{
    b2bua::{
        crossing::TrimPath,
        session::{Body, Session},
        types::Side,
    },
    message::{Request, Response, Status},
    sdp::{Agreement, Incompatibility},
};

/// Applies `adapt` to the media that the two ends have negotiated, seen from `side`.
pub fn with_agreement<T>(
    session: &Session,
    side: Side,
    adapt: impl FnOnce(Agreement<'_>) -> Result<T, Incompatibility>,
) -> Result<T, Response> {
    let outcome = if session.bindings().carries_zrtp() {
        Err(Incompatibility::Encrypted)
    } else {
        session.agreement(side).ok_or(Incompatibility::Nothing).and_then(adapt)
    };
    outcome.map_err(|cause| Response::refusal(Status::NOT_ACCEPTABLE_HERE, cause))
}

/// Whether an INVITE with Replaces is another device's. Encrypted media needs new keys, so that
/// goes end to end.
pub fn is_pull(session: &Session, side: Side, invite: &Request, body: &Body) -> bool {
    let Ok(body) = body else { return false };
    let leg = session.leg(side);
    let is_handover = body.as_ref().zip(leg.description()).is_some_and(|(body, own)| {
        let is_same_device =
            leg.buffering().is_in_outage() || body.sdp.has_origin_of(own.own_sdp());
        is_same_device && own.differs_only_in_addresses(&body.sdp) || !body.sdp.has_its_resources()
    });
    !session.is_on_device()
        && !is_handover
        && !session.bindings().carries_zrtp()
        && TrimPath::of(&invite.headers).is_none()
        && session.agreement(side).is_some_and(|agreement| !agreement.is_encrypted())
}

/// The refusal of a transfer of the leg `side` that cannot begin now.
pub fn check(session: &Session, side: Side, is_transferring: bool) -> Result<(), Response> {
    if !session.is_confirmed() {
        return Err(Response::refusal(Status::DOES_NOT_EXIST, "the call is not established"));
    }
    if is_transferring || session.is_negotiating() || session.leg(side).is_being_replaced() {
        let cause = "the call is being changed or moved";
        return Err(Response::refusal(Status::REQUEST_PENDING, cause));
    }
    with_agreement(session, side, |agreed| agreed.offer().map(drop))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::session::testing::Bench;

    #[test]
    fn a_call_moves_only_when_established_one_transfer_at_a_time_and_not_under_zrtp() {
        let refusal = |session: &Session, is_transferring| {
            check(session, Side::A, is_transferring).err().map(|refusal| refusal.status)
        };
        assert_eq!(refusal(&Bench::new().unsent(), false), Some(Status::DOES_NOT_EXIST));
        let mut session = Bench::new().established();
        assert_eq!(refusal(&session, false), None);
        assert_eq!(refusal(&session, true), Some(Status::REQUEST_PENDING));
        session.bindings_mut().stream_mut(0).unwrap().note_zrtp();
        assert_eq!(refusal(&session, false), Some(Status::NOT_ACCEPTABLE_HERE));
    }
}
