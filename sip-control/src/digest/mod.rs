//! Digest authentication (RFC 3261 section 22, RFC 7616, RFC 8760).

mod client;
mod headers;
mod nonce;
mod proof;
mod server;
mod users;

pub use client::Credentials;
pub(crate) use headers::Scope;
pub(crate) use nonce::NonceKey;
pub use proof::{Algorithm, Password};
pub use server::Authenticator;
pub use users::{Users, UsersError};
