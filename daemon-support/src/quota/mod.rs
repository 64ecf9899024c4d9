//! Limits that keep one source address from taking all of a listener's connections or memory.

mod bytes;
mod connections;

pub use bytes::{ByteQuota, ByteShare};
pub use connections::{Quota, Share, open_file_limit};
