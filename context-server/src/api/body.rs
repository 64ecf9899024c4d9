//! Reads a request's body, in JSON or XML.

use axum::{
    body::Bytes,
    extract::{FromRequest, Request},
    http::{HeaderMap, HeaderName, header},
};
use serde::de::DeserializeOwned;

use super::{
    refusal::{Outcome, Refusal},
    xml,
};

fn names_xml(headers: &HeaderMap, name: HeaderName) -> bool {
    let first = headers.get(name).and_then(|value| value.to_str().ok()?.split([',', ';']).next());
    first.is_some_and(|kind| kind.trim().to_ascii_lowercase().ends_with("xml"))
}

pub fn is_xml(request: &HeaderMap) -> bool {
    names_xml(request, header::CONTENT_TYPE)
}

pub fn accepts_xml(request: &HeaderMap) -> bool {
    names_xml(request, header::ACCEPT)
}

pub fn text(body: &[u8]) -> Outcome<&str> {
    let text = str::from_utf8(body).map_err(|_| Refusal::bad_request("the body must be UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}'))
}

/// XML if the request says so, and else JSON.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync + Send> FromRequest<S> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Outcome<Self> {
        let is_xml = is_xml(request.headers());
        let bytes = Bytes::from_request(request, state).await;
        let bytes =
            bytes.map_err(|rejection| Refusal::new(rejection.status(), rejection.body_text()))?;
        let text = text(&bytes)?;
        if is_xml {
            return xml::read(text).map(Self);
        }
        serde_json::from_str(text).map(Self).map_err(Refusal::bad_request)
    }
}
