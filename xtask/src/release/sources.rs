//! Takes the released commit from git's history, and builds it.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command};

use anyhow::{Result, ensure};

use crate::{
    checkout::{cargo, target_folder, workspace},
    host::{Tool, install, output, run},
};

pub const COMMIT: &str = "e7ba6b79866ee1f06aa405e881d6f267c1034797";
/// Optimizing the release's own crates would take longer than the few tests that run them.
const RUSTC_WRAPPER: &str = r#"#!/bin/sh
exec "$@" -Copt-level=0 -Cdebuginfo=0
"#;

/// The scenarios look for the program here.
pub fn folder() -> Result<PathBuf> {
    let folder = target_folder()?.join("released").join(&COMMIT[..7]);
    fs::create_dir_all(&folder)?;
    Ok(folder)
}

pub fn script(name: &str, text: &str) -> Result<PathBuf> {
    let path = folder()?.join(name);
    fs::write(&path, text)?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755))?;
    Ok(path)
}

pub fn sources() -> Result<PathBuf> {
    let sources = folder()?.join("source");
    if sources.exists() {
        return Ok(sources);
    }
    install(&[Tool::GIT])?;
    ensure!(
        output(Command::new("git").current_dir(workspace()).args(["cat-file", "-e", COMMIT]))
            .is_some(),
        "the released commit {} is not in this checkout's history; in a shallow clone, run `git \
         fetch --unshallow`",
        &COMMIT[..7]
    );
    let archive = sources.with_extension("tar");
    let partial = sources.with_extension("partial");
    run(Command::new("git")
        .current_dir(workspace())
        .args(["archive", COMMIT, "--output"])
        .arg(&archive))?;
    fs::create_dir_all(&partial)?;
    run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&partial))?;
    fs::remove_file(archive)?;
    fs::rename(partial, &sources)?;
    Ok(sources)
}

/// Cargo in the release's sources, sharing the dependencies that are compiled already.
pub fn released_cargo(subcommand: &str) -> Result<Command> {
    let mut command = cargo();
    command
        .current_dir(sources()?)
        .args([subcommand, "--locked", "--target-dir"])
        .arg(target_folder()?);
    // Cargo would take the crates of the two trees for the same. It keeps those of each wrapper
    // apart.
    command.env("RUSTC_WORKSPACE_WRAPPER", script("rustc-wrapper", RUSTC_WRAPPER)?);
    Ok(command)
}

/// Builds the released `trim` unless it is there. It overwrites `target/debug/trim`, so build that
/// afterwards.
pub fn build_program() -> Result<PathBuf> {
    let program = folder()?.join("trim");
    if !program.exists() {
        run(released_cargo("build")?.args(["--workspace", "--bin", "trim"]))?;
        let partial = program.with_extension("partial");
        fs::copy(target_folder()?.join("debug/trim"), &partial)?;
        fs::rename(partial, &program)?;
    }
    Ok(program)
}
