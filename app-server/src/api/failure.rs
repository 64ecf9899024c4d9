//! How an operation fails.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use daemon_support::http::Problem;
use sip_control::b2bua::OrderError;

/// A status, and its cause in words.
pub struct Failure(pub StatusCode, pub String);

pub type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self(status, cause.to_string())
    }

    pub fn unexpected_reply() -> Self {
        Self::new(StatusCode::BAD_GATEWAY, "the translator's reply does not fit the request")
    }

    pub fn bad_request(cause: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(Problem { error: self.1 })).into_response()
    }
}

impl From<OrderError> for Failure {
    fn from(error: OrderError) -> Self {
        let status = match error {
            OrderError::Unknown => StatusCode::NOT_FOUND,
            OrderError::Ringing | OrderError::NotOptimizable => StatusCode::CONFLICT,
            OrderError::BadAddress(_) => StatusCode::BAD_REQUEST,
        };
        Self::new(status, error)
    }
}
