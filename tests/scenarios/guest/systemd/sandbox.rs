//! What the packaged agent can reach from inside its unit.

use std::fs;

use anyhow::Result;
use testbed::{MemoryFile, Process, wait_until};

use super::machine::{Machine, package};
use crate::support::{configured::AGENT, expect_error};

const DROP_IN: &str = "/usr/share/doc/trim/examples/systemd/radio-command.conf";
const RADIO_COMMAND: &str = "/usr/local/bin/switch-radio";

/// As Debian sets it up, but on a cable.
fn supplicant(machine: &Machine) -> Result<Process> {
    let configuration =
        MemoryFile::new("ctrl_interface=DIR=/run/wpa_supplicant GROUP=netdev\nap_scan=0\n")?;
    let mut process = machine
        .namespace
        .spawn(&format!("wpa_supplicant -dd -Dwired -iup0 -c{}", configuration.path()))?;
    process.wait_for_output("Added interface up0")?;
    Ok(process)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn the_agent_reaches_a_supplicant_of_group_netdev_also_if_that_group_was_missing() -> Result<()> {
    let machine = Machine::new()?;
    machine.run("groupdel netdev")?;
    machine.install(&package("today")?)?;
    let mut supplicant = supplicant(&machine)?;
    assert_eq!(machine.run("stat --format %a,%G /run/wpa_supplicant/up0")?, "770,netdev");
    let keys = AGENT.keys.replace("eth0", "up0");
    machine.configure(
        AGENT.name,
        &format!("{keys}register = false\nsupplicant = '/run/wpa_supplicant/up0'"),
    )?;
    machine.run("systemctl start trim-ue")?;
    // It logs this when it answers a client, and the agent is the only one.
    supplicant.wait_for_output("ctrl_sock-sendto")?;
    assert!(!machine.journal(AGENT.name)?.contains("ermission denied"));
    supplicant.stop().map(drop)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn a_radio_command_can_run_dhclient_and_wpa_cli_with_the_documented_drop_in() -> Result<()> {
    let machine = Machine::new()?;
    machine.install(&package("today")?)?;
    let mut supplicant = supplicant(&machine)?;
    let home = machine.world.home(machine.world.host()?, "--trust 10.0.0.0/8", "")?;
    let offer = "--dhcp-range=10.2.0.50,10.2.0.50 --dhcp-option=option:dns-server,10.2.0.53 \
                 --dhcp-option=option:router";
    let own = "--no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro";
    let mut dhcp = machine.world.internet.router.spawn(&format!("dnsmasq {own} {offer}"))?;
    dhcp.wait_for_output("IP range")?;
    let script = "#!/bin/sh -e\nip link set $2 up\necho the link is up\ndhclient -1 $2\nwpa_cli \
                  -i up0 ping\n";
    fs::write(RADIO_COMMAND, script)?;
    machine.run(&format!("chmod 755 {RADIO_COMMAND}"))?;
    let keys =
        AGENT.keys.replace("'eth0'", "['up0', 'up1']").replace("10.1.0.1", &home.sip.to_string());
    machine.configure(AGENT.name, &format!("{keys}radio-command = '{RADIO_COMMAND}'"))?;
    let switch = || {
        machine.run("systemctl restart trim-ue")?;
        wait_until("the agent to settle", || {
            Ok(machine.run("trim ctl --json status")?.contains("\"settled\":true"))
        })?;
        machine.run("trim ctl handover up1 --hard")
    };
    expect_error(switch(), RADIO_COMMAND);
    wait_until("ip to have worked", || {
        Ok(machine.journal(AGENT.name)?.contains("the link is up"))
    })?;

    machine.add_drop_in(AGENT.name, &fs::read_to_string(DROP_IN)?)?;
    switch()?;
    assert!(machine.run("ip address show dev up1")?.contains("10.2.0.50"));
    assert!(fs::read_to_string("/etc/resolv.conf")?.contains("10.2.0.53"));
    machine.run("systemctl restart trim-ue")?;
    let dhclient = fs::read_to_string("/run/dhclient.pid")?;
    machine.run(&format!("kill {dhclient}"))?;
    fs::write("/etc/resolv.conf", "")?;
    supplicant.stop().map(drop)
}
