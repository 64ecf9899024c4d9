//! The file of call records: one JSON object on each line.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use serde::Serialize;
use sip_control::{b2bua::CallRecord, time::Time};

const VERSION: u32 = 1;
/// The file is opened anew this often, so that it can be rotated by renaming.
const REOPEN: Duration = Duration::from_secs(1);
/// Most bytes that wait while the file cannot be written.
const MAX_BACKLOG: usize = 64 << 20;

#[derive(Serialize)]
struct Line<'a> {
    v: u32,
    #[serde(flatten)]
    record: &'a CallRecord,
}

pub(crate) struct RecordFile {
    path: PathBuf,
    file: File,
    reopen_at: Time,
    backlog: Vec<u8>,
    /// For lack of room in the backlog.
    pub dropped: u64,
    pub fault: Option<String>,
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).append(true).create(true).mode(0o640).open(path)
}

impl RecordFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (file, mut last) = (open(path)?, [b'\n']);
        if let Some(end) = file.metadata()?.len().checked_sub(1) {
            file.read_exact_at(&mut last, end)?;
        }
        // A line that an earlier run left unfinished must not spoil the next.
        let backlog = if last == [b'\n'] { Vec::new() } else { vec![b'\n'] };
        Ok(Self { path: path.to_owned(), file, reopen_at: Time::ZERO, backlog, dropped: 0, fault: None })
    }

    pub fn add(&mut self, record: &CallRecord) {
        if self.backlog.len() >= MAX_BACKLOG {
            self.dropped += 1;
            return;
        }
        serde_json::to_writer(&mut self.backlog, &Line { v: VERSION, record }).expect("records have only string keys");
        self.backlog.push(b'\n');
    }

    /// After a failure, it tries again only once a second.
    pub fn write(&mut self, now: Time) {
        if self.backlog.is_empty() || self.fault.is_some() && now < self.reopen_at {
            return;
        }
        let fault = self.try_write(now).err().map(|error| format!("cannot write {}: {error}", self.path.display()));
        match (&self.fault, &fault) {
            (None, Some(fault)) => tracing::error!("{fault}; call records wait in memory"),
            (Some(_), None) => tracing::info!("{} takes call records again", self.path.display()),
            _ => {}
        }
        self.fault = fault;
    }

    fn try_write(&mut self, now: Time) -> io::Result<()> {
        if now >= self.reopen_at {
            self.reopen_at = now + REOPEN;
            self.file = open(&self.path)?;
        }
        while !self.backlog.is_empty() {
            match self.file.write(&self.backlog)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => drop(self.backlog.drain(..written)),
            }
        }
        self.backlog.shrink_to(1 << 16);
        Ok(())
    }
}
