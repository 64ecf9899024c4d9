//! Listings, one page at a time.

use axum::{
    Json,
    http::Uri,
    response::{IntoResponse, Response},
};
use daemon_support::http::link_to_next;
use schemars::JsonSchema;
use serde::Serialize;

use super::{
    failure::{Failure, Outcome},
    table::Answer,
};

/// The most entries in one page of a listing.
pub const MAX_LISTED: usize = 10_000;
const DEFAULT_LISTED: usize = 1000;
/// A page ends early when it has so many bytes of peers' texts, each of which may be as long as a
/// SIP message.
const MAX_TEXT_LEN: usize = 4 << 20;

/// A page that is sent as a plain array. Its `Link` header leads to the next one.
pub struct Page<T> {
    pub entries: Vec<T>,
    /// The `after` of the next page.
    pub next: Option<String>,
}

impl<T: Serialize + JsonSchema> Answer for Page<T> {
    type Body = Vec<T>;
    const IS_PAGE: bool = true;

    fn respond(self, uri: &Uri) -> Response {
        (link_to_next(uri, self.next.as_deref()), Json(self.entries)).into_response()
    }
}

pub fn checked_limit(limit: Option<usize>) -> Outcome<usize> {
    Some(limit.unwrap_or(DEFAULT_LISTED))
        .filter(|limit| (1..=MAX_LISTED).contains(limit))
        .ok_or_else(|| Failure::bad_request(format_args!("limit must be from 1 to {MAX_LISTED}")))
}

pub fn bad_cursor() -> Failure {
    Failure::bad_request("after must be the next of the page before")
}

/// Takes a page off `entries`. `text_len` gives the length of what peers wrote in one.
pub fn take_page<T>(
    entries: &mut impl Iterator<Item = T>,
    limit: usize,
    text_len: impl Fn(&T) -> usize,
) -> Vec<T> {
    let mut page = Vec::new();
    let mut length = 0;
    while page.len() < limit
        && length < MAX_TEXT_LEN
        && let Some(entry) = entries.next()
    {
        length += text_len(&entry);
        page.push(entry);
    }
    page
}

/// The `count` entries with the lowest keys, in order. It does not sort the rest, since SIP waits
/// meanwhile.
pub fn lowest<T, K: Ord>(
    entries: impl Iterator<Item = T>,
    count: usize,
    key: impl Fn(&T) -> K,
) -> Vec<T> {
    let mut entries: Vec<T> = entries.collect();
    if entries.len() > count {
        entries.select_nth_unstable_by_key(count, &key);
        entries.truncate(count);
    }
    entries.sort_unstable_by_key(key);
    entries
}
