//! The SQLite file. Its checkpoints wait for the disk, so they run on a thread of their own.

use std::{
    collections::HashMap,
    panic::AssertUnwindSafe,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle},
};

use rusqlite::{Connection, ErrorCode, config::DbConfig};

use crate::{
    error::{Error, damaged, unusable},
    record::{FORMAT, Record},
};

const SCHEMA: &str = concat!(
    "CREATE TABLE records ",
    "(kind INTEGER NOT NULL, name TEXT NOT NULL, body BLOB NOT NULL, PRIMARY KEY (kind, name));",
    "CREATE TABLE progress (commits INTEGER NOT NULL);",
    "INSERT INTO progress VALUES (1);",
);
const PUT: &str =
    "INSERT INTO records VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET body = excluded.body";
const DELETE: &str = "DELETE FROM records WHERE kind = ? AND name = ?";
const PAGE_LEN: usize = 4096;
/// The same pages change again and again, so a longer log makes for less copying.
const LOG_PAGES: usize = 4000;

#[derive(PartialEq, Eq, Hash)]
pub struct Key {
    pub kind: u8,
    pub name: String,
}

/// `None` removes a record.
pub type Changes = HashMap<Key, Option<Record>>;

pub struct Database {
    path: PathBuf,
    connection: Arc<Mutex<Connection>>,
    /// An estimate of what has been written since the last checkpoint.
    log_pages: usize,
    checkpoint: AssertUnwindSafe<Option<JoinHandle<()>>>,
}

fn explain(path: &Path, error: rusqlite::Error) -> Error {
    use ErrorCode::{
        CannotOpen, DatabaseBusy, DiskFull, PermissionDenied, ReadOnly, SystemIoFailure,
    };
    match error.sqlite_error_code() {
        Some(DatabaseBusy) => Error::Locked(path.to_owned()),
        Some(CannotOpen | DiskFull | PermissionDenied | ReadOnly | SystemIoFailure) => {
            unusable(path, error)
        }
        _ => damaged(path, error),
    }
}

fn connect(path: &Path, locking_mode: &str) -> Result<Connection, Error> {
    let fault = |error| explain(path, error);
    let connection = Connection::open(path).map_err(fault)?;
    // Files that turn out to be damaged are left as they were found.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).map_err(fault)?;
    let settings = format!(
        "PRAGMA locking_mode = {locking_mode};
         PRAGMA journal_mode = WAL;
         PRAGMA synchronous = NORMAL;
         PRAGMA wal_autocheckpoint = 0;
         PRAGMA cache_size = -6000;"
    );
    connection.execute_batch(&settings).map_err(fault)?;
    let found: u32 =
        connection.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(fault)?;
    if found > FORMAT.into() {
        return Err(Error::TooNew { path: path.to_owned(), found });
    }
    if found == 0 {
        let creation = format!(
            "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT; PRAGMA wal_checkpoint;"
        );
        connection.execute_batch(&creation).map_err(fault)?;
    }
    let verdict: String =
        connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0)).map_err(fault)?;
    if verdict != "ok" {
        return Err(damaged(path, verdict.replace('\n', " ")));
    }
    Ok(connection)
}

fn lock(connection: &Mutex<Connection>) -> MutexGuard<'_, Connection> {
    connection.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A failure leaves the log as it is, for the next checkpoint.
fn checkpoint(connection: &Mutex<Connection>) {
    // The first write after a checkpoint syncs the log's new header, so that write is made here.
    let _ = lock(connection)
        .execute_batch(&format!("PRAGMA wal_checkpoint; PRAGMA user_version = {FORMAT};"));
}

fn write(connection: &Connection, changes: &Changes) -> rusqlite::Result<()> {
    let statement = |sql| connection.prepare_cached(sql);
    statement("BEGIN")?.execute([])?;
    for (Key { kind, name }, record) in changes {
        match record {
            Some(Record(body)) => statement(PUT)?.execute((kind, name, body))?,
            None => statement(DELETE)?.execute((kind, name))?,
        };
    }
    statement("UPDATE progress SET commits = commits + 1")?.execute([])?;
    statement("COMMIT")?.execute([]).map(drop)
}

