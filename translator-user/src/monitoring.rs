//! `/metrics` and `/healthz` of a translator that runs by itself.

pub use daemon_support::monitoring::{Reading, router, serve_pages};

use crate::{
    Handle,
    control::{Reply, Request},
};

/// Serves the two pages for a translator that runs by itself, until it is dropped.
pub async fn serve(listener: tokio::net::TcpListener, translator: Handle) {
    let pages = router(move || {
        let reply = translator.call(Request::Stats {});
        async {
            let stats = if let Ok(Reply::Stats(stats)) = reply.await { Some(stats) } else { None };
            let fault = stats.as_ref().and_then(|stats| stats.store_fault.clone());
            Some(Reading::of_translators(&[("local".to_owned(), stats)]).store(fault.as_deref()))
        }
    });
    serve_pages(listener, pages).await;
}
