//! The plain types that all of trim shares. This crate opens no socket or file, and knows no SIP.
//!
//! | Module | Content |
//! |---|---|
//! | [`time`] | Moments, clocks and timers, which also run on virtual time |
//! | [`rate`] | A rate limit for each source address |
//! | [`address`] | Host names, and IP and link-layer addresses |
//! | [`media`] | Media streams, and the commands that a translator takes about them |
//! | [`stats`] | What a translator reports about itself |

#![deny(missing_docs)]

pub mod address;
pub mod media;
pub mod rate;
mod schema;
pub mod stats;
mod text;
pub mod time;

pub use text::SyntaxError;
