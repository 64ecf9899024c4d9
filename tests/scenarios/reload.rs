//! SIGHUP: what it changes, what it refuses, and that calls go on.

use std::{fs, process::Command};

use anyhow::Result;
use serde_json::Value;
use testbed::{
    Process,
    call::{Call, Party},
    phone::{audio, description},
    roaming::{CELLS, Plan, Roaming},
    wait_until,
};
use translator_user::Attach;

use crate::{
    LOAD, share_machine,
    support::{
        configured::{
            AGENT, CONTEXT, DAEMONS, DiskFile, SERVER, TRANSLATOR, assert_reloads, first_host,
            reload, write,
        },
        expect_error,
        http::request,
        names::Certificates,
    },
    trim, world,
};

const OLD_TOKEN: &str = "the-token-of-last-year";
const NEW_TOKEN: &str = "the-token-of-this-year";

#[track_caller]
fn assert_says(daemon: &Process, parts: &[&str]) {
    let outcome = reload(daemon).unwrap();
    assert!(parts.iter().all(|part| outcome.contains(part)), "{parts:?} in {outcome}");
}

#[test]
fn every_daemon_takes_a_new_log_level_refuses_a_bad_file_and_names_what_needs_a_restart()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    for daemon in DAEMONS {
        let file = DiskFile::new(daemon.keys)?;
        let mut process =
            world.daemon(&host.namespace, &format!("{} --config {}", daemon.name, file.path()))?;
        let with = |more: &str| file.set(format!("{more}\n{}", daemon.keys));
        for (fault, cause) in [
            ("log = 'error'\nlgo = 1", "line 2: unknown key \"lgo\""),
            ("log = error", "line 1"),
            ("log = 'a=b=c'", "--log"),
            ("log-format = 'xml'", "line 1: invalid value 'xml'"),
        ] {
            with(fault)?;
            assert_says(&process, &["the old settings stay", cause]);
        }
        if daemon.name != CONTEXT.name {
            file.set("")?;
            assert_says(&process, &["the old settings stay", "required arguments"]);
        }
        file.set(daemon.keys)?;
        assert_reloads(&process);

        with("log = 'warn'\nlog-format = 'json'")?;
        for _ in 0..2 {
            assert!(reload(&process)?.ends_with("need a restart: log-format"));
        }
        assert!(process.stop()?.success());
        assert!(!process.output().contains("stopping"), "the level is still info");
    }
    Ok(())
}

#[test]
fn each_api_takes_a_new_token_and_certificate_together_or_not_at_all() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let host = first_host(&world)?;
    let [old, new] = [Certificates::new("IP:127.0.0.1")?, Certificates::new("IP:127.0.0.1")?];
    let install =
        |name: &str, from: &Certificates| write(folder.path(), name, fs::read(from.path(name))?);
    for daemon in [SERVER, AGENT, CONTEXT] {
        let port = daemon.api.unwrap();
        let token = write(folder.path(), "token", OLD_TOKEN)?;
        let chain = install("chain.pem", &old)?;
        let key = install("key.pem", &old)?;
        let secrets =
            format!("token-file = {token:?}\ntls-certificate = {chain:?}\ntls-key = {key:?}\n");
        let file = DiskFile::new(format!("{}{secrets}", daemon.keys))?;
        let process =
            world.daemon(&host.namespace, &format!("{} --config {}", daemon.name, file.path()))?;
        let admits = |token: &str| -> Result<bool> {
            let header = format!("Authorization: Bearer {token}\r\n");
            Ok(!request(&host.namespace, port, "GET /v1/status", &header, "")?
                .starts_with("HTTP/1.0 401"))
        };
        let is_signed_by = |authority: &Certificates| {
            let flags = format!(
                "-connect 127.0.0.1:{port} -verify_return_error -CAfile {}",
                authority.path("ca.pem")
            );
            host.namespace.run(&format!("openssl s_client {flags}")).is_ok()
        };
        let has = |token, authority| -> Result<_> { Ok([admits(token)?, is_signed_by(authority)]) };

        fs::write(&token, NEW_TOKEN)?;
        install("chain.pem", &new)?;
        assert_says(&process, &["the old settings stay", "key.pem"]);
        assert_eq!([has(OLD_TOKEN, &old)?, has(NEW_TOKEN, &new)?], [[true; 2], [false; 2]]);
        install("key.pem", &new)?;
        assert_reloads(&process);
        assert_eq!([has(OLD_TOKEN, &old)?, has(NEW_TOKEN, &new)?], [[false; 2], [true; 2]]);

        file.set(daemon.keys)?;
        assert_says(&process, &["need a restart: tls-certificate, token-file"]);
        assert_eq!([admits(OLD_TOKEN)?, is_signed_by(&new)], [false, true]);
        assert!(!process.output().contains(NEW_TOKEN));
    }
    Ok(())
}

