//! The file of call records: one JSON object on each line, and each call once.

use std::{
    collections::{HashSet, VecDeque},
    io,
    path::Path,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::{CallKey, CallRecord},
    time::Time,
};
use state_store::{Kind, RETRY, Record, Store};

use super::rotated_file::RotatedFile;
use crate::error::Error;

const VERSION: u32 = 1;
/// How soon it looks again at a file that is being rotated.
const ROTATION_POLL: Duration = Duration::from_millis(20);
/// Most bytes that wait while the file cannot be written.
const MAX_BACKLOG: usize = 64 << 20;
const LINES_PER_WRITE: usize = 1000;
/// So much of the file's end holds the records of all calls that the store may not yet know to be
/// over.
const TAIL_LEN: u64 = 2 << 20;

#[derive(Serialize)]
struct Line<'a> {
    v: u32,
    #[serde(flatten)]
    record: &'a CallRecord,
}

#[derive(Deserialize)]
struct Named {
    id: CallKey,
}

struct Waiting {
    id: CallKey,
    line: String,
    is_stored: bool,
}

/// Writes each record once, across restarts, and keeps those that the file cannot take yet.
pub struct RecordFile {
    file: RotatedFile,
    /// The calls whose records an earlier run has written or stored.
    known: HashSet<CallKey>,
    backlog: VecDeque<Waiting>,
    backlog_len: usize,
    /// Written now, and still in the store.
    obsolete: Vec<CallKey>,
    retry_at: Option<Time>,
    /// How many records were lost for lack of room in the backlog.
    dropped: u64,
    fault: Option<String>,
}

fn id_of(line: &[u8]) -> Option<CallKey> {
    serde_json::from_slice(line).ok().map(|Named { id }| id)
}

impl RecordFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = RotatedFile::open(path)?;
        Ok(Self {
            known: file.tail(TAIL_LEN)?.split(|byte| *byte == b'\n').filter_map(id_of).collect(),
            file,
            backlog: VecDeque::new(),
            backlog_len: 0,
            obsolete: Vec::new(),
            retry_at: None,
            dropped: 0,
            fault: None,
        })
    }

    /// Takes back the records that an earlier run could not write.
    pub fn restore(&mut self, store: &Store) -> Result<(), state_store::Error> {
        store.load(Kind::Session, |_, line: String| match id_of(line.as_bytes()) {
            Some(id) if self.known.insert(id) => self.push(Waiting { id, line, is_stored: true }),
            id => self.obsolete.extend(id),
        })
    }

    pub fn add(&mut self, record: &CallRecord) {
        if self.known.contains(&record.id) {
            return;
        }
        let line = serde_json::to_string(&Line { v: VERSION, record })
            .expect("records have only string keys");
        if self.backlog_len >= MAX_BACKLOG {
            self.dropped += 1;
            return report_loss(&line);
        }
        self.push(Waiting { id: record.id, line: line + "\n", is_stored: false });
    }

    fn push(&mut self, waiting: Waiting) {
        self.backlog_len += waiting.line.len();
        self.backlog.push_back(waiting);
    }

    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.retry_at
    }

    /// Appends the records that wait. With `is_last`, it waits neither for a rotation nor for the
    /// next try.
    pub fn write(&mut self, now: Time, is_last: bool) {
        if self.backlog.is_empty() || !is_last && self.retry_at.is_some_and(|at| now < at) {
            return;
        }
        let path = self.file.path().to_owned();
        let fault = self
            .try_write(now, is_last)
            .map(|error| format!("cannot write {}: {error}", path.display()));
        match (&self.fault, &fault) {
            (None, Some(fault)) => tracing::error!("{fault}; call records wait"),
            (Some(_), None) => tracing::info!("{} takes call records again", path.display()),
            _ => {}
        }
        let pause = if fault.is_some() { RETRY } else { ROTATION_POLL };
        self.retry_at = (!self.backlog.is_empty()).then(|| now + pause);
        self.fault = fault;
    }

    fn try_write(&mut self, now: Time, is_last: bool) -> Option<io::Error> {
        while !self.backlog.is_empty() {
            let lines: String =
                self.backlog.iter().take(LINES_PER_WRITE).map(|waiting| &*waiting.line).collect();
            let appended = self.file.append(now, lines.as_bytes(), is_last);
            let rest = self.backlog_len - appended.length;
            while self.backlog_len > rest
                && let Some(written) = self.backlog.pop_front()
            {
                self.backlog_len -= written.line.len();
                self.obsolete.extend(written.is_stored.then_some(written.id));
            }
            if appended.length < lines.len() {
                return appended.fault;
            }
        }
        self.backlog.shrink_to(LINES_PER_WRITE);
        None
    }

    /// Passes on each record that the store must keep until the file takes it, and `None` for one
    /// that it has taken.
    pub fn take_changes(&mut self, mut take: impl FnMut(Kind, String, Option<Record>)) {
        self.obsolete.drain(..).for_each(|id| take(Kind::Session, id.to_string(), None));
        for waiting in self.backlog.iter_mut().rev().take_while(|waiting| !waiting.is_stored) {
            waiting.is_stored = true;
            take(Kind::Session, waiting.id.to_string(), Some(Record::of(&waiting.line)));
        }
    }

    /// Logs the records that were never written. `has_store` says that a store has all that
    /// [`Self::take_changes`] gave.
    ///
    /// # Errors
    ///
    /// When this run has lost any record.
    pub fn close(self, has_store: bool) -> Result<(), Error> {
        let (kept, lost): (Vec<_>, Vec<_>) =
            self.backlog.iter().partition(|waiting| waiting.is_stored && has_store);
        if !kept.is_empty() {
            tracing::warn!(
                "{} call records wait in the state directory for the next start",
                kept.len()
            );
        }
        lost.iter().for_each(|waiting| report_loss(waiting.line.trim_end()));
        match lost.len() as u64 + self.dropped {
            0 => Ok(()),
            count => {
                let cause = io::Error::other(format!(
                    "{count} of them are lost, and stand only in the log"
                ));
                Err(Error::Records { path: self.file.path().to_owned(), cause })
            }
        }
    }
}

fn report_loss(line: &str) {
    tracing::error!("lost call record: {line}");
}
