//! A call whose handover is refused stays on the access network that carries it.

use super::handover;
use crate::{
    b2bua::{
        session::{AfterRefusal, FailedAttempt, NETWORK, Session, is_from_peer},
        types::Attachment,
    },
    message::Response,
    time::Time,
};

/// Takes the failure of a device's offer, other than a 491. Returns whether the call stays where it
/// is; otherwise the offer is made again, or the call ends.
pub fn handle_refusal(
    session: &mut Session,
    failure: &Response,
    had_preconditions: bool,
    retry_at: Time,
) -> bool {
    let Some(access) = session.access(NETWORK) else { return false };
    let retry = session.leg(NETWORK).retry();
    let attempt = FailedAttempt {
        is_first: retry.failures() == 1,
        is_last: retry.is_exhausted(),
        had_preconditions,
    };
    let verdict = access.after_refusal(failure, attempt);
    match &verdict {
        AfterRefusal::Retry => return false,
        AfterRefusal::ReturnTo(former) => return_to(session, former, failure, retry_at),
        AfterRefusal::Stay => stop_offering(session),
        AfterRefusal::NowhereToStay => {}
    }
    if let Some(access) = session.access_mut(NETWORK) {
        access.note_refusal(failure);
    }
    !matches!(verdict, AfterRefusal::NowhereToStay)
}

/// An offer from the old place follows, since the peer may be buffering, or have noted the new
/// Contact.
fn return_to(session: &mut Session, former: &Attachment, failure: &Response, retry_at: Time) {
    let leg = session.leg_mut(NETWORK);
    // Only then is it certain that the peer has taken none of the new dialogs.
    if is_from_peer(failure) && leg.offers().advertised().is_some() {
        leg.signalling_mut().undo_replacement();
    }
    handover::move_to(session, former);
    session.leg_mut(NETWORK).retry_mut().wait_until(retry_at);
    if let Some(access) = session.access_mut(NETWORK) {
        access.forget_former();
    }
}

/// The offer named the addresses that are in use, so the session goes on without it (RFC 3261
/// section 14.1).
fn stop_offering(session: &mut Session) {
    handover::note_in_place(session);
    let leg = session.leg_mut(NETWORK);
    leg.signalling_mut().undo_replacement();
    leg.retry_mut().forget_failures();
    if let Some(access) = session.access_mut(NETWORK) {
        access.stop_offering();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::{
            session::testing::Bench,
            testing::{BOB, ELSEWHERE, OWN, at, attachment},
        },
        message::Status,
    };

    #[test]
    fn a_call_whose_handover_has_no_answer_goes_back_if_its_old_network_still_works() {
        for old_works in [true, false] {
            let mut session = Bench::device().established();
            let home = attachment(OWN, BOB);
            session.access_mut(NETWORK).unwrap().note_usable(&[home.access][..old_works.into()]);
            handover::move_to(&mut session, &attachment(ELSEWHERE, BOB));
            let silence = Response::new(Status::REQUEST_TIMEOUT);
            assert_eq!(handle_refusal(&mut session, &silence, false, at(1)), old_works);
            assert_eq!(*session.leg(NETWORK).flow() == home.flow, old_works);
            let cause = session.access_mut(NETWORK).unwrap().take_refusal();
            assert_eq!(cause.as_deref(), Some("no answer"));
        }
    }
}
