//! What the store makes of files that are whole, damaged, taken or too new.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use state_store::{Error, Kind, Store};

const TEXT: &str = "a call that must not be lost";

fn fill(folder: &Path) -> Store {
    let mut store = Store::open(folder, "as").unwrap();
    for name in 0..20 {
        store.set(Kind::Call, name, Some(&TEXT));
        store.commit();
    }
    store.set(Kind::Call, 0, None::<&()>);
    store.commit();
    store
}

/// The files as a crash leaves them.
fn crashed() -> tempfile::TempDir {
    let [running, copy] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let _store = fill(running.path());
    for file in fs::read_dir(&running).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    copy
}

fn count(folder: &Path) -> Result<usize, Error> {
    let mut count = 0;
    Store::open(folder, "as")?
        .load(Kind::Call, |_, text: String| count += usize::from(text == TEXT))?;
    Ok(count)
}

#[test]
fn committed_records_come_back_and_only_their_owner_can_read_them() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path());
    assert_eq!(count(folder.path()).unwrap(), 19);
    for file in fs::read_dir(&folder).unwrap() {
        assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
    }
}

#[test]
fn a_second_user_is_refused_and_cannot_remove_the_files() {
    let folder = tempfile::tempdir().unwrap();
    let _first = Store::open(folder.path(), "as").unwrap();
    assert!(matches!(count(folder.path()), Err(Error::Locked(_))));
    assert!(matches!(Store::remove(folder.path(), "as"), Err(Error::Locked(_))));
}

#[test]
fn no_damage_to_either_file_loses_a_record_silently() {
    let mut noticed = 0;
    for (name, is_checkpointed) in [("as.db", true), ("as.db", false), ("as.db-wal", false)] {
        for step in 0..60 {
            let folder = crashed();
            if is_checkpointed {
                let database = rusqlite::Connection::open(folder.path().join("as.db")).unwrap();
                database.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
            }
            let path = folder.path().join(name);
            let mut bytes = fs::read(&path).unwrap();
            let at = bytes.len() * (step / 2) / 30;
            if step % 2 == 0 {
                bytes.truncate(at);
            } else {
                bytes[at..].iter_mut().take(600).for_each(|byte| *byte ^= 0x55);
            }
            fs::write(&path, bytes).unwrap();
            match count(folder.path()) {
                Ok(count) => assert_eq!(count, 19, "{name}, step {step}"),
                Err(error) => {
                    assert!(
                        error.to_string().contains("is damaged"),
                        "{name}, step {step}: {error}"
                    );
                    assert!(count(folder.path()).is_err(), "a second try must not hide it");
                    assert!(Store::remove(folder.path(), "as").unwrap());
                    assert_eq!(count(folder.path()).unwrap(), 0);
                    noticed += 1;
                }
            }
        }
    }
    assert!(noticed > 60, "{noticed}");
}

#[test]
fn a_later_format_is_refused_by_its_number() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path());
    rusqlite::Connection::open(folder.path().join("as.db"))
        .unwrap()
        .execute_batch("PRAGMA user_version = 2")
        .unwrap();
    assert!(matches!(count(folder.path()), Err(Error::TooNew { found: 2, .. })));
}

#[test]
fn a_store_in_use_can_be_backed_up_and_a_closed_one_is_whole_in_one_file() {
    let [folder, of_open, of_closed] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let store = fill(folder.path());
    let reader = rusqlite::Connection::open(folder.path().join("as.db")).unwrap();
    reader.execute("VACUUM INTO ?", [of_open.path().join("as.db").to_str()]).unwrap();
    drop((reader, store));
    fs::copy(folder.path().join("as.db"), of_closed.path().join("as.db")).unwrap();
    assert_eq!([count(of_open.path()).unwrap(), count(of_closed.path()).unwrap()], [19; 2]);
}

#[test]
fn the_log_stays_bounded_under_commits_that_never_pause() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = fill(folder.path());
    for round in 0..3000 {
        store.set(Kind::User, round % 50, Some(&round.to_string().repeat(8000)));
        store.commit();
    }
    let log = fs::metadata(folder.path().join("as.db-wal")).unwrap().len();
    assert!(
        store.fault().is_none() && log < 48 << 20,
        "the log has {log} bytes of about 100 MB that were written"
    );
}
