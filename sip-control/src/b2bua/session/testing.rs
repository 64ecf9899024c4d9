//! An established session, for the tests of single procedures.

use std::{collections::VecDeque, time::Duration};

use rand::{SeedableRng, rngs::StdRng};

use super::{
    APPLICATION, AccessState, Action, CallRole, Context, History, Leg, MediaPath, NETWORK,
    OpenRequest, OwnContact, PeerRoute, Session, SessionParts, Signalling,
};
use crate::{
    admission::Admission,
    b2bua::{
        crossing::TrustBoundary,
        testing::{ALICE, BOB, OWN, anchor, attachment, audio, flow_to, request},
        types::{CallEvent, Config, MediaRequest, Policy, Role, Side},
    },
    dialog::Dialog,
    media::MediaReply,
    message::{HeaderName, Headers},
    sdp::Purpose,
    syntax::Identity,
    time::{Time, WallClock},
};

/// What the B2BUA would lend a call.
pub struct Bench {
    pub now: Time,
    pub admission: Admission,
    pub media_commands: VecDeque<MediaRequest>,
    pub events: VecDeque<CallEvent>,
    config: Config,
    boundary: TrustBoundary,
    rng: StdRng,
}

pub fn alice() -> Identity {
    Identity { user: "alice".to_owned(), host: None }
}

impl Bench {
    /// An AS.
    pub fn new() -> Self {
        Self::in_role(Role::Anchor(Policy::default()))
    }

    pub fn device() -> Self {
        Self::in_role(Role::Device)
    }

    fn in_role(role: Role) -> Self {
        Self {
            now: Time::ZERO,
            admission: Admission::default(),
            media_commands: VecDeque::new(),
            events: VecDeque::new(),
            config: Config { role, contact_user: None, max_calls: 1, round_trip: Duration::ZERO },
            boundary: TrustBoundary::default(),
            rng: StdRng::seed_from_u64(1),
        }
    }

    pub fn cx(&mut self) -> Context<'_> {
        Context {
            now: self.now,
            wall_clock: WallClock::default(),
            config: &self.config,
            admission: &self.admission,
            boundary: &self.boundary,
            rng: &mut self.rng,
            credentials: None,
            media_commands: &mut self.media_commands,
            events: Some(&mut self.events),
            must_store: false,
        }
    }

    /// A call from the subscriber Alice on leg A to Bob on leg B, before its INVITE is passed on.
    pub fn unsent(&mut self) -> Session {
        let invite = request("INVITE", 1, ALICE, "");
        let caller = Signalling::answering(&invite, "own");
        let from = invite.envelope.from.clone();
        let target = format!("sip:bob@{BOB}").parse().unwrap();
        let dialog =
            Dialog::outgoing("far".to_owned(), from, invite.envelope.to, target, Vec::new());
        let callee = Signalling::new(dialog, PeerRoute::over(flow_to(BOB)));
        let legs = [
            Leg::new(caller, Some(alice()), OwnContact::default()),
            Leg::new(callee, None, OwnContact::default()),
        ];
        let role = match self.config.role {
            Role::Anchor(_) => CallRole::Anchor(MediaPath::default()),
            Role::Device => {
                let access = AccessState::new(attachment(OWN, BOB), &flow_to(BOB).peer, true);
                CallRole::Device(Box::new(access))
            }
        };
        let key = "1".parse().unwrap();
        Session::new(SessionParts::new(key, Side::A, role, legs, History::new(self.now, true)))
    }

    /// That call with its binding, once it is answered. Both peers run trim.
    pub fn established(&mut self) -> Session {
        let mut session = self.unsent();
        session.bindings_mut().allocate_for(&audio(ALICE, 1), "call", &mut self.media_commands);
        let ticket = self.media_commands.pop_front().unwrap().ticket;
        session.bindings_mut().handle_reply(self.now, ticket, MediaReply::Created(anchor(1)));
        for (side, host) in [(APPLICATION, ALICE), (NETWORK, BOB)] {
            let mut headers = Headers::default();
            headers.push(HeaderName::Contact, format!("<sip:phone@{host}>;trim"));
            session.leg_mut(side).signalling_mut().note_contact(&headers);
            session.note_description(side, &audio(host, 1));
            session.advertise(side.other(), Purpose::Relay);
        }
        session.confirm();
        session
    }
}

/// Empties the outbox. Gives the method or the status of each message in it.
pub fn sent(session: &mut Session) -> Vec<String> {
    let name = |action| match action {
        Action::Request(_, request, _) | Action::Acknowledge(_, request, _) => {
            Some(request.method.to_string())
        }
        Action::Respond(_, response, _) => Some(response.status.code().to_string()),
        Action::Cancel(_) | Action::CancelWith(..) => Some("CANCEL".to_owned()),
        Action::BufferingInPlace(_) => Some("buffering".to_owned()),
        _ => None,
    };
    session.outbox_mut().take().into_iter().filter_map(name).collect()
}

/// Takes the oldest open request, as its final response would.
pub fn close_oldest(session: &mut Session) -> OpenRequest {
    let id = session.requests().iter().next().unwrap().id;
    session.requests_mut().close(id).unwrap()
}
