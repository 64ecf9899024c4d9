//! The translator on real drivers and stacked links: virtio-net, VLANs, bonds and VRFs.

use anyhow::Result;
use serde_json::Value;
use sip_control::media::LegSpec;
use testbed::{Host, Namespace, World, control::leg, wait_for, wait_until};
use translator_user::{Attach, kernel::Hook};

use super::require_guest;
use crate::{
    support::relay::{Family, Relay, pass},
    world,
};

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

/// Moves one of the guest's NICs, which QEMU numbers by their MACs. An even one has a cable to the
/// next.
fn take_nic(number: u8, to: &Namespace, name: &str) -> Result<()> {
    let ip = |arguments: &[&str]| std::process::Command::new("ip").args(arguments).output();
    let mac = format!("52:54:00:12:34:{:02x}", 0x56 + number);
    // It comes back by itself when the namespace of an earlier test has ended.
    let present_name = wait_for("a NIC", || {
        let links: Vec<Value> = serde_json::from_slice(&ip(&["-json", "link"])?.stdout)?;
        let nic = links.iter().find(|link| link["address"] == *mac || link["permaddr"] == *mac);
        Ok(nic.and_then(|nic| nic["ifname"].as_str()).map(str::to_owned))
    })?;
    assert!(
        ip(&["link", "set", &present_name, "netns", &to.path(), "name", name])?.status.success()
    );
    Ok(())
}

/// A host whose link `eth0` is made by `make_link`, from the host, the router and the name of the
/// router's end.
fn host_with(
    world: &World,
    make_link: impl FnOnce(&Namespace, &Namespace, &str) -> Result<()>,
) -> Result<Host> {
    let namespace = Namespace::new()?;
    let router = &world.internet.router;
    let port = world
        .internet
        .connect_by(&namespace, "eth0", |far_end| make_link(&namespace, router, far_end))?;
    Ok(Host { namespace, port })
}

fn cable(number: u8, [near, far]: [(&Namespace, &str); 2]) -> Result<()> {
    take_nic(2 * number, near.0, near.1)?;
    take_nic(2 * number + 1, far.0, far.1)
}

fn run_all(namespace: &Namespace, lines: &[&str]) -> Result<()> {
    lines.iter().try_for_each(|line| namespace.run(&format!("ip {line}")).map(drop))
}

