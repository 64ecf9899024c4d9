//! Host names, and IP and link-layer addresses.

mod host;
mod mac;

pub use host::Host;
pub use mac::Mac;
