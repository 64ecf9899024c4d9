//! Keeps the shared crates below their users.

use anyhow::{Context, Result, ensure};

use crate::{checkout::cargo, host::output};

/// Each package, and the crates that it must not link.
const FORBIDDEN: [(&str, &[&str]); 4] = [
    ("trim-core", &["daemon-support", "sip-control"]),
    ("daemon-support", &["aya", "sip-control"]),
    ("sip-control", &["axum", "aya", "rusqlite"]),
    ("context-server", &["aya"]),
];

pub fn check() -> Result<()> {
    for (package, forbidden) in FORBIDDEN {
        let mut tree = cargo();
        tree.args(["tree", "--locked", "--edges=normal", "--prefix=none", "--package", package]);
        let tree =
            output(&mut tree).with_context(|| format!("cannot list what {package} links"))?;
        for linked in tree.lines().filter_map(|line| line.split(' ').next()) {
            ensure!(
                !forbidden.contains(&linked),
                "{package} must not link {linked}; `cargo tree --package {package} --invert \
                 {linked}` shows why it does"
            );
        }
    }
    Ok(())
}
