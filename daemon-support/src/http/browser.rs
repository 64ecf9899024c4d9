//! Tells requests that a web page has caused. A browser on this host reaches loopback, and needs no
//! token for that.

use std::net::IpAddr;

use axum::http::{HeaderMap, header, uri::Authority};

/// Any other name may be one that a page's owner has pointed at loopback.
fn is_plain_host(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        authority.host() == "localhost"
            || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

pub(super) fn is_from_web_page(headers: &HeaderMap) -> bool {
    let text =
        |name| String::from_utf8_lossy(headers.get(name).map_or(&[], |value| value.as_bytes()));
    let is_embedded = match headers.get("sec-fetch-site") {
        // The user has typed the address.
        Some(site) => site != "none",
        // Browsers leave that header out for some addresses, such as 0.0.0.0. All of them call
        // themselves Gecko.
        None => {
            text(header::USER_AGENT).contains("Gecko") || text(header::ACCEPT).starts_with("image/")
        }
    };
    is_embedded
        || headers.contains_key(header::ORIGIN)
        || headers.contains_key(header::REFERER)
        || headers.get(header::HOST).is_some_and(|host| !is_plain_host(host.as_bytes()))
}
