//! What a service manager hears of a daemon, and an address that comes after the start.

use std::{
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    process::Command,
};

use anyhow::Result;
use nix::sys::signal::Signal;
use testbed::{
    Home, Host, Process, WAIT_TIMEOUT,
    call::{Call, Party},
};
use translator_user::Attach;

use crate::{
    LOAD, share_machine,
    support::configured::{DAEMONS, Daemon, DiskFile, ROUTER, SERVER, first_host, write},
    trim, world,
};

fn next_message(manager: &UnixDatagram) -> Result<String> {
    let mut message = [0; 4096];
    manager.set_read_timeout(Some(WAIT_TIMEOUT))?;
    let length = manager.recv(&mut message)?;
    Ok(String::from_utf8(message[..length].to_vec())?)
}

fn command(host: &Host, daemon: Daemon, file: &DiskFile, socket: &str) -> Command {
    let mut command = host.namespace.command(trim());
    command.args([daemon.name, "--config", &file.path()]).env("NOTIFY_SOCKET", socket);
    command
}

#[test]
fn every_daemon_tells_its_manager_when_it_is_ready_reloads_and_stops() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    let manager = host
        .namespace
        .enter(|| Ok(UnixDatagram::bind_addr(&SocketAddr::from_abstract_name("manager")?)?))?;
    for daemon in DAEMONS {
        let file = DiskFile::new(daemon.keys)?;
        let mut process = Process::spawn(&mut command(&host, daemon, &file, "@manager"))?;
        assert!(next_message(&manager)?.starts_with("READY=1\n"));
        assert!(process.output().contains("ready:"));
        file.set("nonsense")?;
        process.signal(Signal::SIGHUP)?;
        assert!(next_message(&manager)?.starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert!(next_message(&manager)?.starts_with("READY=1\nSTATUS=cannot reload"));
        assert!(process.stop()?.success());
        assert_eq!(next_message(&manager)?, "STOPPING=1\n");
    }
    Ok(())
}

#[test]
fn a_daemon_without_its_store_or_its_address_never_says_that_it_is_ready() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let host = first_host(&world)?;
    let socket = folder.path().join("manager").display().to_string();
    let manager = UnixDatagram::bind(&socket)?;
    for store in ["translator", "as", "agent", "context"] {
        write(folder.path(), &format!("{store}.db"), "no database ".repeat(1000))?;
    }
    let with_store = DAEMONS.into_iter().filter(|daemon| daemon.name != ROUTER.name);
    let damaged = with_store.map(|daemon| {
        (daemon, format!("{}state-dir = {:?}", daemon.keys, folder.path()), "damaged")
    });
    let others = [
        (SERVER, format!("{}store = 'redis://127.0.0.1'", SERVER.keys), "Redis"),
        (ROUTER, ROUTER.keys.replace("::2", "::9"), "does not have"),
    ];
    for (daemon, keys, cause) in damaged.chain(others) {
        let file = DiskFile::new(keys)?;
        let mut process = Process::spawn(&mut command(&host, daemon, &file, &socket))?;
        assert_eq!(process.wait()?.code(), Some(1));
        assert!(process.output().contains(cause));
    }
    // Messages keep their order, so this one is the first only if none was sent before.
    UnixDatagram::unbound()?.send_to(b"nothing", &socket)?;
    assert_eq!(next_message(&manager)?, "nothing");
    Ok(())
}

#[test]
fn an_as_on_a_wildcard_takes_calls_on_an_address_that_comes_later() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = world.host()?;
    let far = world.host()?;
    let _translator = world.translator(&host, "")?;
    let users = testbed::World::users()?;
    let own = format!("--sip 0.0.0.0:5060 --translator {} --api {}", Home::CONTROL, Home::API);
    let mut server = world.daemon(
        &host.namespace,
        &format!("as {own} --users {} --trust {}", users.path(), far.port.ipv4),
    )?;

    host.namespace.run("ip address add 10.1.0.77/24 dev eth0")?;
    server.wait_for_output("SIP on 10.1.0.77:5060")?;
    let sip = "10.1.0.77:5060".parse()?;
    let alice = world.device("alice", sip, "")?;
    let mobile = Party::on(&alice)?;
    let plain = Party::new(&far.namespace, "carol", far.port.ipv4)?;
    Call::start(&plain, sip, &alice.user, &mobile, LOAD)?.wait_for(10)
}
