//! Backups of state directories, and which writes wait for the disk on which thread.

use std::{fs, path::Path};

use anyhow::Result;
use serde_json::Value;
use sip_control::media::Protocol;
use testbed::{
    Namespace, Process,
    control::{Control, leg},
};
use translator_user::Attach;

use crate::{share_machine, support::site::Site, world};

/// As the manual says.
fn back_up(host: &Namespace, database: &Path, copy: &Path) -> Result<()> {
    let output = host
        .command("sqlite3")
        .arg(database)
        .arg(format!("VACUUM INTO '{}'", copy.display()))
        .output()?;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

#[test]
fn a_backup_of_a_running_as_and_a_copy_of_a_stopped_one_both_restore_its_call_and_registrations()
-> Result<()> {
    let _machine = share_machine();
    let site = Site::new()?;
    let host = &site.host.namespace;
    let state = site.path("state");
    let mut server = site.server(&site.stored())?;
    site.register(&server, "erin", 7000, 600)?;
    let session = site.call(&server)?;
    back_up(host, &state.join("as.db"), &site.path("running.db"))?;
    site.register(&server, "frank", 7000, 600)?;
    assert!(server.process.stop()?.success());
    fs::copy(state.join("as.db"), site.path("stopped.db"))?;

    for (copy, contacts) in
        [("running.db", &["erin:7000"][..]), ("stopped.db", &["erin:7000", "frank:7000"])]
    {
        server.process.kill()?;
        for file in ["as.db-wal", "as.db-shm", "as.lock"] {
            fs::remove_file(state.join(file))?;
        }
        fs::copy(site.path(copy), state.join("as.db"))?;
        server.process.restart()?;
        assert_eq!(site.contacts(&server)?, contacts);
        assert_eq!(site.ctl::<Vec<Value>>(&server, "calls")?.len(), 1);
    }
    site.hang_up(session)
}

/// The thread of each sync that a daemon makes during `work`.
fn syncs_during(
    host: &Namespace,
    daemon: &Process,
    work: impl FnOnce() -> Result<()>,
) -> Result<Vec<String>> {
    let mut strace =
        host.spawn(&format!("strace -f -Y -e trace=fsync,fdatasync -p {}", daemon.id()))?;
    strace.wait_for_output("attached")?;
    work()?;
    strace.stop()?;
    let thread = |line: &str| line.split(['<', '>']).nth(1).unwrap_or_default().to_owned();
    Ok(strace.output().lines().filter(|line| line.contains("sync(")).map(thread).collect())
}

#[test]
fn a_revoked_token_and_an_erased_user_are_on_the_disk_before_the_reply() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let host = world.host()?.namespace;
    let operator = testbed::MemoryFile::new(crate::support::deployment::TOKEN)?;
    let token = format!("--token-file {}", operator.path());
    let server =
        world.daemon(&host, &format!("context --state-dir {} {token}", folder.path().display()))?;
    let ask = |head: &str, body: &str| -> Result<String> {
        let headers = format!(
            "Authorization: Bearer {}\r\nContent-Type: application/json\r\n",
            crate::support::deployment::TOKEN
        );
        let response = crate::support::http::request(&host, 8463, head, &headers, body)?;
        assert!(response.contains(" 200 "), "{response}");
        Ok(response.split("\r\n\r\n").nth(1).unwrap_or_default().to_owned())
    };
    let issued: Value = serde_json::from_str(&ask("POST /v1/tokens", r#"{"user": "alice"}"#)?)?;
    let revocation = format!("DELETE /v1/tokens/{}", issued["id"].as_str().unwrap());
    for (head, body, is_synced) in [
        (&*revocation, "", true),
        ("PUT /v1/users/alice/presence", r#"{"near": ["tv"]}"#, false),
        ("DELETE /v1/users/alice", "", true),
    ] {
        assert_eq!(
            !syncs_during(&host, &server, || ask(head, body).map(drop))?.is_empty(),
            is_synced,
            "{head}"
        );
    }
    Ok(())
}

#[test]
fn the_thread_that_releases_buffered_packets_never_waits_for_a_checkpoint() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let host = world.host()?;
    let translator =
        world.translator(&host, &format!("--state-dir {}", folder.path().display()))?;
    let mut control = Control::connect(&host.namespace)?;
    let peer = |port| leg(([198, 51, 100, 1], port).into());
    let binding = control.create(Protocol::Udp, peer(4000), peer(5000))?.id;
    // Each writes two pages of the log, which is written back at 4,000.
    let moves = || (0..2200).try_for_each(|step| control.set_leg_a(binding, peer(6000 + step)));
    let threads = syncs_during(&host.namespace, &translator, moves)?;
    assert!(
        !threads.is_empty() && !threads.iter().any(|thread| thread == "translator"),
        "{threads:?}"
    );
    Ok(())
}
