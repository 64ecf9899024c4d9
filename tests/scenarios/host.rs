//! The daemons on a host that has settings, routes and sockets of its own.

use std::{
    collections::{BTreeSet, HashSet},
    net::UdpSocket,
};

use anyhow::Result;
use testbed::{Namespace, World, wait_until};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{
        configured::{AGENT, DAEMONS, DiskFile, ROUTER, TRANSLATOR},
        host_settings::{advertise_router, settings},
        relay::{Family, Pair, Relay, pass},
    },
    trim, world,
};

/// The routing protocol that marks the agent's rules and routes.
const OWN_PROTOCOL: &str = "proto 116";

#[track_caller]
fn assert_same(before: &BTreeSet<String>, now: &BTreeSet<String>, moment: &str) {
    let changed: Vec<_> = before.symmetric_difference(now).collect();
    assert!(changed.is_empty(), "{moment}: {changed:#?}");
}

fn without_trim(settings: BTreeSet<String>) -> BTreeSet<String> {
    // A kernel without TCX shows our filters, and the qdisc that they need.
    let marks = ["trim", OWN_PROTOCOL, "clsact", " bpf "];
    settings.into_iter().filter(|line| !marks.iter().any(|mark| line.contains(mark))).collect()
}

#[test]
fn starting_running_and_stopping_change_nothing_that_is_not_the_daemon_s_own() -> Result<()> {
    let _machine = share_machine();
    for daemon in DAEMONS {
        let world = world(Attach::Tc)?;
        let host = world.host()?;
        let namespace = &host.namespace;
        world.internet.connect(namespace, "eth1")?;
        namespace.sysctl("ipv4/conf/all/rp_filter", 1)?;
        if daemon.name == ROUTER.name {
            namespace.sysctl("ipv6/conf/all/forwarding", 1)?;
        } else {
            advertise_router(&host.port)?;
        }
        let before = settings(namespace)?;

        let file = DiskFile::new(daemon.keys)?;
        let folder = tempfile::tempdir()?;
        let plain = format!("{} --config {}", daemon.name, file.path());
        let start = |flags: &str| match daemon.name {
            "translator" => {
                world.daemon(namespace, &format!("{plain} --address 10.1.0.2 fd00:1::2 {flags}"))
            }
            "ue" => world.daemon(
                namespace,
                &format!("{plain} --interface eth0 eth1 --trust 10.9.0.1 {flags}"),
            ),
            _ => world.daemon(namespace, &format!("{plain} {flags}")),
        };
        let mut process = start("")?;
        assert_same(&before, &without_trim(settings(namespace)?), &format!("{} runs", daemon.name));
        process.restart()?;
        assert!(process.stop()?.success());
        assert_same(
            &before,
            &settings(namespace)?,
            &format!("{} was killed, started and stopped", daemon.name),
        );

        if [TRANSLATOR.name, AGENT.name].contains(&daemon.name) {
            let state = format!("--state-dir {}", folder.path().display());
            assert!(start(&state)?.stop()?.success());
            assert_same(
                &before,
                &without_trim(settings(namespace)?),
                &format!("{} left its programs", daemon.name),
            );
            namespace.run(&format!("{} reset {state}", trim().display()))?;
            assert_same(&before, &settings(namespace)?, &format!("{} was reset", daemon.name));
        }
    }
    Ok(())
}

#[test]
fn ipv6_media_follows_an_advertised_route_and_every_later_change() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Tc, Attach::Xdp] {
        let world = world(attach)?;
        let host = world.host()?;
        advertise_router(&host.port)?;
        let mut relay = Relay::on(world, host, "")?;
        let pair = relay.pair(Family::V6)?;
        pair.check()?;
        if attach == Attach::Xdp {
            relay.wait_for_xdp(&pair)?;
        }

        let host = relay.host.namespace.clone();
        let peer = relay.peers[1].port.ipv6;
        host.run(&format!("ip route add blackhole {peer}"))?;
        wait_until("the route to end", || {
            Ok(!pair.carries()? && relay.control.stats()?.drops["no_route"] > 0)
        })?;
        host.run(&format!("ip route replace {peer} via fd00:1::1 mtu 1280"))?;
        wait_until("the route to return", || pair.carries())?;
        pair.check_with(&[7; 1400])?;
        assert!(relay.control.stats()?.packets["too_big"] > 0);
    }
    Ok(())
}

#[test]
fn media_goes_on_when_the_host_switches_forwarding_off() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Tc, "")?;
    let pairs = [relay.pair(Family::V4)?, relay.pair(Family::V6)?];
    for value in [1, 0] {
        for setting in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
            relay.host.namespace.sysctl(setting, value)?;
        }
    }
    let new_pairs = [relay.pair(Family::V4)?, relay.pair(Family::V6)?];
    for pair in pairs.iter().chain(&new_pairs) {
        wait_until("media", || pair.carries())?;
        pair.check()?;
    }
    Ok(())
}

/// Opens sockets until the kernel has no port left for one, and sends to each.
fn check_ephemeral_sockets(
    host: &Namespace,
    address: std::net::IpAddr,
    peer: &UdpSocket,
) -> Result<HashSet<u16>> {
    let sockets: Vec<UdpSocket> =
        std::iter::from_fn(|| host.udp(([0; 4], 0)).ok()).take(100).collect();
    let ports = sockets.iter().map(|socket| socket.local_addr().unwrap().port());
    for (socket, port) in sockets.iter().zip(ports.clone()) {
        pass(peer, (address, port).into(), socket, b"a reply")?;
    }
    Ok(ports.collect())
}

