//! The folder that data and plots are written to.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

pub struct Folder(PathBuf);

impl Folder {
    pub fn new(path: &Path) -> Result<Self> {
        let missing: Vec<&Path> = path
            .ancestors()
            .take_while(|folder| !folder.as_os_str().is_empty() && !folder.exists())
            .collect();
        fs::create_dir_all(path).with_context(|| format!("cannot make {}", path.display()))?;
        missing.into_iter().try_for_each(give_to_user)?;
        Ok(Self(path.to_owned()))
    }

    pub fn write(&self, name: &str, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let path = self.0.join(name);
        write(&path)?;
        println!("wrote  {}", path.display());
        Ok(give_to_user(&path)?)
    }
}

/// Under sudo, so that `cargo clean` can still remove it.
fn give_to_user(path: &Path) -> std::io::Result<()> {
    let [user, group] = ["SUDO_UID", "SUDO_GID"]
        .map(|name| std::env::var(name).ok().and_then(|id| id.parse().ok()));
    std::os::unix::fs::chown(path, user, group)
}
