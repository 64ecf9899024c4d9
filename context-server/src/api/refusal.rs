//! The responses that are not a success.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use daemon_support::http::Problem;

use crate::engine::Fault;

pub type Outcome<T> = Result<T, Refusal>;

#[derive(Debug)]
pub struct Refusal(StatusCode, String);

impl Refusal {
    pub fn bad_request(cause: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.to_string())
    }

    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self(status, cause.to_string())
    }

    pub fn revoked() -> Self {
        Self::forbidden("the token is revoked")
    }

    pub fn forbidden(cause: &str) -> Self {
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
