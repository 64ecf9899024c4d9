//! The agent takes its addresses and next hops from the kernel, whatever form the route has.

use anyhow::{Context, Result, ensure};
use testbed::{Device, call::Call};
use translator_user::Attach;

use crate::{Basic, LOAD, share_machine, world};

/// A way to set `cell0` up: its name, arguments of `ip` parted by semicolons, and the address that
/// it must send from. The router is 10.4.0.1, fd00:4::1 and fe80::1 there, and host 1 of subnet 3
/// on `wlan0`. The home is in subnet 2.
type RouteForm = (&'static str, &'static str, &'static str);

const IPV4_FORMS: [RouteForm; 12] = [
    (
        "the first address is not the routed one",
        "address add 172.16.0.2/24 dev cell0; address add 10.4.0.2/24 dev cell0; route add \
         default via 10.4.0.1 metric 9",
        "10.4.0.2",
    ),
    (
        "the route names a secondary address",
        "address add 10.4.0.2/24 dev cell0; address add 10.4.0.7/24 dev cell0; route add default \
         via 10.4.0.1 src 10.4.0.7 metric 9",
        "10.4.0.7",
    ),
    (
        "several paths",
        "address add 10.4.0.2/24 dev cell0; route add default metric 1 nexthop via 10.3.0.1 \
         nexthop via 10.4.0.1",
        "10.4.0.2",
    ),
    (
        "a nexthop object",
        "address add 10.4.0.2/24 dev cell0; nexthop add id 1 via 10.4.0.1 dev cell0; route add \
         default nhid 1 metric 9",
        "10.4.0.2",
    ),
    (
        "a group of nexthop objects",
        "address add 10.4.0.2/24 dev cell0; nexthop add id 1 via 10.4.0.1 dev cell0; nexthop add \
         id 2 via 10.3.0.1 dev wlan0; nexthop add id 3 group 2/1; route add default nhid 3 metric \
         1",
        "10.4.0.2",
    ),
    (
        "an IPv6 gateway",
        "address add 10.4.0.2/32 dev cell0; route add default via inet6 fe80::1 dev cell0 metric 9",
        "10.4.0.2",
    ),
    (
        "a gateway outside the subnet",
        "address add 10.4.0.2/32 dev cell0; route add default via 10.4.0.1 dev cell0 onlink \
         metric 9",
        "10.4.0.2",
    ),
    (
        "two halves",
        "address add 10.4.0.2/24 dev cell0; route add 128.0.0.0/1 via 10.4.0.1; route add \
         0.0.0.0/1 via 10.4.0.1",
        "10.4.0.2",
    ),
    (
        "the home alone",
        "address add 10.4.0.2/24 dev cell0; route add 10.2.0.2 via 10.4.0.1",
        "10.4.0.2",
    ),
    (
        "a rule for the second address",
        "address add 10.4.0.2/24 dev cell0; address add 10.4.0.7/24 dev cell0; route add default \
         via 10.4.0.1 table 7; rule add from 10.4.0.7 lookup 7",
        "10.4.0.7",
    ),
    (
        "a table that no rule leads to",
        "address add 10.4.0.2/24 dev cell0; route add default via 10.4.0.1 metric 9; route add \
         10.2.0.0/24 via 10.4.0.99 table 7",
        "10.4.0.2",
    ),
    (
        "an unnumbered link",
        "address add 10.4.0.9/32 dev lo; route add default via 10.4.0.1 dev cell0 onlink src \
         10.4.0.9 metric 9",
        "10.4.0.9",
    ),
];

const IPV6_FORMS: [RouteForm; 6] = [
    (
        "a deprecated address, and one of another network",
        "address add fd00:4::2/64 dev cell0; address add fd00:4::3/64 dev cell0 preferred_lft 0; \
         address add 2001:db8::2/64 dev cell0; route add default via fe80::1 dev cell0 metric 9",
        "fd00:4::2",
    ),
    (
        "the route names an address",
        "address add fd00:4::7/64 dev cell0 nodad; address add fd00:4::2/64 dev cell0; route add \
         default via fd00:4::1 src fd00:4::7 metric 9",
        "fd00:4::7",
    ),
    (
        "several paths",
        "address add fd00:4::2/64 dev cell0; route add default metric 1 nexthop via fd00:3::1 \
         nexthop via fd00:4::1",
        "fd00:4::2",
    ),
    (
        "a nexthop object",
        "address add fd00:4::2/64 dev cell0; nexthop add id 1 via fe80::1 dev cell0; route add \
         default nhid 1 metric 9",
        "fd00:4::2",
    ),
    (
        "a rule for one address",
        "address add fd00:4::7/64 dev cell0; address add fd00:4::2/64 dev cell0; route add \
         default via fd00:4::1 table 7; rule add from fd00:4::7 lookup 7",
        "fd00:4::7",
    ),
    (
        "a route for one source",
        "address add fd00:4::7/64 dev cell0; address add fd00:4::2/64 dev cell0; route add \
         fd00:2::/64 from fd00:4::7 via fd00:4::1",
        "fd00:4::7",
    ),
];

fn in_call(is_ipv6: bool) -> Result<(Basic, Call)> {
    let mut world = world(Attach::Auto)?;
    world.ipv6 = is_ipv6;
    let setup = Basic::with(world, "", |world, home| world.device("alice", home.sip, ""))?;
    // Routes are then listed without the gateways of their nexthop objects.
    setup.alice.namespace.sysctl("ipv4/nexthop_compat_mode", 0)?;
    setup.world.internet.router.run("ip address add fe80::1/64 dev to4 nodad")?;
    let call = setup.call_out(LOAD)?;
    Ok((setup, call))
}

fn ip(device: &Device, commands: &str) -> Result<()> {
    let family = if device.internal.is_ipv4() { "-4" } else { "-6" };
    // A group of nexthops has no family.
    let family = |command: &str| if command.contains("group") { "" } else { family };
    commands.split(';').try_for_each(|command| {
        device.namespace.run(&format!("ip {} {command}", family(command))).map(drop)
    })
}

fn wait_until_at(device: &Device, call: &Call, address: &str) -> Result<()> {
    testbed::wait_until(&format!("the agent to settle at {address}"), || {
        let status = device.status()?;
        Ok(status.settled && status.address == address.parse().ok())
    })?;
    call.wait_for(25)
}

fn try_form(device: &Device, call: &Call, commands: &str, source: &str) -> Result<()> {
    device.namespace.run("ip nexthop flush")?;
    ip(
        device,
        "rule flush table 7; route flush metric 1; route flush dev cell0 table all type unicast",
    )?;
    ip(device, "address flush dev cell0 scope global")?;
    device.wait_until_usable(&["wlan0"])?;
    ip(device, commands)?;
    device.wait_until_usable(&["wlan0", "cell0"])?;
    let address = device.hand_over(&device.cellular)?.address;
    ensure!(address.to_string() == source, "it sends from {address}");
    call.wait_for(25)?;
    device.hand_over(&device.wlan)?;
    call.wait_for(25)
}

fn try_forms(is_ipv6: bool, forms: &[RouteForm]) -> Result<()> {
    let _machine = share_machine();
    let (setup, call) = in_call(is_ipv6)?;
    for (name, commands, source) in forms {
        try_form(&setup.alice, &call, commands, source).context(*name)?;
    }
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_call_moves_to_every_form_of_ipv4_route() -> Result<()> {
    try_forms(false, &IPV4_FORMS)
}

#[test]
fn a_call_moves_to_every_form_of_ipv6_route() -> Result<()> {
    try_forms(true, &IPV6_FORMS)
}

#[test]
fn a_call_follows_a_new_lease_and_a_rule_that_changes_its_gateway() -> Result<()> {
    let _machine = share_machine();
    let (setup, call) = in_call(false)?;
    let alice = &setup.alice;
    let router = &setup.world.internet.router;
    alice.hand_over(&alice.cellular)?;
    router.run("ip address add 10.4.1.1/24 dev to4")?;
    router.run("ip address add 10.4.2.1/24 dev to4")?;
    ip(alice, "address add 10.4.1.2/24 dev cell0; route replace default via 10.4.1.1 metric 4")?;
    alice.wait_until_usable(&["wlan0", "cell0"])?;
    alice.hand_over(&alice.cellular)?;
    wait_until_at(alice, &call, "10.4.1.2")?;
    ip(
        alice,
        "address del 10.4.0.2/24 dev cell0; route add default via 10.4.2.1 dev cell0 onlink table \
         7",
    )?;
    call.wait_for(50)?;
    ip(alice, "rule add from 10.4.1.2 lookup 7")?;
    call.wait_for(100)?;
    ip(alice, "neighbour replace 10.4.1.1 dev cell0 lladdr 02:00:00:00:00:99")?;
    call.wait_for(100)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_call_takes_a_temporary_address_and_leaves_a_deprecated_one_but_avoids_a_tentative_one()
-> Result<()> {
    let _machine = share_machine();
    let (setup, call) = in_call(true)?;
    let alice = &setup.alice;
    ip(
        alice,
        "address add fd00:3::7/64 dev wlan0; address change fd00:3::2/64 dev wlan0 preferred_lft 0",
    )?;
    wait_until_at(alice, &call, "fd00:3::7")?;

    alice.namespace.sysctl("ipv6/conf/wlan0/use_tempaddr", 2)?;
    ip(alice, "address change fd00:3::7/64 dev wlan0 mngtmpaddr")?;
    let listed = alice.namespace.run("ip -6 -brief address show dev wlan0 temporary")?;
    let temporary = listed
        .split([' ', '/'])
        .find(|word| word.starts_with("fd00"))
        .context("no temporary address")?;
    wait_until_at(alice, &call, temporary)?;

    // It is the router's, so it never becomes usable.
    alice.namespace.sysctl("ipv6/conf/wlan0/accept_dad", 1)?;
    ip(alice, "address add fd00:3::1/64 dev wlan0")?;
    call.wait_for(100)?;
    wait_until_at(alice, &call, temporary)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_strict_reverse_path_filter_stays_strict_and_a_crashed_agents_rule_is_removed() -> Result<()> {
    let _machine = share_machine();
    let (mut setup, call) = in_call(false)?;
    let host = setup.alice.namespace.clone();
    host.sysctl("ipv4/conf/all/rp_filter", 1)?;
    let filters =
        || host.run("grep -r . /proc/sys/net/ipv4/conf --include rp_filter --exclude-dir trim*");
    let own = || {
        anyhow::Ok(host.run("ip rule")? + &host.run("ip route show table all")?)
            .map(|all| all.matches("proto 116").count())
    };
    let before = filters()?;
    testbed::wait_until("a rule and a route", || Ok(own()? == 2))?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    assert!(call.finish()?.is_complete());

    setup.alice.agent.restart()?;
    setup.alice.wait_until_on(&setup.alice.wlan)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    assert_eq!((own()?, filters()?), (2, before));
    // The agent's own route must not make the link look usable.
    ip(&setup.alice, "route del default dev cell0")?;
    setup.alice.wait_until_usable(&["wlan0"])?;
    assert_eq!(own()?, 0);
    Ok(())
}
