//! Runs the user's programs, with no shell and none of our secrets.

use std::{path::Path, process::Stdio, time::Duration};

use tokio::{io::AsyncReadExt, process::Command};

const HOOK_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_OUTPUT_LEN: u64 = 65_536;

async fn finish(program: &Path, arguments: &[&str], output: Stdio) -> Result<String, String> {
    let mut command = Command::new(program);
    command.env_remove("TRIM_PASSWORD").env_remove("TRIM_TOKEN").env_remove("TRIM_CONTEXT_TOKEN");
    // Or a daemon that it starts would report to systemd in our name.
    command.env_remove("NOTIFY_SOCKET");
    let work = async {
        let mut child = command.args(arguments).stdout(output).kill_on_drop(true).spawn()?;
        let mut printed = String::new();
        if let Some(output) = child.stdout.take() {
            output.take(MAX_OUTPUT_LEN).read_to_string(&mut printed).await?;
        }
        child.wait().await.map(|status| (status, printed))
    };
    match tokio::time::timeout(HOOK_TIMEOUT, work).await {
        Ok(Ok((status, printed))) if status.success() => Ok(printed),
        Ok(Ok((status, _))) => Err(format!("{}: {status}", program.display())),
        Ok(Err(error)) => Err(format!("{}: {error}", program.display())),
        Err(_) => Err(format!("{} took longer than {HOOK_TIMEOUT:?}", program.display())),
    }
}

pub async fn run(program: &Path, arguments: &[&str]) -> Result<(), String> {
    finish(program, arguments, Stdio::inherit()).await.map(drop)
}

/// Returns what it printed.
pub async fn read(program: &Path, arguments: &[&str]) -> Result<String, String> {
    finish(program, arguments, Stdio::piped()).await
}