/// The sum of the driver's counters whose names end so.
fn driver_counter(host: &Namespace, name: &str) -> Result<u64> {
    let counters = host.run("ethtool -S eth0")?;
    let received =
        counters.lines().filter_map(|line| line.trim().strip_prefix("rx")?.split_once(": "));
    Ok(received
        .filter(|(key, _)| key.ends_with(name))
        .filter_map(|(_, count)| count.parse::<u64>().ok())
        .sum())
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn native_xdp_sends_back_by_the_nic_that_received_and_can_buffer() -> Result<()> {
    require_guest();
    let world = world(Attach::Auto)?;
    let host =
        host_with(&world, |host, router, far_end| cable(0, [(host, "eth0"), (router, far_end)]))?;
    let mut relay = Relay::on(world, host, "")?;
    assert_eq!(relay.control.stats()?.interfaces["eth0"], Hook::Xdp);
    let host = relay.host.namespace.clone();
    for family in FAMILIES {
        let pair = relay.pair(family)?;
        relay.wait_for_xdp(&pair)?;
        let [sent_back, redirected] =
            [driver_counter(&host, "xdp_tx")?, driver_counter(&host, "xdp_redirects")?];
        (0..50).try_for_each(|number| pair.check_with(&[number; 172]))?;
        assert!(driver_counter(&host, "xdp_tx")? >= sent_back + 100);
        assert_eq!(driver_counter(&host, "xdp_redirects")?, redirected);

        let first = leg(pair.sockets[0].local_addr()?);
        relay.control.set_leg_a(pair.binding, LegSpec { hold: true, ..first.clone() })?;
        pair.sockets[1].send_to(b"held", pair.targets[1])?;
        wait_until("the packet to be held", || Ok(relay.control.stats()?.buffered_bytes > 0))?;
        relay.control.set_leg_a(pair.binding, first)?;
        assert_eq!(pair.sockets[0].recv(&mut [0; 16])?, 4);
    }
    Ok(())
}

/// These NICs have one queue, and the guest has a second CPU, which is offline.
#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn tc_sends_to_another_nic_that_has_fewer_queues_than_there_are_cpus() -> Result<()> {
    require_guest();
    let world = world(Attach::Auto)?;
    let host =
        host_with(&world, |host, router, far_end| cable(0, [(host, "eth0"), (router, far_end)]))?;
    let namespace = host.namespace.clone();
    let router = world.internet.router.clone();
    let second = world
        .internet
        .connect_by(&namespace, "eth1", |end| cable(1, [(&namespace, "eth1"), (&router, end)]))?;
    let mut relay = Relay::on(world, host, "--interface eth1")?;
    namespace.run(&format!(
        "ip route add {} via 10.2.0.1 dev {}",
        relay.peers[1].port.ipv4, second.name
    ))?;
    let pair = relay.pair(Family::V4)?;
    pair.check()?;
    let before = relay.control.stats()?.packets;
    (0..20).try_for_each(|_| pair.check())?;
    let after = relay.control.stats()?.packets;
    assert_eq!(["forwarded_xdp", "forwarded_tc"].map(|name| after[name] - before[name]), [20, 20]);
    Ok(())
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn a_vlan_on_a_bond_carries_media_through_a_failover() -> Result<()> {
    require_guest();
    let world = world(Attach::Auto)?;
    let host = host_with(&world, |host, router, far_end| {
        cable(0, [(host, "nic0"), (router, "nic0")])?;
        cable(1, [(host, "nic1"), (router, "nic1")])?;
        run_all(host, &["link add trunk type bond mode active-backup miimon 100 primary nic0"])?;
        run_all(router, &["link add trunk type bridge"])?;
        for (side, name) in [(host, "eth0"), (router, far_end)] {
            run_all(side, &["link set nic0 master trunk", "link set nic1 master trunk"])?;
            run_all(side, &["link set nic0 up", "link set nic1 up", "link set trunk up"])?;
            side.run(&format!("ip link add {name} link trunk type vlan id 7"))?;
        }
        Ok(())
    })?;
    let mut relay = Relay::on(world, host, "")?;
    assert_eq!(relay.control.stats()?.interfaces["eth0"], Hook::Tc);
    let pairs = [relay.pair(Family::V4)?, relay.pair(Family::V6)?];
    pairs.iter().try_for_each(|pair| (0..10).try_for_each(|_| pair.check_with(&[1; 1400])))?;
    relay.host.namespace.run("ip link set nic0 down")?;
    for pair in &pairs {
        wait_until("media over the second NIC", || pair.carries())?;
        pair.check()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn a_bond_without_a_vlan_carries_media() -> Result<()> {
    require_guest();
    let world = world(Attach::Auto)?;
    let host = host_with(&world, |host, router, far_end| {
        cable(0, [(host, "nic0"), (router, far_end)])?;
        run_all(host, &["link add eth0 type bond mode active-backup", "link set nic0 master eth0"])
    })?;
    let mut relay = Relay::on(world, host, "")?;
    for family in FAMILIES {
        let pair = relay.pair(family)?;
        (0..10).try_for_each(|_| pair.check())?;
    }
    Ok(())
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn media_of_an_address_in_a_vrf_takes_that_vrf_s_routes() -> Result<()> {
    require_guest();
    let world = world(Attach::Auto)?;
    let host = host_with(&world, |host, router, far_end| {
        cable(0, [(host, "eth0"), (router, far_end)])?;
        run_all(host, &["link add media type vrf table 7", "link set media up"])
    })?;
    let namespace = host.namespace.clone();
    // Joining takes the link's routes away. The main table gets others, which lead to the peers
    // too.
    run_all(&namespace, &["link set eth0 master media"])?;
    run_all(
        &namespace,
        &["route add default via 10.1.0.1 vrf media", "route add default via fd00:1::1 vrf media"],
    )?;
    // Without these, the kernel goes on to the main table.
    for family in ["-4", "-6"] {
        namespace
            .run(&format!("ip {family} route add unreachable default metric 9000 vrf media"))?;
    }
    world.internet.connect(&namespace, "management")?;
    let mut relay = Relay::on(world, host, "")?;
    for (family, option) in [(Family::V4, "-4"), (Family::V6, "-6")] {
        let pair = relay.pair(family)?;
        relay.wait_for_xdp(&pair)?;
        // Fragments take the daemon's way.
        pass(&pair.sockets[0], pair.targets[0], &pair.sockets[1], &[1; 3000])?;

        namespace.run(&format!("ip {option} route del default dev eth0 vrf media"))?;
        let dropped = relay.control.stats()?.drops["no_route"];
        wait_until("the route to end", || {
            Ok(!pair.carries()? && relay.control.stats()?.drops["no_route"] > dropped)
        })?;
    }
    Ok(())
}
