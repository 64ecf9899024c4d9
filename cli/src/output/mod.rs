//! What goes to the log and to the terminal.

pub mod logging;
pub mod printable;
