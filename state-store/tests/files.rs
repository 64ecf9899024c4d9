//! What the store makes of files that are whole, damaged, taken or too new.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use state_store::{Error, Kind, Store};

const TEXT: &str = "a call that must not be lost";

fn fill(folder: &Path) {
    let mut store = Store::open(folder, "as").unwrap();
    for name in 0..20 {
        store.set(Kind::Call, name, Some(&TEXT));
        store.commit();
    }
    store.set(Kind::Call, 0, None::<&()>);
    store.commit();
}

fn count(folder: &Path) -> Result<usize, Error> {
    let mut count = 0;
    Store::open(folder, "as")?.load(Kind::Call, |_, text: String| count += usize::from(text == TEXT))?;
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
            let folder = tempfile::tempdir().unwrap();
            fill(folder.path());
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
                    assert!(error.to_string().contains("is damaged"), "{name}, step {step}: {error}");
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
    rusqlite::Connection::open(folder.path().join("as.db")).unwrap().execute_batch("PRAGMA user_version = 2").unwrap();
    assert!(matches!(count(folder.path()), Err(Error::TooNew { found: 2, .. })));
}