#[test]
fn an_as_reaches_its_translator_again_when_both_have_the_new_secrets() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    let [old, new] = [Certificates::new("IP:127.0.0.1")?, Certificates::new("IP:127.0.0.1")?];
    let tokens = [DiskFile::new(OLD_TOKEN)?, DiskFile::new(NEW_TOKEN)?];
    let of_translator = |token: &DiskFile, own: &Certificates| {
        let [chain, key] = ["chain.pem", "key.pem"].map(|name| own.path(name));
        format!(
            "{}token-file = {:?}\ntls-certificate = {chain:?}\ntls-key = {key:?}",
            TRANSLATOR.keys,
            token.path()
        )
    };
    let of_server = |token: &DiskFile, peer: &Certificates| {
        let token = token.path();
        let authority = peer.path("ca.pem");
        format!(
            "{}translator-tls = true\ntranslator-token-file = {token:?}\ntls-ca = {authority:?}",
            SERVER.keys
        )
    };
    let files = [
        DiskFile::new(of_translator(&tokens[0], &old))?,
        DiskFile::new(of_server(&tokens[0], &old))?,
    ];
    let translator =
        world.daemon(&host.namespace, &format!("translator --config {}", files[0].path()))?;
    files[0].set(of_translator(&tokens[1], &new))?;
    assert_reloads(&translator);

    let mut server = world.daemon(&host.namespace, &format!("as --config {}", files[1].path()))?;
    server.wait_for_output("certificate")?;
    files[1].set(of_server(&tokens[1], &new))?;
    assert_reloads(&server);
    server.wait_for_output("answers again")
}

#[test]
fn users_passwords_and_policies_change_during_a_call_that_loses_nothing() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    let far = world.host()?;
    let users = DiskFile::new("alice:old")?;
    let password = DiskFile::new("old")?;
    let networks = DiskFile::new("")?;
    let keys = format!(
        "{}users = {:?}\naccess-networks = {:?}\n",
        SERVER.keys,
        users.path(),
        networks.path()
    );
    let file = DiskFile::new(&keys)?;
    let translator = world.translator(&host, "")?;
    let server = world.daemon(&host.namespace, &format!("as --config {}", file.path()))?;
    let sip = (host.port.ipv4, 5060).into();
    let alice = world.device("alice", sip, &format!("--password-file {}", password.path()))?;
    let mobile = Party::on(&alice)?;
    let plain = Party::new(&far.namespace, "carol", far.port.ipv4)?;
    let refusal = |status| {
        plain.phone.dial(&alice.user, sip, description(plain.address(), &[audio(4000)]).unwrap());
        expect_error(plain.phone.agreed(), status);
    };
    refusal("407");
    file.set(format!("{keys}trust = '{}'\nmax-calls = 1", far.port.ipv4))?;
    assert_reloads(&server);
    let call = Call::start(&plain, sip, &alice.user, &mobile, LOAD)?;
    refusal("503");

    users.set("bob:new\nalice hunter2")?;
    assert_says(&server, &["the old settings stay", &users.path(), "line 2"]);
    assert!(!server.output().contains("hunter2"));
    alice.hand_over(&alice.cellular)?;

    users.set("alice:new")?;
    password.set("new")?;
    [&server, &alice.agent, &translator].into_iter().for_each(assert_reloads);
    alice.hand_over(&alice.wlan)?;

    networks.set(format!(
        "[[network]]\nname = 'narrow'\nprefix = '{}/32'\nkbit = 1",
        alice.cellular.ipv4
    ))?;
    assert_reloads(&server);
    expect_error(alice.hand_over(&alice.cellular), "narrow has 1 kbit/s left");

    users.set("bob:new")?;
    assert_reloads(&server);
    refusal("404");
    call.wait_for(50)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn an_agent_that_was_refused_registers_as_soon_as_it_has_the_right_password() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    let device = world.host()?;
    let users = DiskFile::new("alice:right")?;
    let password = DiskFile::new("wrong")?;
    let file = DiskFile::new(SERVER.keys)?;
    let _server = world.daemon(
        &host.namespace,
        &format!("as --config {} --users {}", file.path(), users.path()),
    )?;
    let own = DiskFile::new(AGENT.keys.replace("10.1.0.1", "10.1.0.2"))?;
    let flags = format!("ue --config {} --password-file {}", own.path(), password.path());
    let mut agent = world.daemon(&device.namespace, &flags)?;
    agent.wait_for_output("registration failed")?;
    password.set("right")?;
    assert_reloads(&agent);
    // Its next attempt would be due in 30 s, which is longer than this waits.
    wait_until("the agent to register", || {
        Ok(world.ctl::<Value>(&device.namespace, "status")?["registered"] == true)
    })
}

#[test]
fn a_router_serves_the_users_of_its_new_file() -> Result<()> {
    let _machine = share_machine();
    let mut world = world(Attach::Auto)?;
    world.ipv6 = true;
    let mut roaming = Roaming::new(world, &Plan { routers: [true; CELLS], ..Plan::default() })?;
    let users = DiskFile::new("bob:secret")?;
    for (router, cell) in roaming.routers.iter_mut().flatten().zip(&roaming.cells) {
        let command_line = fs::read_to_string(format!("/proc/{}/cmdline", router.id()))?;
        let flags = command_line.split('\0').skip(1).collect::<Vec<_>>().join(" ");
        router.stop()?;
        *router = roaming
            .world
            .daemon(&cell.namespace, &flags.replace(&roaming.users.path(), &users.path()))?;
    }
    users.set(fs::read(roaming.users.path())?)?;
    roaming.routers.iter().flatten().for_each(assert_reloads);
    assert_eq!(roaming.walk(&[1])?, "fast handover");
    Ok(())
}

#[test]
fn users_that_came_through_a_pipe_are_not_lost() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    let file = DiskFile::new(SERVER.keys)?;
    let mut shell: Command = host.namespace.command("bash");
    shell
        .args(["-c", r#"exec "$0" as --config "$1" --users <(echo alice:secret)"#])
        .arg(trim())
        .arg(file.path());
    assert_says(&Process::daemon(shell)?, &["the old settings stay", "is a pipe"]);
    Ok(())
}
