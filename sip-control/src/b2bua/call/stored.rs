//! A call in format 1 of the stores.
//!
//! These names are frozen, and so are those of the types in them, which keep theirs with
//! `serde(rename)`. A field that is renamed reads back as `None` without an error, so add fields,
//! each with a default, and change none.

use std::{borrow::Cow, time::Duration};

use serde::{Deserialize, Serialize, Serializer};

use super::procedures::Procedures;
use crate::{
    b2bua::{
        crossing::CallTrust,
        device::Pull,
        procedures::{
            buffering::BufferingRequests,
            forking::{EarlyDialog, Forking, Ranks},
            hangup::Hangup,
            media_timeout::MediaTimeout,
            retry::Retry,
            session_timer::SessionTimer,
            transfer::Transfer,
        },
        session::{
            Action, AwaitedAcks, BindingRef, Bindings, CallRole, History, MediaPath, NETWORK,
            OldBinding, OpenRequests, Outbox, Path, ReplacedDialogs, Session, SessionParts, State,
            StoredLegV1, Stream, Subscriptions,
        },
        types::{CallKey, Side},
    },
    time::Time,
    transaction::{ClientId, ServerId},
};

/// It borrows from the call while it is written, so that storing a call copies nothing.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredCallV1<'a> {
    key: CallKey,
    caller: Side,
    state: State,
    legs: [StoredLegV1<'a>; 2],
    forks: Cow<'a, [EarlyDialog]>,
    sent: Cow<'a, OpenRequests>,
    unacknowledged: Cow<'a, AwaitedAcks>,
    streams: Cow<'a, [Option<Stream>]>,
    path: Path,
    optimize_at: Option<Time>,
    settle: Option<Duration>,
    hold_requests: Cow<'a, BufferingRequests>,
    /// Written only: a restored call asks its translator at once.
    media_retry_at: Option<Time>,
    session_timer: SessionTimer,
    retired: Cow<'a, ReplacedDialogs>,
    history: Cow<'a, History>,
    stays_anchored: bool,
    was_reanchored: bool,
    retiring: Cow<'a, [OldBinding]>,
    last_accepted: [Option<ServerId>; 2],
    last_acknowledged: Option<ClientId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    transfer: Option<Cow<'a, Transfer>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    was_transferred: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pulling: Option<Pull>,
    #[serde(default, skip_serializing_if = "CallTrust::is_empty")]
    trust: Cow<'a, CallTrust>,
    #[serde(default, skip_serializing_if = "Retry::is_idle")]
    first_request: Cow<'a, Retry>,
    #[serde(default, skip_serializing_if = "Hangup::is_idle")]
    hangup: Cow<'a, Hangup>,
    #[serde(default, skip_serializing_if = "Subscriptions::is_unused")]
    subscriptions: Cow<'a, Subscriptions>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    forking: Option<Cow<'a, Ranks>>,
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    deletions: Cow<'a, [BindingRef]>,
    #[serde(serialize_with = "storable_actions")]
    outbox: Cow<'a, [Action]>,
}

fn storable_actions<S: Serializer>(actions: &[Action], serializer: S) -> Result<S::Ok, S::Error> {
    let is_storable = |action: &&Action| !matches!(action, Action::RefuseAnswer(..));
    actions.iter().filter(is_storable).collect::<Vec<_>>().serialize(serializer)
}

impl<'a> StoredCallV1<'a> {
    pub fn of(session: &'a Session, procedures: &'a Procedures) -> Self {
        let parts = session.parts();
        let SessionParts { bindings, outbox, .. } = parts;
        let media_path = session.media_path().unwrap_or_default();
        Self {
            key: parts.key,
            caller: parts.caller,
            state: parts.state,
            legs: Side::BOTH.map(|side| StoredLegV1::of(session.leg(side), session.access(side))),
            forks: Cow::Borrowed(procedures.forking.other_dialogs()),
            sent: Cow::Borrowed(&parts.requests),
            unacknowledged: Cow::Borrowed(&parts.acks),
            streams: Cow::Borrowed(bindings.lines()),
            path: media_path.path(),
            optimize_at: media_path.optimize_at(),
            settle: media_path.settle(),
            hold_requests: Cow::Borrowed(&procedures.buffering_requests),
            media_retry_at: bindings.retry_at(),
            session_timer: procedures.session_timer,
            retired: Cow::Borrowed(&parts.replaced_dialogs),
            history: Cow::Borrowed(&parts.history),
            stays_anchored: media_path.is_pinned(),
            was_reanchored: bindings.was_reanchored(),
            retiring: Cow::Borrowed(bindings.old()),
            last_accepted: outbox.last_accepted(),
            last_acknowledged: outbox.last_acknowledged(),
            transfer: procedures.transfer.as_deref().map(Cow::Borrowed),
            was_transferred: parts.was_transferred,
            pulling: procedures.pull,
            trust: Cow::Borrowed(&parts.trust),
            first_request: Cow::Borrowed(&procedures.retry),
            hangup: Cow::Borrowed(&procedures.hangup),
            subscriptions: Cow::Borrowed(&parts.subscriptions),
            forking: procedures.forking.ranks().map(Cow::Borrowed),
            deletions: Cow::Borrowed(bindings.deleting()),
            outbox: Cow::Borrowed(outbox.actions()),
        }
    }

    pub fn restore(mut self) -> (Session, Procedures) {
        let role = match self.legs[NETWORK as usize].take_access() {
            Some(access) => CallRole::Device(Box::new(access)),
            None => CallRole::Anchor(MediaPath::restored(
                self.path,
                self.optimize_at,
                self.settle,
                self.stays_anchored,
            )),
        };
        let session = Session::new(SessionParts {
            key: self.key,
            caller: self.caller,
            state: self.state,
            role,
            legs: self.legs.map(StoredLegV1::into_leg),
            requests: self.sent.into_owned(),
            acks: self.unacknowledged.into_owned(),
            outbox: Outbox::restored(
                self.outbox.into_owned(),
                self.last_accepted,
                self.last_acknowledged,
            ),
            replaced_dialogs: self.retired.into_owned(),
            subscriptions: self.subscriptions.into_owned(),
            trust: self.trust.into_owned(),
            bindings: Bindings::restored(
                self.key,
                self.streams.into_owned(),
                self.retiring.into_owned(),
                self.deletions.into_owned(),
                self.was_reanchored,
            ),
            history: self.history.into_owned(),
            was_transferred: self.was_transferred,
        });
        let procedures = Procedures {
            forking: Forking::new(self.forks.into_owned(), self.forking.map(Cow::into_owned)),
            retry: self.first_request.into_owned(),
            session_timer: self.session_timer,
            buffering_requests: self.hold_requests.into_owned(),
            transfer: self.transfer.map(|transfer| Box::new(transfer.into_owned())),
            pull: self.pulling,
            media_timeout: MediaTimeout::default(),
            hangup: self.hangup.into_owned(),
        };
        (session, procedures)
    }
}