impl Database {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let connection = match connect(path, "NORMAL") {
            // Sharing the file takes an index beside it, which a full disk or a file system without
            // mmap refuses.
            Err(Error::Unusable { cause, .. }) => connect(path, "EXCLUSIVE").inspect(|_| {
                tracing::warn!(
                    "{} cannot be backed up while this daemon runs: {cause}",
                    path.display()
                );
            }),
            outcome => outcome,
        }?;
        let log_len = path.with_extension("db-wal").metadata().map_or(0, |log| log.len());
        Ok(Self {
            path: path.to_owned(),
            connection: Arc::new(Mutex::new(connection)),
            log_pages: log_len as usize / PAGE_LEN,
            checkpoint: AssertUnwindSafe(None),
        })
    }

    pub fn commits(&self) -> Result<i64, Error> {
        let count =
            lock(&self.connection).query_row("SELECT commits FROM progress", [], |row| row.get(0));
        count.map_err(|error| explain(&self.path, error))
    }

    pub fn read(
        &self,
        kind: u8,
        mut take: impl FnMut(&str, &Record) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let fault = |error| explain(&self.path, error);
        let rows: Vec<(String, Vec<u8>)> = {
            let connection = lock(&self.connection);
            let mut query = connection
                .prepare("SELECT name, body FROM records WHERE kind = ?")
                .map_err(fault)?;
            query
                .query_map([kind], |row| Ok((row.get(0)?, row.get(1)?)))
                .and_then(Iterator::collect)
                .map_err(fault)?
        };
        rows.into_iter().try_for_each(|(name, body)| take(&name, &Record(body)))
    }

    /// Whether the file has no such record. False also when that cannot be told at once.
    pub fn lacks(&self, key: &Key) -> bool {
        let Ok(connection) = self.connection.try_lock() else { return false };
        let query = connection.prepare_cached("SELECT 1 FROM records WHERE kind = ? AND name = ?");
        query.and_then(|mut query| query.exists((key.kind, &key.name))) == Ok(false)
    }

    /// Writes all changes or none. `must_sync` makes them outlive a loss of power.
    pub fn commit(&mut self, changes: &Changes, must_sync: bool) -> rusqlite::Result<()> {
        let connection = lock(&self.connection);
        let set_sync = |level| {
            if must_sync { connection.pragma_update(None, "synchronous", level) } else { Ok(()) }
        };
        let outcome = set_sync("FULL").and_then(|()| write(&connection, changes));
        if outcome.is_err() {
            // SQLite may have rolled back by itself.
            let _ = connection.execute_batch("ROLLBACK");
        }
        let _ = set_sync("NORMAL");
        drop(connection);
        let pages = changes
            .values()
            .map(|record| 1 + record.as_ref().map_or(1, |record| record.0.len() / PAGE_LEN));
        self.log_pages += 1 + pages.sum::<usize>();
        // On a full disk, a checkpoint lets the log's space serve again.
        if (self.log_pages >= LOG_PAGES || outcome.is_err()) && !self.is_busy() {
            self.start_checkpoint();
        }
        outcome
    }

    fn start_checkpoint(&mut self) {
        self.log_pages = 0;
        let connection = self.connection.clone();
        *self.checkpoint = thread::Builder::new()
            .name("checkpoint".into())
            .spawn(move || checkpoint(&connection))
            .ok();
        if self.checkpoint.is_none() {
            checkpoint(&self.connection);
        }
    }

    pub fn is_busy(&self) -> bool {
        self.checkpoint.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    /// Moves the whole log into the database file.
    pub fn empty_log(&mut self) {
        self.checkpoint.take().map(JoinHandle::join);
        if let Err(error) = lock(&self.connection).execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
        {
            tracing::warn!("{} is whole only with its -wal file: {error}", self.path.display());
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.checkpoint.take().map(JoinHandle::join);
    }
}
