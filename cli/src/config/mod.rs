//! Configuration files, and a daemon's settings wherever they came from.

mod file;
mod settings;

pub use file::{daemons_of, in_one_line, parse};
pub use settings::Settings;
