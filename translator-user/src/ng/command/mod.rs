//! Commands, and the keys and flags that they come with.

mod flags;
mod reader;
pub mod request;
pub mod warnings;

pub use reader::read;
#[cfg(test)]
pub use reader::scripted;
