//! Groups of flags that commands are put together from, and the parsers of their values.

pub mod access;
pub mod context_client;
pub mod device;
pub mod media;
pub mod roaming;
pub mod values;
