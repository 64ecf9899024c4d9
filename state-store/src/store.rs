//! The store: changes gather in memory, and are committed together.

use std::{
    cell::Cell,
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    commit_counter::{CommitCounter, Count},
    database::{Changes, Database, Key},
    error::{Error, damaged, unusable},
    record::{BadRecord, Kind, Record},
    steady_clock::SteadyClock,
};

/// How often a store that cannot write tries again.
pub const RETRY: Duration = Duration::from_secs(1);
/// The kind of the store's own record, which no [`Kind`] has.
const CLOCK: u8 = 0;

/// Named records in one SQLite file. Changes gather in memory until [`Store::commit`], and for as
/// long as that fails.
pub struct Store {
    path: PathBuf,
    database: Database,
    /// Its lock keeps other processes out.
    counter: CommitCounter,
    commits: i64,
    /// One entry at most for each record that lives or is in the file.
    pending: Changes,
    must_sync: bool,
    /// Why the last commit failed, and when.
    fault: Option<(String, Instant)>,
    clock: Option<SteadyClock>,
    is_damaged: Cell<bool>,
}

/// Descriptions may hold SRTP keys, so the files are their owner's alone.
fn open_private(path: &Path) -> Result<File, Error> {
    let file =
        File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path);
    file.map_err(|error| unusable(path, error))
}

fn lock(database: &Path) -> Result<File, Error> {
    let file = open_private(&database.with_extension("lock"))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Locked(database.to_owned())),
        Err(TryLockError::Error(error)) => Err(unusable(database, error)),
    }
}

/// Compares the commits in a database with those that the last process has counted.
fn check_commits(path: &Path, name: &str, commits: i64, counted: &Count) -> Result<(), Error> {
    let missing = counted.commits.saturating_sub(commits);
    if missing > 0 && counted.is_of_this_boot {
        let cause = format!("{missing} commits are missing; if it is a backup, remove {name}.lock");
        return Err(damaged(path, cause));
    }
    if missing > 0 || counted.was_behind {
        let cause =
            if counted.was_behind { "it could not be written" } else { "the host went down" };
        let path = path.display();
        tracing::error!("{path} lacks the last changes, because {cause}; some calls may be lost");
    }
    Ok(())
}

