//! Refuses to embed an eBPF object that is older than its sources.

mod source_digest;

use std::{fs, path::Path};

use source_digest::{DIGEST_FILE, SOURCES, source_digest};

fn main() -> std::io::Result<()> {
    for path in SOURCES.iter().chain([&DIGEST_FILE]) {
        println!("cargo::rerun-if-changed=../{path}");
    }
    let workspace = Path::new("..");
    if fs::read_to_string(workspace.join(DIGEST_FILE)).unwrap_or_default().trim()
        != source_digest(workspace)?
    {
        println!("cargo::error=the prebuilt eBPF object is stale: run `cargo xtask build-ebpf`");
    }
    Ok(())
}
