//! Stores that are full, damaged, in use, or from an earlier release.

use std::{fs, os::unix::fs::FileExt};

use anyhow::Result;
use app_server::api::{Session, Status};
use serde_json::{Value, json};
use testbed::{control::Control, wait_until};
use translator_user::Attach;
use ue_agent::ProgramSession;

use crate::{
    Basic, LOAD, share_machine,
    support::{
        disk::SmallDisk,
        expect_error,
        http::{AGENT, AS, get, health_is},
        in_repository,
    },
};

#[test]
fn on_a_full_disk_calls_go_on_and_everything_is_written_once_there_is_room() -> Result<()> {
    let _machine = share_machine();
    let disk = SmallDisk::mount()?;
    let records = disk.path().join("records");
    let mut setup =
        Basic::stored(Attach::Tc, disk.path(), &format!("--call-records {}", records.display()))?;
    disk.fill()?;

    setup.hang_up(setup.call_out(LOAD)?)?;
    let call = setup.call_out(LOAD)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    let home = setup.home.host.namespace.clone();
    let device = setup.alice.namespace.clone();
    for (host, port) in [(&home, AS), (&device, AGENT)] {
        assert!(
            health_is(host, port, "503", "database or disk is full\n")?,
            "{}",
            get(host, port, "/healthz")?
        );
    }
    for daemon in [&setup.home.server, &setup.home.translator, &setup.alice.agent] {
        assert!(daemon.output().contains("ERROR cannot write"), "{}", daemon.output());
    }

    disk.make_room()?;
    wait_until("all to be written", || {
        let is_well =
            health_is(&home, AS, "200", "ok\n")? && health_is(&device, AGENT, "200", "ok\n")?;
        Ok(is_well && setup.home.stats()?.store_fault.is_none())
    })?;
    assert_eq!(
        serde_json::from_str::<Value>(&fs::read_to_string(&records)?)?["reason"],
        "the caller hung up"
    );
    [&mut setup.home.server, &mut setup.home.translator, &mut setup.alice.agent]
        .into_iter()
        .try_for_each(|one| one.restart())?;
    setup.alice.hand_over(&setup.alice.wlan)?;
    let report = setup.hang_up(call)?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_handover_that_a_full_disk_kept_from_the_stores_stands_when_the_daemons_restart() -> Result<()>
{
    let _machine = share_machine();
    let disk = SmallDisk::mount()?;
    let mut setup = Basic::stored(Attach::Tc, disk.path(), "")?;
    let call = setup.call_out(LOAD)?;
    let home = &mut setup.home;
    let alice = &setup.alice;
    // Nothing of the set-up is still to be written.
    assert!(home.server.stop()?.success());
    home.server.restart()?;
    disk.fill()?;
    alice.hand_over(&alice.cellular)?;
    let binding = home.calls()?[0].streams[0].anchor.id;
    for has_translator_too in [false, true] {
        home.server.kill()?;
        if has_translator_too {
            home.translator.restart()?;
        }
        home.server.restart()?;
        wait_until("the AS to have told its translator", || Ok(home.calls()?[0].settled))?;
        assert_eq!(home.calls()?[0].handover_count, 0);
        assert_eq!(
            Control::connect(&home.host.namespace)?.binding(binding)?.a.address,
            Some(alice.cellular.ipv4)
        );
        call.wait_for(100)?;
    }
    // The AS takes this for no move at all.
    alice.hand_over(&alice.wlan)?;
    alice.cellular.cut()?;
    call.wait_for(100)?;
    let report = setup.hang_up(call)?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_daemon_refuses_a_store_that_is_damaged_or_in_use_and_media_flows_on() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let mut setup = Basic::stored(Attach::Tc, folder.path(), "")?;
    let call = setup.call_out(LOAD)?;
    let state = folder.path().join("home");
    let second = format!(
        "as --sip 127.0.0.1:5070 --api 127.0.0.1:0 --translator 127.0.0.1:8462 --state-dir {}",
        state.display()
    );
    expect_error(
        setup.world.daemon(&setup.home.host.namespace, &second),
        "as.db is in use by another process",
    );

    for (daemon, name) in
        [(&mut setup.home.server, "as"), (&mut setup.home.translator, "translator")]
    {
        daemon.kill()?;
        let log = fs::File::options().write(true).open(state.join(format!("{name}.db-wal")))?;
        log.write_all_at(&[0x55; 64], 100)?;
        expect_error(daemon.restart(), &format!("{name}.db is damaged"));
    }
    call.wait_for(200)?;
    assert!(call.finish()?.is_complete());
    Ok(())
}

/// The folders are from a call between Alice's phone and Carol, after two handovers, and a session
/// of a program.
#[test]
fn what_format_1_has_stored_opens_whole() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    for file in ["home/as.db", "home/translator.db", "device/agent.db", "device/translator.db"] {
        let copy = folder.path().join(file);
        fs::create_dir_all(copy.parent().unwrap())?;
        fs::copy(in_repository("tests/stored/format-1").join(file), copy)?;
    }
    let flags = |name| format!("--state-dir {}", folder.path().join(name).display());
    let setup = Basic::with_flags(
        crate::world(Attach::Tc)?,
        [&flags("home"), &flags("home")],
        |world, home| world.device("alice", home.sip, &flags("device")),
    )?;
    assert_eq!(setup.home.ctl::<Status>("status")?.calls, 2);
    assert_eq!(
        (setup.home.stats()?.bindings, setup.alice.status()?.translator.unwrap().bindings),
        (3, 3)
    );
    assert_eq!(
        (
            setup.alice.ctl::<Vec<ProgramSession>>("sessions")?.len(),
            setup.alice.status()?.accepting.len()
        ),
        (1, 1)
    );

    setup.alice.hand_over(&setup.alice.cellular)?;
    let call = setup.home.calls()?.into_iter().find(|call| call.streams.len() == 2).unwrap();
    let session: Session = setup.home.ctl(&format!("session {}", call.id))?;
    assert_eq!(session.summary.handover_count, 3);
    assert!(
        session
            .bindings
            .iter()
            .all(|binding| binding.info.a.address == Some(setup.alice.cellular.ipv4))
    );
    Ok(())
}

#[test]
fn the_context_that_format_1_has_stored_opens_whole() -> Result<()> {
    let _machine = share_machine();
    let world = crate::world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    fs::copy(
        concat!(env!("CARGO_MANIFEST_DIR"), "/stored/format-1/context/context.db"),
        folder.path().join("context.db"),
    )?;
    let host = world.host()?.namespace;
    let _server =
        world.daemon(&host, &format!("context --state-dir {}", folder.path().display()))?;
    let ask =
        |what: &str| world.ctl::<Value>(&host, &format!("--api 127.0.0.1:8463 context {what}"));
    let context = ask("--user alice show")?;
    assert_eq!(context["preferences"]["devices"], json!(["tv", "pc"]));
    let tv = context["devices"]
        .as_array()
        .unwrap()
        .iter()
        .find(|device| device["name"] == "tv")
        .unwrap();
    assert_eq!([&tv["features"]["screen"], &tv["is_near"]], [&json!(55.0), &json!(true)]);
    assert_eq!(ask("--user alice habits")?[0]["device"], "tv");
    assert_eq!(ask("networks")?[0]["condition"]["available_kbit"], 2000);
    assert_eq!(ask("tokens")?[0]["user"], "alice");
    Ok(())
}
