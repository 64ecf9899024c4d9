//! Who is asking, what they may do, and in which format they are answered.

use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, RawPathParams},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use daemon_support::auth::ScopedToken;
use serde::Serialize;
use trim_core::time::Time;

use super::{
    body,
    refusal::{Outcome, Refusal},
    xml,
};
use crate::{
    engine::{Engine, Fault},
    model::Name,
    service::{Shared, State},
};

/// What a request's token allows.
#[derive(PartialEq)]
pub enum Role {
    /// Everything.
    Operator,
    /// Reporting calls, presence and the conditions of networks.
    Detector,
    /// Reading and changing this user's context.
    User(Name),
}

impl Role {
    /// `None` if the request's token has been revoked.
    pub fn of(request: &Parts, shared: &Shared) -> Option<Self> {
        let Some(ScopedToken(token)) = request.extensions.get() else {
            return Some(Self::Operator);
        };
        let grant = shared.read(|state, _| state.tokens().grant_of(token).cloned())?;
        Some(grant.user.map_or(Self::Detector, Self::User))
    }
}

pub struct Caller {
    shared: Arc<Shared>,
    role: Role,
    /// `None` for the operator.
    token: Option<ScopedToken>,
    /// As it stands in the path.
    user: String,
    wants_xml: bool,
}

impl FromRequestParts<Arc<Shared>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Outcome<Self> {
        let path =
            RawPathParams::from_request_parts(parts, shared).await.map_err(Refusal::bad_request)?;
        let user = path.iter().find(|(key, _)| *key == "user").map_or("", |(_, user)| user);
        Ok(Self {
            shared: shared.clone(),
            role: Role::of(parts, shared).ok_or_else(Refusal::revoked)?,
            token: parts.extensions.get().cloned(),
            user: user.to_owned(),
            wants_xml: body::accepts_xml(&parts.headers),
        })
    }
}

fn beyond_own_context() -> Refusal {
    Refusal::forbidden("a user's token serves only for that user's context")
}

impl Caller {
    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub fn wants_xml(&self) -> bool {
        self.wants_xml
    }

    pub fn require_operator(&self) -> Outcome<()> {
        match self.role {
            Role::Operator => Ok(()),
            _ => Err(Refusal::forbidden("this needs the operator's token")),
        }
    }

    /// The operator may do all that a detector may.
    pub fn require_detector(&self) -> Outcome<()> {
        match self.role {
            Role::Operator | Role::Detector => Ok(()),
            Role::User(_) => Err(beyond_own_context()),
        }
    }

    /// The user in the path, if the caller may see and change that one's context.
    pub fn user(&self) -> Outcome<Name> {
        let user = self.named_user()?;
        match &self.role {
            Role::Detector => Err(Refusal::forbidden("a detector's token serves only to report")),
            Role::User(own) if *own != user => Err(beyond_own_context()),
            Role::Operator | Role::User(_) => Ok(user),
        }
    }

    /// As [`Self::user`], where a detector may report on anyone.
    pub fn reported_user(&self) -> Outcome<Name> {
        self.user().or_else(|_| self.require_detector().and(self.named_user()))
    }

    /// `~` is the token's user. A name may follow it, for a token that has none.
    fn named_user(&self) -> Outcome<Name> {
        match (self.user.strip_prefix('~'), &self.role) {
            (Some(_), Role::User(own)) => Ok(own.clone()),
            (Some(other), _) => {
                other.parse().map_err(|_| Refusal::bad_request("this token is no user's; name one"))
            }
            (None, _) => self.user.parse().map_err(Refusal::bad_request),
        }
    }

    /// Reads the context of the user in the path.
    pub fn read<T>(&self, read: impl FnOnce(&Engine, Time, &Name) -> T) -> Outcome<T> {
        let user = self.user()?;
        Ok(self.shared.read(|state, now| read(state.engine(), now, &user)))
    }

    /// Changes the context of the user in the path.
    pub fn change<T>(
        &self,
        change: impl FnOnce(&mut Engine, Time, &Name) -> Result<T, Fault>,
    ) -> Outcome<T> {
        let user = self.user()?;
        self.store(|state, now| change(state.engine_mut(), now, &user))
    }

    /// As [`Self::change`], for one that no loss of power may undo.
    pub fn erase(
        &self,
        erase: impl FnOnce(&mut Engine, Time, &Name) -> Result<(), Fault>,
    ) -> Outcome<()> {
        let user = self.user()?;
        self.store(|state, now| {
            state.sync_next_commit();
            erase(state.engine_mut(), now, &user)
        })
    }

    /// As [`Self::apply`], and fails if the change holds but is not in the store.
    pub fn store<T>(
        &self,
        change: impl FnOnce(&mut State, Time) -> Result<T, Fault>,
    ) -> Outcome<T> {
        let outcome = self.apply(change)?;
        if self.shared.read(|state, _| state.store_fault().is_some()) {
            let cause = "the change holds, but cannot be stored yet; the server's log says why";
            return Err(Refusal::new(StatusCode::INSUFFICIENT_STORAGE, cause));
        }
        Ok(outcome)
    }

    /// Every change passes here, so that none is made once its token is revoked.
    pub fn apply<T>(
        &self,
        change: impl FnOnce(&mut State, Time) -> Result<T, Fault>,
    ) -> Outcome<T> {
        self.shared.change(|state, now| match &self.token {
            Some(ScopedToken(token)) if state.tokens().grant_of(token).is_none() => {
                Err(Refusal::revoked())
            }
            _ => Ok(change(state, now)?),
        })
    }

    pub fn reply(&self, value: impl Serialize) -> Outcome<Response> {
        if self.wants_xml {
            return Ok(xml::respond(xml::write(&value)));
        }
        Ok(Json(value).into_response())
    }

    /// The reply to a change that has no result: an empty object.
    pub fn reply_done(&self) -> Outcome<Response> {
        self.reply(serde_json::Map::new())
    }
}
