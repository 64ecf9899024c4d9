//! Makes the session of a new call.

use rand::rngs::StdRng;

use crate::{
    b2bua::{
        crossing::{CallTrust, TrustBoundary},
        session::{
            AccessState, CallRole, History, Leg, MediaPath, NETWORK, OwnContact, PeerRoute,
            Session, SessionParts, Signalling, Subscriptions, new_call_id,
        },
        types::{CallKey, CallSetup, Config, Role, Side},
    },
    dialog::Dialog,
    flow::Flow,
    message::{Method, Request},
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::Inbound,
};

/// For a peer's `request`, which goes on as `setup` says.
pub fn for_request(
    now: Time,
    key: CallKey,
    request: &Inbound<Request>,
    setup: CallSetup,
    config: &Config,
    boundary: &TrustBoundary,
    rng: &mut StdRng,
) -> Session {
    let Request { method, uri, headers, .. } = &request.message;
    let mut signalling = Signalling::answering(request, &key.tag(0));
    signalling.note_contact(headers);
    if matches!(config.role, Role::Anchor(_)) {
        signalling.follow_sender(request);
    }
    let contact = OwnContact::new(uri.is_secure(), None);
    let mut caller = Leg::new(signalling, setup.caller.clone(), contact.clone());
    caller.subscriber_mut().note_asserted(headers);
    let trust = CallTrust::new(boundary, setup.caller_side, request, &setup.flow.peer);
    let history = History::new(now, *method == Method::Invite);
    let parts = with_callee(key, caller, setup, contact, history, rng);
    Session::new(SessionParts { trust, subscriptions: Subscriptions::for_first(method), ..parts })
}

/// For a device that fetches a call, and calls its own `phone` over `flow`.
pub fn for_pull(
    now: Time,
    key: CallKey,
    setup: CallSetup,
    phone: Uri,
    flow: Flow,
    rng: &mut StdRng,
) -> Session {
    let from = setup.to.clone().with_param("tag", &key.tag(0));
    let user = NameAddr::from(setup.from.uri.clone());
    let dialog = Dialog::outgoing(new_call_id(rng), from, user, phone, Vec::new());
    let inside =
        Leg::new(Signalling::new(dialog, PeerRoute::over(flow)), None, OwnContact::default());
    let history = History::new(now, true);
    let mut session =
        Session::new(with_callee(key, inside, setup, OwnContact::default(), history, rng));
    session.begin();
    session
}

fn with_callee(
    key: CallKey,
    caller: Leg,
    setup: CallSetup,
    contact: OwnContact,
    history: History,
    rng: &mut StdRng,
) -> SessionParts {
    let from = setup.from.with_param("tag", &key.tag(0));
    let dialog = Dialog::outgoing(new_call_id(rng), from, setup.to, setup.target, setup.route);
    let route = PeerRoute::new(setup.flow, setup.keeps_flow, setup.callee_nat);
    let callee = Leg::new(Signalling::new(dialog, route), setup.callee, contact);
    let legs = if setup.caller_side == Side::A { [caller, callee] } else { [callee, caller] };
    let role = match setup.attachment {
        None => CallRole::Anchor(MediaPath::default()),
        Some(attachment) => {
            let next_hop = &legs[NETWORK as usize].flow().peer;
            CallRole::Device(Box::new(AccessState::new(attachment, next_hop, setup.through_proxy)))
        }
    };
    SessionParts::new(key, setup.caller_side, role, legs, history)
}
