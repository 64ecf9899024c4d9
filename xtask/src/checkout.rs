//! The checkout's folders, and cargo in them.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::host::run;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies in the workspace")
}

pub fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(workspace());
    // `cargo run` has set these for xtask. The build script of ring watches them, so a plain cargo
    // would rebuild it.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            command.env_remove(name);
        }
    }
    command
}

#[derive(Clone, Copy, PartialEq)]
pub enum Profile {
    Debug,
    Release,
}

impl Profile {
    pub fn flag(self) -> Option<&'static str> {
        (self == Self::Release).then_some("--release")
    }

    pub fn folder(self) -> &'static str {
        match self {
            Self::Debug => "debug",
            Self::Release => "release",
        }
    }
}

/// Builds a binary and returns its path. The whole workspace is selected so that
/// every task resolves the same features, and so shares what is compiled.
pub fn build(binary: &str, profile: Profile) -> Result<PathBuf> {
    run(cargo().args(["build", "--workspace", "--bin", binary]).args(profile.flag()))?;
    Ok(target_folder()?.join(profile.folder()).join(binary))
}

pub fn target_folder() -> Result<PathBuf> {
    env::current_exe()?
        .ancestors()
        .nth(2)
        .map(PathBuf::from)
        .context("cannot find the target directory")
}
