//! The choice of cryptography.

use std::sync::Arc;

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};

/// The cryptography behind all of trim's TLS.
#[allow(
    deprecated,
    reason = "ring lacks only post-quantum key exchange, and the other provider is a large C build"
)]
pub fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}
