//! A small file beside the database that says how far that had come.
//!
//! SQLite takes a damaged log for one that ends early, and an empty file for a new database. This
//! shows the loss.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
};

const BOOT_ID_LEN: usize = 36;
const LEN: usize = 8 + 1 + BOOT_ID_LEN;

pub struct Witness {
    file: File,
    boot_id: Vec<u8>,
}

pub struct Testimony {
    pub commits: i64,
    /// Changes were waiting that could not be written.
    pub was_behind: bool,
    pub is_of_this_boot: bool,
}

pub fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}

impl Witness {
    pub fn new(file: File) -> Self {
        let mut boot_id = boot_id().into_bytes();
        boot_id.resize(BOOT_ID_LEN, 0);
        Self { file, boot_id }
    }

    pub fn read(&self) -> Option<Testimony> {
        let mut bytes = [0; LEN];
        self.file.read_exact_at(&mut bytes, 0).ok()?;
        let (commits, rest) = bytes.split_first_chunk()?;
        let is_of_this_boot = rest[1..] == self.boot_id;
        Some(Testimony {
            commits: i64::from_le_bytes(*commits),
            was_behind: rest[0] != 0,
            is_of_this_boot,
        })
    }

    /// In place, so that it works on a full disk.
    pub fn write(&self, commits: i64, is_behind: bool) -> io::Result<()> {
        self.file.write_all_at(
            &[&commits.to_le_bytes()[..], &[is_behind.into()], &self.boot_id].concat(),
            0,
        )
    }
}
