//! Who is asking, what they may do, and in which format.

use std::sync::Arc;

use axum::{
    Json,
    body::Bytes,
    extract::{FromRequest, FromRequestParts, RawPathParams, Request},
    http::{HeaderMap, HeaderName, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use daemon_support::{auth::ScopedToken, http::Problem};
use serde::{Serialize, de::DeserializeOwned};
use trim_core::time::Time;

use super::xml;
use crate::{
    Engine, Fault,
    daemon::{Core, Shared},
    model::{Grant, Name},
};

pub type Outcome<T> = Result<T, Refusal>;

#[derive(Debug)]
pub struct Refusal(StatusCode, String);

impl Refusal {
    pub fn bad_request(cause: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.to_string())
    }

    fn revoked() -> Self {
        Self::forbidden("the token is revoked")
    }

    fn forbidden(cause: &str) -> Self {
        Self(StatusCode::FORBIDDEN, cause.to_owned())
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let status = match fault {
            Fault::Unknown(_) => StatusCode::NOT_FOUND,
            Fault::TooMany(..) | Fault::OutOfRange(_) => StatusCode::BAD_REQUEST,
            Fault::NotOpen | Fault::UnknownSource => StatusCode::CONFLICT,
        };
        Self(status, fault.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(Problem { error: self.1 })).into_response()
    }
}

fn names_xml(headers: &HeaderMap, name: HeaderName) -> bool {
    let first = headers.get(name).and_then(|value| value.to_str().ok()?.split([',', ';']).next());
    first.is_some_and(|kind| kind.trim().to_ascii_lowercase().ends_with("xml"))
}

pub fn is_xml(request: &HeaderMap) -> bool {
    names_xml(request, header::CONTENT_TYPE)
}

pub fn text(body: &[u8]) -> Outcome<&str> {
    let text = str::from_utf8(body).map_err(|_| Refusal::bad_request("the body must be UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}'))
}

pub struct Caller {
    pub shared: Arc<Shared>,
    /// `None` for the operator.
    grant: Option<Grant>,
    token: Option<ScopedToken>,
    /// As it stands in the path.
    user: String,
    pub wants_xml: bool,
}

impl FromRequestParts<Arc<Shared>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Outcome<Self> {
        let path =
            RawPathParams::from_request_parts(parts, shared).await.map_err(Refusal::bad_request)?;
        let user = path
            .iter()
            .find(|(key, _)| *key == "user")
            .map(|(_, user)| user.to_owned())
            .unwrap_or_default();
        let grant_of =
            |ScopedToken(token): &ScopedToken| shared.lock().tokens.grant_of(token).cloned();
        let grant =
            parts.extensions.get().map(|guest| grant_of(guest).ok_or_else(Refusal::revoked));
        Ok(Self {
            shared: shared.clone(),
            grant: grant.transpose()?,
            token: parts.extensions.get().cloned(),
            user,
            wants_xml: names_xml(&parts.headers, header::ACCEPT),
        })
    }
}

impl Caller {
    pub fn as_operator(&self) -> Outcome<()> {
        self.grant
            .is_none()
            .then_some(())
            .ok_or(Refusal::forbidden("this needs the operator's token"))
    }

    pub fn as_detector(&self) -> Outcome<()> {
        let is_users = self.grant.as_ref().is_some_and(|grant| grant.user.is_some());
        (!is_users)
            .then_some(())
            .ok_or(Refusal::forbidden("a user's token serves only for that user's context"))
    }

    /// `~` is the token's user. A name may follow it, for a token that has none.
    pub fn named_user(&self) -> Outcome<Name> {
        let own = self.grant.as_ref().and_then(|grant| grant.user.clone());
        match self.user.strip_prefix('~') {
            Some(other) => own
                .or(other.parse().ok())
                .ok_or(Refusal::bad_request("this token is no user's; name one")),
            None => self.user.parse().map_err(Refusal::bad_request),
        }
    }

    /// The user in the path, if the caller may see and change that one's context.
    pub fn user(&self) -> Outcome<Name> {
        let user = self.named_user()?;
        match &self.grant {
            Some(Grant { user: None }) => {
                Err(Refusal::forbidden("a detector's token serves only to report"))
            }
            Some(Grant { user: Some(own) }) if *own != user => self.as_detector().map(|()| user),
            _ => Ok(user),
        }
    }

    pub fn read<T>(&self, read: impl FnOnce(&Engine, Time, &Name) -> T) -> Outcome<T> {
        let user = self.user()?;
        Ok(read(&self.shared.lock().engine, self.shared.clock.now(), &user))
    }

    pub fn change<T>(
        &self,
        change: impl FnOnce(&mut Engine, Time, &Name) -> Result<T, Fault>,
    ) -> Outcome<T> {
        let user = self.user()?;
        self.store(|core, now| change(&mut core.engine, now, &user))
    }

    /// Every change passes here, so that none is made once its token is revoked.
    pub fn apply<T>(&self, change: impl FnOnce(&mut Core, Time) -> Result<T, Fault>) -> Outcome<T> {
        self.shared.change(|core, now| match &self.token {
            Some(ScopedToken(token)) if core.tokens.grant_of(token).is_none() => {
                Err(Refusal::revoked())
            }
            _ => Ok(change(core, now)?),
        })
    }

    /// As [`Self::change`], for one that no loss of power may undo.
    pub fn erase(
        &self,
        erase: impl FnOnce(&mut Engine, Time, &Name) -> Result<(), Fault>,
    ) -> Outcome<()> {
        let user = self.user()?;
        self.store(|core, now| {
            core.store.iter_mut().for_each(state_store::Store::sync_next_commit);
            erase(&mut core.engine, now, &user)
        })
    }

    /// It fails if the change holds, but is not in the store.
    pub fn store<T>(&self, change: impl FnOnce(&mut Core, Time) -> Result<T, Fault>) -> Outcome<T> {
        let outcome = self.apply(change)?;
        if self.shared.lock().store.as_ref().is_some_and(|store| store.fault().is_some()) {
            let cause = "the change holds, but cannot be stored yet; the server's log says why";
            return Err(Refusal(StatusCode::INSUFFICIENT_STORAGE, cause.to_owned()));
        }
        Ok(outcome)
    }

    pub fn reply(&self, value: impl Serialize) -> Outcome<Response> {
        Ok(if self.wants_xml {
            xml::respond(xml::write(&value))
        } else {
            Json(value).into_response()
        })
    }
}

/// XML if the request says so, and else JSON.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync + Send> FromRequest<S> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Outcome<Self> {
        let is_xml = is_xml(request.headers());
        let bytes = Bytes::from_request(request, state).await;
        let bytes =
            bytes.map_err(|rejection| Refusal(rejection.status(), rejection.body_text()))?;
        let text = text(&bytes)?;
        if is_xml {
            xml::read(text)
        } else {
            serde_json::from_str(text).map_err(Refusal::bad_request)
        }
        .map(Self)
    }
}
