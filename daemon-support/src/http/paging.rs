//! How a listing that is a plain JSON array says that it goes on.

use axum::http::{HeaderMap, HeaderValue, Uri, header};

/// The `Link` header (RFC 8288) that leads from the page at `uri` to the one after `last`. With no
/// `last`, none.
pub fn link_to_next(uri: &Uri, last: Option<&str>) -> HeaderMap {
    let link = |last: &str| {
        let mut query: Vec<(String, String)> =
            serde_urlencoded::from_str(uri.query().unwrap_or_default()).ok()?;
        query.retain(|(name, _)| name != "after");
        query.push(("after".to_owned(), last.to_owned()));
        let query = serde_urlencoded::to_string(query).ok()?;
        HeaderValue::try_from(format!("<{}?{query}>; rel=\"next\"", uri.path())).ok()
    };
    last.and_then(link).map(|link| (header::LINK, link)).into_iter().collect()
}
