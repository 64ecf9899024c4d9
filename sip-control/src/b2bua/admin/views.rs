//! A session as the program around the B2BUA sees it.

use crate::{
    b2bua::{
        procedures::reporting,
        session::{NETWORK, Parties, Path, Session},
        types::{CallSummary, Party, Side, StreamSummary},
    },
    time::WallClock,
};

/// `None` for a call that has ended, and for a subscription.
pub fn summary(session: &Session, wall_clock: WallClock) -> Option<CallSummary> {
    if session.has_ended() || session.subscriptions().is_subscription_dialog() {
        return None;
    }
    let Parties { caller, callee } = session.parties();
    let history = session.history();
    let is_settled = session.is_settled();
    Some(CallSummary {
        id: session.key(),
        call_ids: reporting::call_ids(session),
        caller,
        callee,
        established: session.is_confirmed(),
        optimized: match session.access(NETWORK) {
            Some(access) => access.is_direct(),
            None => session.path() == Path::Direct && is_settled,
        },
        held: session.is_buffering(),
        streams: (0..session.bindings().line_count())
            .filter_map(|line| stream_summary(session, line))
            .collect(),
        started: wall_clock.timestamp(history.started()),
        settled: is_settled && session.bindings().stall_ends().is_none(),
        handover_count: history.handover_count(),
        handovers: history.handovers(wall_clock),
    })
}

fn stream_summary(session: &Session, line: usize) -> Option<StreamSummary> {
    let stream = session.bindings().stream(line)?;
    Some(StreamSummary {
        protocol: stream.protocol(),
        anchor: stream.anchor().clone(),
        translator: stream.translator(),
        remotes: session.legs().each_ref().map(|leg| leg.redirection(line).or(leg.address(line))),
    })
}

/// The end on `side`. `None` unless the call is established.
pub fn party(session: &Session, side: Side) -> Option<Party<'_>> {
    if !session.is_confirmed() {
        return None;
    }
    let leg = session.leg(side);
    let streams = session.bindings().streams();
    Some(Party {
        owner: leg.subscriber().as_owner(),
        dialog: leg.dialog().id(),
        contact: &leg.dialog().remote_target,
        nat: leg.signalling().route().nat,
        address: leg.media_host(),
        user: &leg.dialog().remote.uri,
        peer: &session.leg(side.other()).dialog().remote.uri,
        agreement: session.agreement(side)?,
        bindings: streams.map(|stream| (stream.translator(), stream.id())).collect(),
        call: session.key(),
        started: session.history().started(),
        device: leg.offers().moves().to_other_device,
    })
}
