//! A small file beside the database that counts its commits.
//!
//! SQLite takes a damaged log for one that ends early, and an empty file for a new database. This
//! shows the loss.

use std::{fs::File, io, os::unix::fs::FileExt};

use crate::boot::boot_id;

const BOOT_ID_LEN: usize = 36;
const LEN: usize = 8 + 1 + BOOT_ID_LEN;

/// The file has the count, a flag for changes that could not be written, and the id of the boot.
pub struct CommitCounter {
    file: File,
    boot_id: Vec<u8>,
}

/// What the last process has written.
pub struct Count {
    pub commits: i64,
    /// Changes were waiting that could not be written.
    pub was_behind: bool,
    pub is_of_this_boot: bool,
}

impl CommitCounter {
    pub fn new(file: File) -> Self {
        let mut boot_id = boot_id().into_bytes();
        boot_id.resize(BOOT_ID_LEN, 0);
        Self { file, boot_id }
    }

    pub fn read(&self) -> Option<Count> {
        let mut bytes = [0; LEN];
        self.file.read_exact_at(&mut bytes, 0).ok()?;
        let (commits, rest) = bytes.split_first_chunk()?;
        let is_of_this_boot = rest[1..] == self.boot_id;
        Some(Count {
            commits: i64::from_le_bytes(*commits),
            was_behind: rest[0] != 0,
            is_of_this_boot,
        })
    }

    /// In place, so that it works on a full disk.
    pub fn write(&self, commits: i64, is_behind: bool) -> io::Result<()> {
        let bytes = [&commits.to_le_bytes()[..], &[is_behind.into()], &self.boot_id].concat();
        self.file.write_all_at(&bytes, 0)
    }
}
