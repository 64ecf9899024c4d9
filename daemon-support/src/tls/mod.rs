//! Certificates, and the TLS handshake in both directions.

mod defects;
mod handshake;
mod pem;
mod provider;

pub use defects::{UnfitCertificate, certificate_defects};
pub use handshake::{Tls, has_system_authorities};
pub use pem::TlsError;
pub use provider::provider;
