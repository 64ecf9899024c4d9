//! What flags do to a description, beyond its addresses.

pub mod attributes;
mod filters;
pub mod options;
pub mod text;
