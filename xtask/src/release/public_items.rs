//! Compares the libraries' public items with those of the release, by cargo-semver-checks.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use super::{
    rustdoc_json::Description,
    sources::{COMMIT, folder, released_cargo, script},
};
use crate::{
    checkout::{cargo, target_folder},
    host::{output, run},
};

/// The release's library crates, as rustdoc names them.
pub const LIBRARIES: [&str; 8] = [
    "access_router",
    "app_server",
    "context_server",
    "sip_control",
    "state_store",
    "translator_common",
    "translator_user",
    "ue_agent",
];
/// Later crates, to which released items have moved. Each comes before those that it depends on.
const NEW_HOMES: [&str; 2] = ["daemon_support", "trim_core"];
/// It reads the JSON of rustdoc 1.95.
const CHECKER_VERSION: &str = "0.51.0";
/// Only rustdoc may see `RUSTC_BOOTSTRAP`: build scripts watch it, and all dependencies would be
/// compiled anew.
const RUSTDOC: &str = r#"#!/bin/sh
RUSTC_BOOTSTRAP=1 exec rustdoc "$@" -Zunstable-options --output-format=json \
    --document-hidden-items --cap-lints=allow
"#;

/// Has a `cargo doc` describe each library as JSON, in `into`.
fn describe(cargo_doc: &mut Command, libraries: &[&str], into: &Path) -> Result<()> {
    let rustdoc = script("rustdoc", RUSTDOC)?;
    run(cargo_doc
        .args(["--workspace", "--lib", "--no-deps", "--document-private-items"])
        .env("RUSTDOC", rustdoc))?;
    fs::create_dir_all(into)?;
    for library in libraries {
        let written = description(&target_folder()?.join("doc"), library);
        fs::rename(written, description(into, library))
            .with_context(|| format!("there is no library {library}"))?;
    }
    Ok(())
}

fn description(folder: &Path, library: &str) -> PathBuf {
    folder.join(library).with_extension("json")
}

/// The checker does not follow a re-export into another crate, and would take the item for missing.
fn inline_moved_items(folder: &Path) -> Result<()> {
    let read = |library| Description::read(&description(folder, library));
    let homes = NEW_HOMES.into_iter().map(read).collect::<Result<Vec<_>>>()?;
    for library in LIBRARIES {
        let mut described = read(library)?;
        for home in &homes {
            if described.re_exports_from(home) {
                described.inline(home);
            }
        }
        described.write(&description(folder, library))?;
    }
    Ok(())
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

/// Fails if a released item has gone or has changed, as far as the checker can tell.
pub fn compare() -> Result<()> {
    let version =
        output(Command::new("rustdoc").arg("--version")).context("rustdoc does not run")?;
    let released = folder()?.join(version.replace(|letter: char| !letter.is_alphanumeric(), "-"));
    if !LIBRARIES.iter().all(|library| description(&released, library).exists()) {
        describe(&mut released_cargo("doc")?, &LIBRARIES, &released)?;
    }
    let current = folder()?.join("current");
    describe(cargo().arg("doc"), &[&LIBRARIES[..], &NEW_HOMES].concat(), &current)?;
    inline_moved_items(&current)?;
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
