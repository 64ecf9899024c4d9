//! The digest that ties the prebuilt eBPF object to its sources. Shared by the build script and
//! xtask.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};

/// Relative to the workspace, as are the paths below.
pub const DIGEST_FILE: &str = "translator-ebpf/prebuilt/sources.sha256";
pub const SOURCES: [&str; 4] = [
    "translator-common/src",
    "translator-ebpf/src",
    "translator-ebpf/Cargo.toml",
    "translator-ebpf/Cargo.lock",
];

pub fn source_digest(workspace: &Path) -> io::Result<String> {
    let mut hasher = Sha256::new();
    for file in SOURCES
        .iter()
        .map(|source| files(&workspace.join(source)))
        .collect::<io::Result<Vec<_>>>()?
        .concat()
    {
        hasher.update(Sha256::digest(fs::read_to_string(file)?.replace("\r\n", "\n")));
    }
    Ok(hex::encode(hasher.finalize()))
}

fn files(path: &Path) -> io::Result<Vec<PathBuf>> {
    if path.is_file() {
        return Ok(vec![path.to_owned()]);
    }
    let mut found = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?.path();
        if entry.is_dir() || entry.extension().is_some_and(|extension| extension == "rs") {
            found.extend(files(&entry)?);
        }
    }
    found.sort();
    Ok(found)
}
