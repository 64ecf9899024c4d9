//! Certificates, and the TLS handshake in both directions.

mod defects;
mod handshake;
mod pem;
mod provider;

pub use defects::{certificate_defects, explain_handshake};
pub use handshake::Tls;
pub use pem::TlsError;
pub use provider::provider;
