//! Install, start, reload, upgrade, remove and purge.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use anyhow::Result;
use aya::programs::{ProgramType, loaded_programs};
use serde_json::Value;
use testbed::{
    World,
    call::{Call, Load, Party},
    wait_until,
};
use translator_common::Marker;

use super::machine::{Machine, package};
use crate::support::{
    configured::{AGENT, CONTEXT, DAEMONS, Daemon, ROUTER, SERVER, TRANSLATOR},
    expect_error,
};

const LIGHT: Load = Load { packets: 50, bits: 1e5 };
const ALL_UNITS: &str = "trim-translator trim-as trim-ue trim-context trim-access-router";

/// For all five on the guest, with their APIs guarded as in the packaged files.
fn keys_of(daemon: Daemon) -> String {
    let keys = daemon.keys.replace("eth0", if daemon.name == AGENT.name { "up1" } else { "up0" });
    if daemon.name == ROUTER.name { keys } else { keys + "local-group = 'trim'\n" }
}

fn network_programs() -> usize {
    let kinds = [ProgramType::SchedClassifier.into(), ProgramType::Xdp.into()];
    loaded_programs().flatten().filter(|program| kinds.contains(&program.program_type())).count()
}

fn devices() -> Result<Vec<String>> {
    let names = fs::read_dir("/sys/class/net")?
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    Ok(names.filter(|name| name.starts_with("trim")).collect())
}

