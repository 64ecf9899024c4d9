//! The agent follows interfaces that come, go and change, and keeps two on one subnet apart.

use anyhow::{Context, Result};
use testbed::{Device, Namespace, Port, World, wait_until};
use translator_user::Attach;

use crate::{Basic, LOAD, share_machine, world};

fn run_all(namespace: &Namespace, commands: &str) -> Result<()> {
    commands.split(';').try_for_each(|command| namespace.run(&format!("ip {command}")).map(drop))
}

fn mac_of(port: &Port) -> Result<String> {
    let link = port.host.run(&format!("ip -brief link show {}", port.name))?;
    link.split_whitespace().nth(2).map(str::to_owned).context("it has no MAC")
}

/// There and back, in a call that must lose nothing.
fn visit(setup: &Basic, port: &Port) -> Result<()> {
    let alice = &setup.alice;
    let call = setup.call_out(LOAD)?;
    alice.wait_until_usable(&["wlan0", "cell0"])?;
    for link in [port, &alice.wlan] {
        assert_eq!(alice.hand_over(link)?.address, link.ipv4);
        call.wait_for(25)?;
    }
    let report = setup.hang_up(call)?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

/// With a state directory the programs are attached in another way.
fn with_and_without_state(test: impl Fn(&str) -> Result<()>) -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    test("")?;
    test(&format!("--state-dir {}", folder.path().display()))
}

#[test]
fn a_tether_is_waited_for_and_used_each_time_that_it_is_plugged_in_or_renamed() -> Result<()> {
    with_and_without_state(|flags| {
        let setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
            world.device_with("alice", home.sip, flags, |_, cellular| {
                run_all(&cellular.host, "link del cell0")
            })
        })?;
        let alice = &setup.alice;
        let host = &setup.alice.namespace;
        assert!(
            alice
                .agent
                .output()
                .contains("waiting for cell0 to appear: there is no interface \"cell0\"")
        );
        visit(&setup, &setup.world.internet.connect(host, "cell0")?).context("plugged in")?;

        host.run("ip link del cell0")?;
        alice.wait_until_usable(&["wlan0"])?;
        let tether = setup.world.internet.connect(host, "usb0")?.sibling("cell0");
        for old in ["usb0", "spare"] {
            run_all(
                host,
                &format!("link set {old} down; link set {old} name cell0; link set cell0 up"),
            )?;
            host.run("ip route add default via 10.6.0.1 metric 9")?;
            visit(&setup, &tether).with_context(|| format!("renamed from {old}"))?;
            run_all(host, "link set cell0 down; link set cell0 name spare")?;
            alice.wait_until_usable(&["wlan0"])?;
        }
        assert!(!alice.agent.output().contains("cannot"));
        Ok(())
    })
}

#[test]
fn a_modem_that_turns_to_raw_ip_and_keeps_its_index_is_attached_anew() -> Result<()> {
    with_and_without_state(|flags| {
        let setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
            let host = Namespace::new()?;
            let radios = [
                world.internet.connect(&host, "wlan0")?,
                world.internet.connect_raw_ip(&host, "cell0")?,
            ];
            host.run("ip link set cell0 down")?;
            world.internet.set_link_type(nix::libc::ARPHRD_ETHER)?;
            world.agent(
                radios,
                format!("sip:alice@{}", home.sip).parse()?,
                &format!("--proxy {} {flags}", home.sip),
            )
        })?;
        setup.world.internet.set_link_type(nix::libc::ARPHRD_NONE)?;
        run_all(&setup.alice.namespace, "link set cell0 up; route add default dev cell0 metric 9")?;
        visit(&setup, &setup.alice.cellular)
    })
}

#[test]
fn a_call_goes_on_when_its_interface_changes_its_mac() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let call = setup.call_out(LOAD)?;
    setup.alice.namespace.run("ip link set wlan0 address 02:00:5e:00:53:77")?;
    call.wait_for(200)?;
    // The router sends to the old one until it has seen an ARP request.
    let report = call.finish()?;
    assert!(report.is_unnoticed() && report.rtp.iter().all(|tally| tally.lost < 100), "{report}");
    Ok(())
}

/// Puts both links of a device behind one bridge, `lan`.
fn on_one_subnet(world: &World) -> Result<[Port; 2]> {
    let [wlan, mut cellular] = world.radios()?;
    cellular.ipv4 = [10, 3, 0, 3].into();
    run_all(
        &world.internet.router,
        "address flush dev to3; address flush dev to4; link add lan up type bridge mcast_snooping \
         0; link set to3 master lan; link set to4 master lan; address add 10.3.0.1/24 dev lan",
    )?;
    let address = format!("address add {}/24 dev cell0", cellular.ipv4);
    run_all(
        &wlan.host,
        &format!(
            "-4 address flush dev cell0; {address}; route add default via 10.3.0.1 dev cell0 \
             metric 9"
        ),
    )?;
    Ok([wlan, cellular])
}

fn one_subnet(flags: &str) -> Result<Basic> {
    Basic::with(world(Attach::Auto)?, "", |world, home| {
        let user = format!("sip:alice@{}", home.sip).parse()?;
        world.agent(on_one_subnet(world)?, user, &format!("--proxy {} {flags}", home.sip))
    })
}

/// The router has taken the answer of the wrong interface.
fn mislead_router(device: &Device, state: &str) -> Result<()> {
    let address = device.cellular.ipv4;
    let mac = mac_of(&device.wlan)?;
    device
        .wlan
        .router
        .run(&format!("ip neighbour replace {address} dev lan lladdr {mac} nud {state}"))
        .map(drop)
}

#[test]
fn two_links_on_one_subnet_each_get_their_own_packets_with_default_arp_settings() -> Result<()> {
    let _machine = share_machine();
    for transport in ["udp", "tcp"] {
        let setup = one_subnet(&format!("--transport {transport}"))?;
        let alice = &setup.alice;
        let router = &setup.world.internet.router;
        let call = setup.call_out(LOAD)?;
        let right = mac_of(&alice.cellular)?;
        let is_right = || Ok(router.run("ip neighbour show 10.3.0.3")?.contains(&right));
        mislead_router(alice, "reachable")?;
        alice.hand_over(&alice.cellular)?;
        assert!(is_right()?);
        // In the middle of the call, the router confirms a wrong entry by asking the wrong
        // interface.
        mislead_router(alice, "probe")?;
        wait_until("the router to be corrected", is_right)?;
        call.wait_for(25)?;
        alice.wlan.cut()?;
        call.wait_for(100)?;
        let report = call.finish()?;
        assert!(report.is_complete(), "over {transport}: {report}");
    }
    Ok(())
}

#[test]
fn a_router_that_keeps_the_wrong_interface_still_reaches_the_agent() -> Result<()> {
    let _machine = share_machine();
    let setup = one_subnet("")?;
    mislead_router(&setup.alice, "permanent")?;
    visit(&setup, &setup.alice.cellular)
}
