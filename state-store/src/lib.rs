//! What a daemon keeps across a restart: named records in an SQLite file.
//!
//! A commit outlives the process at once. A loss of power may take the last ones, and damages
//! nothing. Other processes may read the file meanwhile, as for a backup. A store that has been
//! dropped is whole in its `.db`.

#![deny(missing_docs)]

mod boot;
mod commit_counter;
mod database;
mod error;
mod record;
mod steady_clock;
mod store;

pub use error::Error;
pub use record::{BadRecord, FORMAT, Kind, Record};
pub use store::{RETRY, Store};