fn assert_left_alone_by_udev(machine: &Machine, device: &str) -> Result<()> {
    let properties =
        machine.run(&format!("udevadm info --wait-for-initialization /sys/class/net/{device}"))?;
    assert!(
        properties.contains("/50-trim.link") && properties.contains("NM_UNMANAGED=1"),
        "{properties}"
    );
    Ok(())
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn every_unit_starts_and_reloads_and_removal_leaves_nothing() -> Result<()> {
    let machine = Machine::new()?;
    machine.run("groupadd --system trim")?;
    machine.install(&package("today")?)?;
    assert_eq!(machine.run("id --groups --name trim")?, "trim");
    assert_eq!(machine.run("systemctl list-units --no-legend trim-*")?, "");

    machine.namespace.sysctl("ipv6/conf/all/forwarding", 1)?;
    for daemon in DAEMONS {
        machine.configure(daemon.name, &keys_of(daemon))?;
        machine.run(&format!("trim doctor --config /etc/trim/{}.toml", daemon.name))?;
    }
    machine.run(&format!("systemctl enable --now {ALL_UNITS}"))?;
    let status = "trim ctl --api 127.0.0.1:8461 status";
    machine.run(status)?;
    expect_error(
        machine.run(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups {status}")),
        "group trim",
    );
    assert!(
        !machine
            .run("journalctl --output cat --identifier systemd --priority warning")?
            .contains("trim")
    );

    for daemon in DAEMONS {
        let name = daemon.name;
        let keys = keys_of(daemon);
        let process = machine.property(name, "MainPID")?;
        machine.configure(name, &format!("{keys}lgo = 1"))?;
        expect_error(machine.run(&format!("systemctl reload trim-{name}")), "failed");
        wait_until("the journal to say why", || {
            Ok(machine.journal(name)?.contains("unknown key \"lgo\""))
        })?;
        machine.configure(name, &format!("{keys}log-format = 'json'"))?;
        machine.run(&format!("systemctl reload trim-{name}"))?;
        machine.wait_for_property(name, "StatusText", |status| {
            status.ends_with("need a restart: log-format")
        })?;
        assert_eq!(machine.property(name, "ActiveState")?, "active");
        assert_eq!(machine.property(name, "MainPID")?, process);
        assert_eq!(machine.property(name, "NRestarts")?, "0");
    }

    let own_mac = Marker::DEVICE_MAC.map(|byte| format!("{byte:02x}")).join(":");
    let mut with_own_mac = 0;
    for device in devices()? {
        assert_left_alone_by_udev(&machine, &device)?;
        with_own_mac += usize::from(
            fs::read_to_string(format!("/sys/class/net/{device}/address"))?.trim() == own_mac,
        );
    }
    assert!(with_own_mac >= 2 && network_programs() > 0);

    fs::write("/etc/trim/users", "alice:secret")?;
    machine.run("chmod 600 /etc/trim/users")?;
    machine.configure(SERVER.name, &format!("{}users = '/etc/trim/users'", SERVER.keys))?;
    assert!(
        machine
            .run("trim doctor --files --config /etc/trim/as.toml")?
            .contains("warn  cannot read /etc/trim/users")
    );

    machine.run("dpkg --remove trim")?;
    assert_eq!(
        machine.run("systemctl list-units --no-legend --state active,activating trim-*")?,
        ""
    );
    assert_eq!(machine.run("find /etc/systemd/system -name trim-*")?, "");
    assert_eq!(devices()?, [""; 0]);
    wait_until("the programs to be unloaded", || Ok(network_programs() == 0))?;
    assert!(Path::new("/etc/trim/as.toml").exists());

    machine.install(&package("today")?)?;
    machine.run("systemctl start trim-translator trim-ue")?;
    machine.run("dpkg --purge trim")?;
    assert!(
        devices()?.is_empty()
            && !Path::new("/var/lib/trim").exists()
            && !Path::new("/etc/trim/as.toml").exists()
    );
    machine.namespace.sysctl("ipv6/conf/all/forwarding", 0)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn a_unit_whose_start_fails_says_so_and_keeps_trying() -> Result<()> {
    let machine = Machine::new()?;
    machine.install(&package("today")?)?;
    machine.configure(
        TRANSLATOR.name,
        &TRANSLATOR.keys.replace("eth0", "up0").replace(".0.2", ".0.77"),
    )?;
    machine.configure(SERVER.name, &format!("{}store = 'redis://127.0.0.1'", SERVER.keys))?;
    machine.run("systemctl start trim-context")?;
    machine.run("systemctl stop trim-context")?;
    machine.run("rm --force /var/lib/trim/context/context.db-wal")?;
    fs::write("/var/lib/trim/context/context.db", "no database ".repeat(1000))?;

    let causes = [
        (TRANSLATOR.name, "not an address of this host"),
        (SERVER.name, "Redis"),
        (CONTEXT.name, "damaged"),
    ];
    for (name, _) in causes {
        expect_error(machine.run(&format!("systemctl start trim-{name}")), "failed");
    }
    for (name, cause) in causes {
        // In emulation the attempts may be too slow to reach systemd's default limit, of five in
        // ten seconds.
        assert_eq!(machine.property(name, "StartLimitIntervalUSec")?, "0");
        machine.wait_for_property(name, "NRestarts", |count| {
            count.parse().is_ok_and(|count: u32| count > 5)
        })?;
        assert!(machine.journal(name)?.contains(cause));
    }

    machine.run("ip address add 10.1.0.77/24 dev up0")?;
    let _redis = machine.namespace.spawn("redis-server --bind 127.0.0.1 --dir /tmp")?;
    // An attempt to start may hold the store's lock for a moment.
    wait_until("the reset", || {
        Ok(machine.run("trim reset --state-dir /var/lib/trim/context").is_ok())
    })?;
    causes.iter().try_for_each(|(name, _)| {
        machine.wait_for_property(name, "ActiveState", |state| state == "active")
    })
}

/// The guest is the home network. The agent's unit runs in the namespace of a device.
#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn upgrades_during_a_call_lose_nothing_and_respect_the_policy() -> Result<()> {
    let machine = Machine::new()?;
    let runs_release = !machine.run("uname --kernel-release")?.starts_with("6.1.");
    machine.install(&package(if runs_release { "released" } else { "today" })?)?;
    let far = machine.world.host()?;
    let [wlan, _cellular] = machine.world.radios()?;
    let users = fs::read_to_string(World::users()?.path())?;
    fs::write("/etc/trim/users", &users)?;
    fs::write(
        "/etc/trim/password",
        users.lines().next().and_then(|line| line.strip_prefix("alice:")).unwrap(),
    )?;
    machine.configure(TRANSLATOR.name, &TRANSLATOR.keys.replace("eth0", "up0"))?;
    machine.configure(
        SERVER.name,
        &format!("{}users = '/etc/trim/users'\ntrust = '{}'", SERVER.keys, far.port.ipv4),
    )?;
    let keys = AGENT.keys.replace("'eth0'", "['wlan0', 'cell0']").replace("10.1.0.1", "10.1.0.2");
    machine.configure(AGENT.name, &format!("{keys}password-file = '/etc/trim/password'"))?;
    machine.add_drop_in(
        AGENT.name,
        &format!("[Service]\nNetworkNamespacePath={}\n", wlan.host.path()),
    )?;

    let daemons = [TRANSLATOR.name, SERVER.name, AGENT.name];
    for name in daemons {
        machine.run(&format!("systemctl start trim-{name}"))?;
        wait_until("the daemon to be ready", || Ok(machine.journal(name)?.contains("ready:")))?;
    }
    let is_settled = || Ok(machine.world.ctl::<Value>(&wlan.host, "status")?["settled"] == true);
    wait_until("the agent to settle", is_settled)?;
    let mobile = Party::new(&wlan.host, "alice", "10.255.0.1".parse()?)?;
    let plain = Party::new(&far.namespace, "carol", far.port.ipv4)?;
    let call = Call::start(&mobile, "10.255.0.1:5060".parse()?, &plain.phone.uri, &plain, LIGHT)?;

    let processes =
        || daemons.iter().map(|name| machine.property(name, "MainPID")).collect::<Result<Vec<_>>>();
    let before = processes()?;
    machine.forbid_services(true)?;
    machine.install(&package("today")?)?;
    assert_eq!(processes()?, before);
    machine.forbid_services(false)?;

    machine.install(&package("today")?)?;
    for process in processes()? {
        assert_eq!(
            fs::metadata(format!("/proc/{process}/exe"))?.ino(),
            fs::metadata("/usr/bin/trim")?.ino()
        );
    }
    assert_eq!(machine.property(CONTEXT.name, "ActiveState")?, "inactive");
    machine.run("systemctl reload trim-translator trim-as trim-ue")?;
    wait_until("the agent to settle", is_settled)?;
    machine.world.ctl::<Value>(&wlan.host, "handover cell0")?;
    call.wait_for(50)?;
    let session = call.sessions[0];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    println!("{report}");
    mobile.phone.hang_up(session)?;
    plain.phone.ended()?;
    // The package's own reset does not look into the device's namespace.
    machine.run("systemctl stop trim-ue")?;
    wlan.host.run("trim reset --state-dir /var/lib/trim/ue").map(drop)
}
