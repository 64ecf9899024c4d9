//! Rules for single headers and bodies as they cross from one leg to the other.

mod internal_address;
mod trim_path;
mod trust;

pub use internal_address::InternalAddress;
pub use trim_path::{SETTLE_MARGIN, TrimPath};
pub use trust::{CallTrust, TrustBoundary};
