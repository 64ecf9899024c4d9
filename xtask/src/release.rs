//! Builds the released commit from git's history, and compares the libraries' public items with it.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    checkout::{cargo, target_folder, workspace},
    host::{Tool, install, output, run},
};

const COMMIT: &str = "e7ba6b79866ee1f06aa405e881d6f267c1034797";
/// The release's library crates, as rustdoc names them.
const LIBRARIES: [&str; 8] = [
    "access_router",
    "app_server",
    "context_server",
    "sip_control",
    "state_store",
    "translator_common",
    "translator_user",
    "ue_agent",
];
/// It reads the JSON of rustdoc 1.95.
const CHECKER_VERSION: &str = "0.51.0";
/// Only rustdoc may see `RUSTC_BOOTSTRAP`: build scripts watch it, and all dependencies would be
/// compiled anew.
const RUSTDOC: &str = r#"#!/bin/sh
RUSTC_BOOTSTRAP=1 exec rustdoc "$@" -Zunstable-options --output-format=json --document-hidden-items --cap-lints=allow
"#;
/// Optimizing the release's own crates would take longer than the few tests that run them.
const RUSTC_WRAPPER: &str = r#"#!/bin/sh
exec "$@" -Copt-level=0 -Cdebuginfo=0
"#;

/// The scenarios look for the program here.
fn folder() -> Result<PathBuf> {
    let folder = target_folder()?.join("released").join(&COMMIT[..7]);
    fs::create_dir_all(&folder)?;
    Ok(folder)
}

fn script(name: &str, text: &str) -> Result<PathBuf> {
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
fn released_cargo(subcommand: &str) -> Result<Command> {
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

/// Has a `cargo doc` describe each library as JSON, in `into`.
fn describe(cargo_doc: &mut Command, into: &Path) -> Result<()> {
    let rustdoc = script("rustdoc", RUSTDOC)?;
    run(cargo_doc
        .args(["--workspace", "--lib", "--no-deps", "--document-private-items"])
        .env("RUSTDOC", rustdoc))?;
    fs::create_dir_all(into)?;
    for library in LIBRARIES {
        let written = description(&target_folder()?.join("doc"), library);
        fs::rename(written, description(into, library))
            .with_context(|| format!("there is no library {library}"))?;
    }
    Ok(())
}

fn description(folder: &Path, library: &str) -> PathBuf {
    folder.join(library).with_extension("json")
}

fn checker() -> Result<PathBuf> {
    let program = PathBuf::from("cargo-semver-checks");
    let is_installed = output(Command::new(&program).arg("--version"))
        .is_some_and(|version| version.split_whitespace().any(|word| word == CHECKER_VERSION));
    if !is_installed {
        // Optimizing it would take far longer than it ever runs here.
        let mut install = cargo();
        install.args([
            "install",
            "cargo-semver-checks",
            "--debug",
            "--locked",
            "--version",
            CHECKER_VERSION,
        ]);
        install.args(["--config", r#"profile.dev.package."*".opt-level=0"#]);
        run(install.env("CARGO_PROFILE_DEV_DEBUG", "0"))?;
    }
    Ok(program)
}

/// Fails if a program that was written against the release's libraries could stop compiling.
pub fn check_api() -> Result<()> {
    let version =
        output(Command::new("rustdoc").arg("--version")).context("rustdoc does not run")?;
    let released = folder()?.join(version.replace(|letter: char| !letter.is_alphanumeric(), "-"));
    if !LIBRARIES.iter().all(|library| description(&released, library).exists()) {
        describe(&mut released_cargo("doc")?, &released)?;
    }
    let current = folder()?.join("current");
    describe(cargo().arg("doc"), &current)?;
    let checker = checker()?;
    let mut broken = Vec::new();
    for library in LIBRARIES {
        eprintln!("xtask: comparing {library} with the release");
        let mut check = Command::new(&checker);
        // The versions are left out of it: between two of 0.x, they could allow any change.
        check.args(["semver-checks", "--release-type=minor"]);
        check.arg("--baseline-rustdoc").arg(description(&released, library));
        check.arg("--current-rustdoc").arg(description(&current, library));
        if !check.status().context("cannot run cargo-semver-checks")?.success() {
            broken.push(library);
        }
    }
    ensure!(
        broken.is_empty(),
        "not compatible with the release {}: {}",
        &COMMIT[..7],
        broken.join(", ")
    );
    Ok(())
}
