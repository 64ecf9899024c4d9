//! An AS that is restarted with another users file.

use anyhow::Result;
use testbed::{
    Home, Host, MemoryFile, Process, World,
    call::{Call, Party},
    phone::{audio, description},
    wait_until,
};
use translator_user::Attach;

use crate::{LOAD, share_machine, support::expect_error, world};

/// The agents' password, for these users.
fn users_file(names: &[&str]) -> Result<String> {
    let all = std::fs::read_to_string(World::users()?.path())?;
    Ok(all
        .lines()
        .filter(|line| names.iter().any(|name| line.starts_with(name)))
        .flat_map(|line| [line, "\n"])
        .collect())
}

fn server(world: &World, host: &Host, users: &MemoryFile, flags: &str) -> Result<Process> {
    let own = host.port.ipv4;
    let control = Home::CONTROL;
    let api = Home::API;
    world.daemon(
        &host.namespace,
        &format!(
            "as --sip {own}:5060 --translator {control} --api {api} --users {} {flags}",
            users.path()
        ),
    )
}

#[test]
fn a_user_who_is_removed_loses_the_registration_for_good() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    for storage in
        [format!("--state-dir {}", folder.path().display()), "--store redis://127.0.0.1".to_owned()]
    {
        let host = world.host()?;
        let far = world.host()?;
        let mut redis = Process::spawn(host.namespace.command("redis-server").args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
        ]))?;
        redis.wait_for_output("Ready to accept")?;
        let _translator = world.translator(&host, "")?;
        let users = MemoryFile::new(users_file(&["alice", "bob"])?)?;
        let mut server =
            server(&world, &host, &users, &format!("{storage} --trust {}", far.port.ipv4))?;
        let sip = (host.port.ipv4, 5060).into();
        let [alice, bob] = [world.device("alice", sip, "")?, world.device("bob", sip, "")?];
        let carol = Party::new(&far.namespace, "carol", far.port.ipv4)?;
        let phones = [Party::on(&alice)?, Party::on(&bob)?];
        for listed in [&["alice"][..], &["alice", "bob"]] {
            users.set(users_file(listed)?)?;
            server.stop()?;
            server.restart()?;
            carol.phone.dial(&bob.user, sip, description(carol.address(), &[audio(4000)])?);
            expect_error(carol.phone.agreed(), "404");
        }
        Call::start(&carol, sip, &alice.user, &phones[0], LOAD)?.wait_for(10)?;
    }
    Ok(())
}

#[test]
fn after_the_password_has_changed_a_handover_fails_and_the_call_goes_on() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let host = world.host()?;
    let far = world.host()?;
    let _translator = world.translator(&host, "")?;
    let users = MemoryFile::new(users_file(&["alice"])?)?;
    let flags = format!("--state-dir {} --trust {}", folder.path().display(), far.port.ipv4);
    let mut server = server(&world, &host, &users, &flags)?;
    let mut alice = world.device("alice", (host.port.ipv4, 5060).into(), "")?;
    let mobile = Party::on(&alice)?;
    let plain = Party::new(&far.namespace, "carol", far.port.ipv4)?;
    let call = Call::start(&mobile, alice.proxy(), &plain.phone.uri, &plain, LOAD)?;
    users.set("alice:another")?;
    server.stop()?;
    server.restart()?;

    expect_error(alice.hand_over(&alice.cellular), "403");
    alice.agent.wait_for_output("the network of cell0 does not take the calls")?;
    alice.agent.wait_for_output("still on wlan0")?;
    alice.wait_until_on(&alice.wlan)?;
    expect_error(alice.switch_radio(&alice.cellular, std::time::Duration::ZERO), "403");
    alice.wait_until_on(&alice.wlan)?;
    call.wait_for(100)?;
    let session = call.sessions[1];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    assert_eq!(alice.status()?.handovers, 0);
    plain.phone.hang_up(session)?;
    wait_until("the BYE to arrive", || Ok(alice.status()?.calls == 0))
}
