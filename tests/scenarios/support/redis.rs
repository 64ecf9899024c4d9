//! A Redis on a namespace's loopback, with its snapshot in a folder.

use std::path::Path;

use anyhow::Result;
use testbed::{Namespace, Process};

pub const FLAG: &str = "--store redis://127.0.0.1";

/// It writes a snapshot only when it is told to.
pub fn start(host: &Namespace, folder: &Path, flags: &str) -> Result<Process> {
    let mut command = host.command("redis-server");
    command
        .args(["--bind", "127.0.0.1", "--save", "", "--dir"])
        .arg(folder)
        .args(flags.split_whitespace());
    let mut redis = Process::spawn(&mut command)?;
    redis.wait_for_output("Ready to accept")?;
    Ok(redis)
}

pub fn ask(host: &Namespace, command: &str) -> Result<String> {
    Ok(host.run(&format!("redis-cli {command}"))?.trim().to_owned())
}
