use std::{
    collections::HashMap,
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use rusqlite::{Connection, ErrorCode};
use serde::{Serialize, de::DeserializeOwned};

use crate::{BadRecord, Error, FORMAT, Kind, Record, witness::Witness};

/// How often a store that cannot write tries again.
pub const RETRY: Duration = Duration::from_secs(1);

const SCHEMA: &str = "
    CREATE TABLE records (kind INTEGER NOT NULL, name TEXT NOT NULL, body BLOB NOT NULL, PRIMARY KEY (kind, name));
    CREATE TABLE progress (commits INTEGER NOT NULL);
    INSERT INTO progress VALUES (1);";

/// Changes gather in memory until [`Store::commit`], and for as long as that fails.
pub struct Store {
    path: PathBuf,
    connection: Connection,
    /// Its lock keeps other processes out.
    witness: Witness,
    commits: i64,
    /// One entry at most for each record that lives or is in the file.
    pending: HashMap<(Kind, String), Option<Record>>,
    fault: Option<(String, Instant)>,
}

fn unusable(path: &Path, cause: impl ToString) -> Error {
    Error::Unusable { path: path.to_owned(), cause: cause.to_string() }
}

fn damaged(path: &Path, cause: impl ToString) -> Error {
    Error::Damaged { path: path.to_owned(), cause: cause.to_string() }
}

fn explain(path: &Path, error: rusqlite::Error) -> Error {
    use ErrorCode::{CannotOpen, DatabaseBusy, DiskFull, PermissionDenied, ReadOnly, SystemIoFailure};
    match error.sqlite_error_code() {
        Some(DatabaseBusy) => Error::Locked(path.to_owned()),
        Some(CannotOpen | DiskFull | PermissionDenied | ReadOnly | SystemIoFailure) => unusable(path, error),
        _ => damaged(path, error),
    }
}

/// Descriptions may hold SRTP keys, so the files are their owner's alone.
fn open_private(path: &Path) -> Result<File, Error> {
    let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path);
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

impl Store {
    /// Opens `name`.db in `folder`, and makes both if need be.
    ///
    /// # Errors
    ///
    /// When another process has it, it cannot be written, or it is damaged or of a later format.
    pub fn open(folder: &Path, name: &str) -> Result<Self, Error> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| unusable(folder, error))?;
        let path = folder.join(name).with_extension("db");
        let witness = Witness::new(lock(&path)?);
        let last = witness.read();
        if open_private(&path)?.metadata().is_ok_and(|file| file.len() == 0) && last.is_some() {
            return Err(damaged(&path, "it is empty or was removed"));
        }
        let connection = Connection::open(&path).map_err(|error| explain(&path, error))?;
        let mut store = Self { path, connection, witness, commits: 0, pending: HashMap::new(), fault: None };
        store.prepare()?;
        if let Some(last) = last {
            if last.commits > store.commits && last.is_of_this_boot {
                return Err(damaged(&store.path, format_args!("{} commits are missing", last.commits - store.commits)));
            }
            if last.was_behind || last.commits > store.commits {
                let cause = if last.was_behind { "it could not be written" } else { "the host went down" };
                tracing::error!(
                    "{} lacks the last changes, because {cause}; some calls may be lost",
                    store.path.display()
                );
            }
        }
        store.witness.write(store.commits, false).map_err(|error| unusable(&store.path, error))?;
        Ok(store)
    }

    fn prepare(&mut self) -> Result<(), Error> {
        let (database, fault) = (&self.connection, |error| explain(&self.path, error));
        // Files that turn out to be damaged are left as they were found.
        database.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).map_err(fault)?;
        database
            .execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            .map_err(fault)?;
        // The same pages change again and again, so a longer log makes for less copying.
        database.execute_batch("PRAGMA wal_autocheckpoint = 4000; PRAGMA cache_size = -6000;").map_err(fault)?;
        match database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0)).map_err(fault)? {
            0 => database
                .execute_batch(&format!(
                    "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT; PRAGMA wal_checkpoint;"
                ))
                .map_err(fault)?,
            found if found > FORMAT.into() => return Err(Error::TooNew { path: self.path.clone(), found }),
            _ => {}
        }
        let verdict: String = database.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0)).map_err(fault)?;
        if verdict != "ok" {
            return Err(damaged(&self.path, verdict.replace('\n', " ")));
        }
        self.commits = database.query_row("SELECT commits FROM progress", [], |row| row.get(0)).map_err(fault)?;
        Ok(())
    }

    /// Removes the files of `name`, whatever state they are in. Returns whether there were any.
    ///
    /// # Errors
    ///
    /// When a daemon has them open.
    pub fn remove(folder: &Path, name: &str) -> Result<bool, Error> {
        let path = folder.join(name).with_extension("db");
        let files = ["db-wal", "db", "lock"].map(|extension| path.with_extension(extension));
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
    pub fn load<T: DeserializeOwned>(&self, kind: Kind, mut take: impl FnMut(String, T)) -> Result<(), Error> {
        self.load_records(kind, |name, record| record.read().map(|value| take(name.to_owned(), value)))
    }

    /// As [`Self::load`], for a caller that reads the records itself.
    ///
    /// # Errors
    ///
    /// At the first that it cannot read.
    pub fn load_records(
        &self,
        kind: Kind,
        mut take: impl FnMut(&str, &Record) -> Result<(), BadRecord>,
    ) -> Result<(), Error> {
        let fault = |error| explain(&self.path, error);
        let mut query = self.connection.prepare("SELECT name, body FROM records WHERE kind = ?").map_err(fault)?;
        for row in query.query_map([kind as u8], |row| Ok((row.get::<_, String>(0)?, row.get(1)?))).map_err(fault)? {
            let (name, body) = row.map_err(fault)?;
            match take(&name, &Record(body)) {
                Ok(()) => {}
                Err(BadRecord::TooNew(found)) => {
                    return Err(Error::TooNew { path: self.path.clone(), found: found.into() });
                }
                Err(error) => return Err(damaged(&self.path, format_args!("{kind:?} {name:?}: {error}"))),
            }
        }
        Ok(())
    }

    /// `None` removes the record.
    pub fn set(&mut self, kind: Kind, name: impl ToString, value: Option<&impl Serialize>) {
        self.put(kind, name.to_string(), value.map(Record::of));
    }

    pub fn put(&mut self, kind: Kind, name: String, record: Option<Record>) {
        let key = (kind, name);
        // On a full disk, what has come and gone must not pile up.
        if record.is_none() && self.fault.is_some() && self.has(&key) == Ok(false) {
            self.pending.remove(&key);
        } else {
            self.pending.insert(key, record);
        }
    }

    fn has(&self, (kind, name): &(Kind, String)) -> rusqlite::Result<bool> {
        self.connection.prepare_cached("SELECT 1 FROM records WHERE kind = ? AND name = ?")?.exists((*kind as u8, name))
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty() || self.fault.is_some()
    }

    /// Writes all changes or none. A failure is logged and stays in [`Self::fault`]: call again after [`RETRY`].
    pub fn commit(&mut self) {
        if !self.has_pending() || self.fault.as_ref().is_some_and(|(_, at)| at.elapsed() < RETRY) {
            return;
        }
        match self.write() {
            Ok(()) => {
                self.commits += 1;
                self.pending.clear();
                self.pending.shrink_to(256);
                if self.fault.take().is_some() {
                    tracing::info!("{} takes changes again, and lacks none", self.path.display());
                }
            }
            Err(error) => {
                // SQLite may have rolled back by itself. A checkpoint lets the log's space serve again.
                let _ = self.connection.execute_batch("ROLLBACK");
                let _ = self.connection.execute_batch("PRAGMA wal_checkpoint");
                let fault = format!("cannot write {}: {error}", self.path.display());
                if self.fault.replace((fault.clone(), Instant::now())).is_none() {
                    tracing::error!("{fault}; calls go on, but a restart would lose what changes from now on");
                }
            }
        }
        // It only ever lags, which hides no more than the damage of one commit.
        let _ = self.witness.write(self.commits, self.fault.is_some());
    }

    fn write(&self) -> rusqlite::Result<()> {
        let statement = |sql| self.connection.prepare_cached(sql);
        statement("BEGIN")?.execute([])?;
        for ((kind, name), record) in &self.pending {
            match record {
                Some(Record(body)) => {
                    statement("INSERT INTO records VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET body = excluded.body")?
                        .execute((*kind as u8, name, body))
                }
                None => statement("DELETE FROM records WHERE kind = ? AND name = ?")?.execute((*kind as u8, name)),
            }?;
        }
        statement("UPDATE progress SET commits = commits + 1")?.execute([])?;
        statement("COMMIT")?.execute([]).map(drop)
    }

    /// Why changes are not being written.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_ref().map(|(fault, _)| fault.as_str())
    }
}
