//! What a daemon keeps across a restart: named records in an SQLite file.
//!
//! A commit outlives the process at once. A loss of power may take the last ones, and damages
//! nothing. Other processes may read the file meanwhile, as for a backup. A store that has been
//! dropped is whole in its `.db`.

mod database;
mod record;
mod steady_clock;
mod store;
mod witness;

use std::path::{Path, PathBuf};

pub use record::{BadRecord, FORMAT, Record};
pub use store::{RETRY, Store};

/// What a record describes. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Settings = 1,
    Call = 2,
    /// The registrations under one user name.
    User = 3,
    Binding = 4,
    /// At the agent, that of a program without SIP. At the AS, a call record that its file has not
    /// taken yet.
    Session = 5,
    /// What the context server knows of one user.
    Context = 6,
    Network = 7,
    Token = 8,
}

/// Each reads as one line, with cause and cure.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} is in use by another process; give each daemon its own --state-dir", .0.display())]
    Locked(PathBuf),
    #[error("cannot use {}: {cause}", path.display())]
    Unusable { path: PathBuf, cause: String },
    #[error("{} is damaged ({cause}); restore its folder, or give up its calls with `trim reset`", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("{} has format {found}, and this trim reads up to {FORMAT}; run the release that wrote it", path.display())]
    TooNew { path: PathBuf, found: u32 },
}

fn unusable(path: &Path, cause: impl ToString) -> Error {
    Error::Unusable { path: path.to_owned(), cause: cause.to_string() }
}

fn damaged(path: &Path, cause: impl ToString) -> Error {
    Error::Damaged { path: path.to_owned(), cause: cause.to_string() }
}