#[test]
fn the_host_s_own_sockets_get_no_port_of_a_binding() -> Result<()> {
    const RANGE: &str = "ipv4/ip_local_port_range";
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Tc, "--ports 20000-20015")?;
    let host = relay.host.namespace.clone();
    let address = relay.host.port.ipv4;
    let peer = relay.socket(0)?;
    let earlier = relay.pair(Family::V4)?;
    host.sysctl(RANGE, "20000 20023")?;
    wait_until("the translator to notice", || host.is_listening(20_000))?;
    let later = relay.pair(Family::V4)?;
    assert_eq!(check_ephemeral_sockets(&host, address, &peer)?, (20_008..20_024).collect());
    earlier.check()?;
    later.check()?;

    relay.control.ask(&translator_user::control::Request::Delete { binding: earlier.binding })?;
    assert_eq!(check_ephemeral_sockets(&host, address, &peer)?.len(), 20);
    Ok(())
}

#[test]
fn a_device_s_own_sockets_get_no_port_of_a_binding() -> Result<()> {
    let _machine = share_machine();
    let setup = crate::Basic::with(world(Attach::Tc)?, "", |world: &World, home| {
        world.device("alice", home.sip, "--ports 20000-20015")
    })?;
    let device = &setup.alice;
    let peer = setup.far_host.namespace.udp((setup.far_host.port.ipv4, 0))?;
    let call = setup.call_out(crate::LOAD)?;
    device.namespace.sysctl("ipv4/ip_local_port_range", "20000 20023")?;
    wait_until("the agent to notice", || device.namespace.is_listening(20_002))?;
    let ports = check_ephemeral_sockets(&device.namespace, device.wlan.ipv4, &peer)?;
    assert!(ports.len() >= 20 && !ports.contains(&20_002), "{ports:?}");
    assert!(call.finish()?.is_complete());
    Ok(())
}

fn find_new_mac_under_xdp(family: Family, gateway: &str) -> Result<()> {
    const OWN_MAC: &str = "02:00:00:00:01:02";
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Xdp, "")?;
    let port = relay.host.port.clone();
    // An entry that is reachable for less time than it waits to be probed keeps itself fresh.
    for (setting, value) in
        [("base_reachable_time_ms", 2400), ("delay_first_probe_time", 1), ("retrans_time_ms", 200)]
    {
        port.host.sysctl(&format!("{}/neigh/eth0/{setting}", family.name()), value)?;
    }
    // The router must not announce itself by asking for the host.
    port.host.run(&format!("ip link set eth0 address {OWN_MAC}"))?;
    let pin = format!(
        "ip neighbour replace {} lladdr {OWN_MAC} dev {}",
        family.address(&port),
        port.peer_name
    );
    port.router.run(&pin)?;
    let pair = relay.pair(family)?;
    relay.wait_for_xdp(&pair)?;
    // Until then the kernel would probe because of the first packet, which it has sent itself.
    wait_until("a stale entry", || {
        Ok(port.host.run(&format!("ip neighbour show {gateway}"))?.contains("STALE"))
    })?;

    port.router.run(&format!("ip link set {} address 02:00:00:00:01:99", port.peer_name))?;
    port.router.run(&pin)?;
    wait_until("media to the new MAC", || pair.carries())?;
    relay.wait_for_xdp(&pair)
}

#[test]
fn xdp_finds_the_new_mac_of_an_ipv4_neighbour() -> Result<()> {
    find_new_mac_under_xdp(Family::V4, "10.1.0.1")
}

#[test]
fn xdp_finds_the_new_mac_of_an_ipv6_neighbour() -> Result<()> {
    find_new_mac_under_xdp(Family::V6, "fd00:1::1")
}

/// This kernel may lack ESP, but a policy without its keys stops packets as well as any.
#[test]
fn no_media_crosses_an_ipsec_policy_in_the_clear() -> Result<()> {
    const ESP: &str = "tmpl proto esp mode transport";
    let _machine = share_machine();
    for (attach, family) in
        [(Attach::Tc, Family::V4), (Attach::Xdp, Family::V4), (Attach::Tc, Family::V6)]
    {
        let mut relay = Relay::new(attach, "")?;
        let host = relay.host.namespace.clone();
        let [own, peer] = [&relay.host.port, &relay.peers[1].port].map(|port| family.address(port));
        let policy = |rule: String| host.run(&format!("ip xfrm policy {rule}"));
        let pair = relay.pair(family)?;
        let uses_sockets = |pair: &Pair| host.is_listening(pair.targets[1].port());

        // As an IMS has them for SIP alone.
        policy(format!("add src {own} dst {peer} proto 17 sport 5064 dir out {ESP}"))?;
        policy(format!("add src {own} dst {peer} dir out priority 10 {ESP}"))?;
        wait_until("the policy to apply", || uses_sockets(&pair))?;
        let later = relay.pair(family)?;
        for pair in [&pair, &later] {
            assert!(!pair.carries()?, "it left in the clear");
            pass(
                &pair.sockets[1],
                pair.targets[1],
                &pair.sockets[0],
                b"no policy covers this way",
            )?;
        }

        policy(format!("delete src {own} dst {peer} dir out"))?;
        wait_until("the kernel's path to return", || Ok(!uses_sockets(&pair)?))?;
        pair.check()?;

        policy(format!("add src {peer} dst {own} dir in priority 10 {ESP}"))?;
        wait_until("the policy to apply", || uses_sockets(&pair))?;
        assert!(!pair.reversed()?.carries()?, "it was taken in the clear");
        pass(&pair.sockets[0], pair.targets[0], &pair.sockets[1], b"no policy covers this way")?;

        policy(format!("add src {peer} dst {own} proto 17 dir in priority 5"))?;
        wait_until("the exception to apply", || Ok(!uses_sockets(&pair)?))?;
        pair.check()?;
    }
    Ok(())
}
