//! Why a store cannot be opened or read.

use std::path::{Path, PathBuf};

use crate::record::FORMAT;

/// Why a store cannot be used. Each message is one line, with the cause and the cure.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Another process has this database open.
    #[error("{} is in use by another process; give each daemon its own --state-dir", .0.display())]
    Locked(PathBuf),
    /// A file or the folder cannot be made, read or written.
    #[error("cannot use {}: {cause}", path.display())]
    Unusable {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: String,
    },
    /// The database or one of its records is damaged, or commits are missing.
    #[error(
        "{} is damaged ({cause}); restore its folder, or give up its calls with `trim reset`",
        path.display()
    )]
    Damaged {
        /// The database.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A later release has written the database or one of its records.
    #[error(
        "{} has format {found}, and this trim reads up to {FORMAT}; run the release that wrote it",
        path.display()
    )]
    TooNew {
        /// The database.
        path: PathBuf,
        /// The number of its format.
        found: u32,
    },
}

pub fn unusable(path: &Path, cause: impl ToString) -> Error {
    Error::Unusable { path: path.to_owned(), cause: cause.to_string() }
}

pub fn damaged(path: &Path, cause: impl ToString) -> Error {
    Error::Damaged { path: path.to_owned(), cause: cause.to_string() }
}
