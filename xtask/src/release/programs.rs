//! Type-checks the release's own programs against today's libraries. This finds the changed types
//! of fields and parameters, which cargo-semver-checks does not compare.

use std::{collections::BTreeMap, fs, path::PathBuf, process::Command};

use anyhow::{Context, Result};

use super::{
    public_items::LIBRARIES,
    sources::{COMMIT, folder, script, sources},
};
use crate::{
    checkout::{cargo, target_folder, workspace},
    host::run,
};

/// The programs use deprecated names. The wrapper also makes cargo keep them apart from today's.
const RUSTC_WRAPPER: &str = r#"#!/bin/sh
exec "$@" --cap-lints=allow
"#;
const PACKAGE: &str = "\n[[package]]\n";

pub fn type_check() -> Result<()> {
    eprintln!("xtask: compiling the release's programs against today's libraries");
    let mut check = cargo();
    check.current_dir(mixed_workspace()?);
    // The release's xtask uses no library, but includes a file of one.
    check.args(["check", "--workspace", "--exclude=xtask", "--all-targets"]);
    check.arg("--target-dir").arg(target_folder()?);
    check.env("RUSTC_WORKSPACE_WRAPPER", script("quiet-rustc", RUSTC_WRAPPER)?);
    run(&mut check)
        .with_context(|| format!("the programs of the release {} do not compile", &COMMIT[..7]))
}

/// A copy of the release's workspace, whose libraries are those of the checkout.
fn mixed_workspace() -> Result<PathBuf> {
    let released = sources()?;
    let mixed = folder()?.join("programs");
    fs::create_dir_all(&mixed)?;
    // With the times of the files, so that cargo finds them unchanged.
    run(Command::new("cp").arg("-a").arg(released.join(".")).arg(&mixed))?;

    let mut manifest = fs::read_to_string(released.join("Cargo.toml"))?;
    for library in LIBRARIES.map(|library| library.replace('_', "-")) {
        fs::remove_dir_all(mixed.join(&library))?;
        let todays = serde_json::to_string(&workspace().join(&library))?;
        manifest = manifest
            .replace(&format!("    \"{library}\",\n"), "")
            .replace(&format!("path = \"{library}\""), &format!("path = {todays}"));
    }
    fs::write(mixed.join("Cargo.toml"), manifest)?;

    let todays_lock = fs::read_to_string(workspace().join("Cargo.lock"))?;
    let released_lock = fs::read_to_string(released.join("Cargo.lock"))?;
    fs::write(mixed.join("Cargo.lock"), joined_locks(&todays_lock, &released_lock))?;
    Ok(mixed)
}

/// Today's lock file, with the crates that only the release has. Cargo drops what it does not need,
/// and has to choose no version itself.
fn joined_locks(todays: &str, released: &str) -> String {
    // An entry begins with its name and its version.
    let key = |entry: &str| entry.lines().take(2).collect::<String>();
    let mut entries = BTreeMap::new();
    for lock in [released, todays] {
        entries.extend(lock.split(PACKAGE).skip(1).map(|entry| (key(entry), entry)));
    }
    let header = todays.split(PACKAGE).take(1);
    header.chain(entries.into_values()).collect::<Vec<_>>().join(PACKAGE)
}