impl Store {
    /// Opens `name`.db in `folder`, and makes both if need be.
    ///
    /// # Errors
    ///
    /// When another process has it, it cannot be written, or it is damaged or of a later format.
    pub fn open(folder: &Path, name: &str) -> Result<Self, Error> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .map_err(|error| unusable(folder, error))?;
        let path = folder.join(name).with_extension("db");
        let counter = CommitCounter::new(lock(&path)?);
        let last = counter.read();
        if open_private(&path)?.metadata().is_ok_and(|file| file.len() == 0) && last.is_some() {
            return Err(damaged(&path, "it is empty or was removed"));
        }
        let database = Database::open(&path)?;
        let commits = database.commits()?;
        if let Some(last) = last {
            check_commits(&path, name, commits, &last)?;
        }
        counter.write(commits, false).map_err(|error| unusable(&path, error))?;
        Ok(Self {
            path,
            database,
            counter,
            commits,
            pending: Changes::new(),
            must_sync: false,
            fault: None,
            clock: None,
            is_damaged: Cell::new(false),
        })
    }

    /// The time since 1970 that this store's deadlines count in. It began as the time of day, and
    /// has not followed the steps of that clock since, whether a process ran or not. From now on,
    /// commits keep it so.
    ///
    /// # Errors
    ///
    /// When its record is damaged.
    pub fn keep_time(&mut self) -> Result<Duration, Error> {
        let mut stored = None;
        self.read(CLOCK, "Clock", |_, record| record.read().map(|reading| stored = Some(reading)))?;
        Ok(self.clock.get_or_insert_with(|| SteadyClock::resume(stored)).now())
    }

    /// Removes the files of `name`, whatever state they are in. Returns whether there were any.
    ///
    /// # Errors
    ///
    /// When a daemon has them open.
    pub fn remove(folder: &Path, name: &str) -> Result<bool, Error> {
        let path = folder.join(name).with_extension("db");
        let files =
            ["db-shm", "db-wal", "db", "lock"].map(|extension| path.with_extension(extension));
        if !files.iter().any(|file| file.exists()) {
            return Ok(false);
        }
        let _lock = lock(&path)?;
        files.iter().try_for_each(|file| match fs::remove_file(file) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(unusable(file, error)),
            _ => Ok(()),
        })?;
        Ok(true)
    }

    /// Passes on every committed record of a kind, with its name.
    ///
    /// # Errors
    ///
    /// At the first that is damaged.
    pub fn load<T: DeserializeOwned>(
        &self,
        kind: Kind,
        mut take: impl FnMut(String, T),
    ) -> Result<(), Error> {
        self.load_records(kind, |name, record| {
            record.read().map(|value| take(name.to_owned(), value))
        })
    }

    /// As [`Self::load`], for a caller that reads the records itself.
    ///
    /// # Errors
    ///
    /// At the first that it cannot read.
    pub fn load_records(
        &self,
        kind: Kind,
        take: impl FnMut(&str, &Record) -> Result<(), BadRecord>,
    ) -> Result<(), Error> {
        self.read(kind as u8, &format!("{kind:?}"), take)
    }

    fn read(
        &self,
        kind: u8,
        what: &str,
        mut take: impl FnMut(&str, &Record) -> Result<(), BadRecord>,
    ) -> Result<(), Error> {
        let outcome = self.database.read(kind, |name, record| match take(name, record) {
            Ok(()) => Ok(()),
            Err(BadRecord::TooNew(found)) => {
                Err(Error::TooNew { path: self.path.clone(), found: found.into() })
            }
            Err(error) => Err(damaged(&self.path, format_args!("{what} {name:?}: {error}"))),
        });
        outcome.inspect_err(|_| self.is_damaged.set(true))
    }

    /// Encodes a value for the next commit. `None` removes the record.
    pub fn set(&mut self, kind: Kind, name: impl ToString, value: Option<&impl Serialize>) {
        self.put(kind, name.to_string(), value.map(Record::of));
    }

    /// As [`Self::set`], for a record that is encoded already.
    pub fn put(&mut self, kind: Kind, name: String, record: Option<Record>) {
        // A token that has been revoked must not return, nor one that has been handed out vanish.
        self.must_sync |= kind == Kind::Token;
        let key = Key { kind: kind as u8, name };
        // On a full disk, what has come and gone must not pile up.
        if record.is_none() && self.fault.is_some() && self.database.lacks(&key) {
            self.pending.remove(&key);
        } else {
            self.pending.insert(key, record);
        }
    }

    /// Makes the next commit wait for the disk, so that no loss of power can undo it. One with a
    /// token always does.
    pub fn sync_next_commit(&mut self) {
        self.must_sync = true;
    }

    /// Whether a commit would have to wait for the disk now, because another thread is writing the
    /// log back.
    pub fn is_busy(&self) -> bool {
        self.database.is_busy()
    }

    /// Whether there are changes to commit, or a failed commit to try again.
    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty() || self.fault.is_some()
    }

    /// Writes all changes or none. A failure is logged and stays in [`Self::fault`]: call again
    /// after [`RETRY`].
    pub fn commit(&mut self) {
        if let Some(reading) =
            self.clock.as_mut().and_then(|clock| clock.take_reading(!self.pending.is_empty()))
        {
            self.pending
                .insert(Key { kind: CLOCK, name: String::new() }, Some(Record::of(reading)));
        }
        if !self.has_pending() || self.fault.as_ref().is_some_and(|(_, at)| at.elapsed() < RETRY) {
            return;
        }
        match self.database.commit(&self.pending, self.must_sync) {
            Ok(()) => {
                self.commits += 1;
                self.must_sync = false;
                self.pending.clear();
                self.pending.shrink_to(256);
                if self.fault.take().is_some() {
                    tracing::info!("{} takes changes again, and lacks none", self.path.display());
                }
            }
            Err(error) => {
                let fault = format!("cannot write {}: {error}", self.path.display());
                if self.fault.replace((fault.clone(), Instant::now())).is_none() {
                    tracing::error!(
                        "{fault}; calls go on, but a restart would lose what changes from now on"
                    );
                }
            }
        }
        // Written after the commit, the count may lag but is never ahead.
        let _ = self.counter.write(self.commits, self.fault.is_some());
    }

    /// Why changes are not being written.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_ref().map(|(fault, _)| fault.as_str())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.is_damaged.get() {
            return;
        }
        if self.fault.is_none() {
            // Only a step of the clock is still written.
            self.pending.clear();
            self.commit();
        }
        self.database.empty_log();
    }
}
