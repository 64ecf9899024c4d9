//! What an operator sees of a call, and does to it.

pub mod orders;
pub mod views;
