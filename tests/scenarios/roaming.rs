//! A single radio moves between access networks, by each method and with each way to fail.

use std::time::Duration;

use anyhow::Result;
use testbed::{
    MemoryFile,
    call::{Call, Party},
    roaming::{CELLS, Cell, Conversation, Disruption, Plan, ROUTER_METRICS_PORT, Roaming},
    wait_for, wait_until,
};
use translator_user::Attach;

use crate::{
    LOAD, share_machine,
    support::{
        http::{AS, metric},
        tshark::Recording,
    },
    world,
};

/// The nearer of the two other cells has no room for a call.
const ONE_REFUSES: [&str; CELLS] = ["", "kbit = 10", ""];

fn roaming(is_ipv6: bool, plan: &Plan) -> Result<Roaming> {
    let mut world = world(Attach::Auto)?;
    world.ipv6 = is_ipv6;
    Roaming::new(world, plan)
}

/// Returns the method.
fn walk_without_loss(
    roaming: &Roaming,
    conversation: &Conversation,
    towards: &[usize],
) -> Result<String> {
    let (method, disruptions) = conversation.watch(|| roaming.walk(towards))?;
    assert!(
        disruptions.iter().all(|Disruption { lost, .. }| *lost == 0),
        "{method}: {disruptions:?}"
    );
    Ok(method)
}

/// Where the radio is, and how often it has switched.
fn place(roaming: &Roaming) -> (Option<usize>, usize) {
    (roaming.radio.cell(), roaming.radio.state().switches.len())
}

fn assert_decoded(recording: &mut Recording, protocols: &str, expected: &[&str]) -> Result<()> {
    recording.stop()?;
    // Wireshark shows an experimental TLV as text, zero bytes and all, and cannot know an
    // experimental option.
    let mut remarks = recording.remarks(protocols)?;
    remarks.retain(|remark| {
        remark != "Trailing stray characters" && !remark.contains("ICMPv6 Option (253)")
    });
    assert!(remarks.is_empty(), "{remarks:#?}");
    expected.iter().try_for_each(|filter| {
        anyhow::ensure!(!recording.find(filter)?.is_empty(), "no packet matches {filter}");
        Ok(())
    })
}

#[test]
fn fast_handover_is_refused_before_the_move_and_leaves_no_tunnel() -> Result<()> {
    let _machine = share_machine();
    let roaming = roaming(
        true,
        &Plan {
            routers: [true; CELLS],
            transfers_context: true,
            policies: ONE_REFUSES,
            ..Plan::default()
        },
    )?;
    let conversation = Conversation::start(&roaming, None)?;
    let mut recording = Recording::start(&roaming.namespace)?;
    let signalling = conversation.far.phone.messages_received();
    assert_eq!(walk_without_loss(&roaming, &conversation, &[1, 2])?, "fast handover");
    assert_eq!(place(&roaming), (Some(2), 1));
    assert!(roaming.agent.output().contains("cell1 has 10 kbit/s left, and 80 are needed"));
    assert_eq!(conversation.far.phone.messages_received(), signalling);
    let messages = [
        "icmpv6.type == 154 && icmpv6.fmip6.subtype == 2",
        "icmpv6.type == 154 && icmpv6.fmip6.subtype == 3",
        "mip6.mhtype == 8",
        "mip6.mhtype == 9 && mip6.fback.status == 0",
        "mip6.mhtype == 14",
        "mip6.mhtype == 15",
        "icmpv6.type == 136 && icmpv6.nd.na.flag.s == 0",
        "vxlan && sip.Method == \"REGISTER\"",
        "vxlan && sip.Status-Code == 488",
    ];
    assert_decoded(&mut recording, "mipv6 || icmpv6.type == 154", &messages)?;
    for namespace in roaming.cells.iter().map(|cell| &cell.namespace).chain([&roaming.namespace]) {
        wait_until("the tunnels to close", || {
            Ok(namespace.run("ip link show type vxlan")?.is_empty())
        })?;
    }
    assert_eq!(
        metric(&roaming.cells[2].namespace, ROUTER_METRICS_PORT, "trim_router_arrivals_total")?,
        1
    );
    conversation.far.check_one_stream().map(drop)
}

#[test]
fn context_transfer_resumes_before_it_registers_and_frees_the_network_that_it_left() -> Result<()> {
    let _machine = share_machine();
    let policies = ["", "codecs = ['opus']", ""];
    let roaming = roaming(false, &Plan { transfers_context: true, policies, ..Plan::default() })?;
    let hosts =
        roaming.cells.iter().chain([&roaming.home.host, &roaming.visited.as_ref().unwrap().host]);
    hosts.map(|host| &host.port).try_for_each(testbed::Port::finish_checksums)?;
    let conversation = Conversation::start(&roaming, None)?;
    let mut recording = Recording::start(&roaming.world.internet.router)?;
    let servers = [&roaming.home, roaming.visited.as_ref().unwrap()];
    let guests = || {
        servers
            .iter()
            .map(|server| metric(&server.host.namespace, AS, "trim_guests"))
            .collect::<Result<Vec<_>>>()
    };
    assert_eq!(walk_without_loss(&roaming, &conversation, &[1, 2])?, "context transfer");
    assert_eq!((place(&roaming), guests()?), ((Some(2), 1), vec![0, 1]));
    roaming.wait_until_settled()?;
    let kinds = [(4, 1), (3, 5), (3, 6), (3, 7), (3, 9), (3, 10), (3, 11)];
    let filters = kinds.map(|(service, action)| {
        format!("mih.service_id == {service} && mih.action_id == {action} && mih.opcode == 2")
    });
    assert_decoded(&mut recording, "mih", &filters.each_ref().map(String::as_str))?;
    let there =
        recording.find(&format!("sip && ip.addr == {}", Cell(2).address(false, 0).trunc()))?;
    let first = |word: &str| there.iter().position(|line| line.contains(word));
    assert!(first("NOTIFY") == Some(0) && first("200 OK") < first("REGISTER"), "{there:#?}");
    assert_eq!([first("INVITE"), first("Status: 40")], [None; 2], "{there:#?}");

    assert_eq!(walk_without_loss(&roaming, &conversation, &[0])?, "context transfer");
    assert_eq!(guests()?, [1, 0]);
    conversation.far.check_one_stream().map(drop)
}

#[test]
fn the_home_follows_the_users_preference_and_a_device_registers_where_no_context_is_taken()
-> Result<()> {
    let _machine = share_machine();
    let policies = ["", "type = 'wlan'", "type = 'wimax'"];
    let preferences = "alice = ['wimax', 'wlan']";
    let plan = Plan {
        transfers_context: true,
        names_proxy: true,
        policies,
        preferences,
        agent_flags: "--roam-with transfer",
        ..Plan::default()
    };
    let roaming = roaming(true, &plan)?;
    assert_eq!(
        walk_without_loss(&roaming, &Conversation::start(&roaming, None)?, &[1, 2])?,
        "context transfer"
    );
    assert_eq!(place(&roaming), (Some(2), 1));
    assert!(
        roaming
            .agent
            .output()
            .contains("the security context stays behind: the proxy of cell2 takes no")
    );
    Ok(())
}

#[test]
fn a_correspondents_agent_buffers_for_an_optimized_call() -> Result<()> {
    let _machine = share_machine();
    let server_flags = "--optimize-after 100ms --optimize-jitter 0s";
    let roaming = roaming(
        true,
        &Plan {
            transfers_context: true,
            server_flags,
            agent_flags: "--roam-with transfer",
            ..Plan::default()
        },
    )?;
    let bob = roaming.world.device("bob", roaming.home.sip, "")?;
    let conversation = Conversation::start(&roaming, Some(&bob))?;
    roaming.home.wait_until_optimized(true)?;
    conversation.near.listen(500)?;
    let peaks = || {
        anyhow::Ok(
            [roaming.home.stats()?, bob.status()?.translator.unwrap()]
                .map(|stats| stats.peak_buffered_bytes),
        )
    };
    let before = peaks()?;
    assert_eq!(walk_without_loss(&roaming, &conversation, &[1])?, "context transfer");
    let after = peaks()?;
    assert!(after[0] == before[0] && after[1] > 50 * 172, "{before:?}, {after:?}");
    Ok(())
}

#[test]
fn tcp_and_later_calls_follow_the_device_through_both_proactive_methods() -> Result<()> {
    let _machine = share_machine();
    let roaming = roaming(
        true,
        &Plan { routers: [true, true, false], transfers_context: true, ..Plan::default() },
    )?;
    let near = Party::new(&roaming.namespace, "alice", roaming.internal)?;
    near.phone.register(&roaming.namespace, roaming.proxy())?;
    let far = Party::new(&roaming.far_host.namespace, "carol", roaming.far_host.port.ipv6)?;
    let alice = format!("sip:alice@{}", roaming.home.sip).parse()?;
    for (cell, method) in [
        (1, "fast handover"),
        (0, "fast handover"),
        (2, "context transfer"),
        (1, "context transfer"),
    ] {
        let call = Call::start(&far, roaming.home.sip, &alice, &near, LOAD)?;
        assert_eq!(roaming.walk(&[cell])?, method);
        call.wait_for(200)?;
        let session = call.sessions[0];
        let report = call.finish()?;
        assert!(report.is_complete(), "{method} to cell {cell}:\n{report}");
        far.phone.hang_up(session)?;
        near.phone.ended()?;
    }
    Ok(())
}

#[test]
fn a_router_serves_no_stranger_who_then_has_the_home_buffer() -> Result<()> {
    let _machine = share_machine();
    let mut roaming = roaming(true, &Plan { routers: [true, true, false], ..Plan::default() })?;
    roaming.users.set("alice:another password\n")?;
    roaming.routers[1].as_mut().unwrap().restart()?;
    assert_eq!(
        walk_without_loss(&roaming, &Conversation::start(&roaming, None)?, &[1])?,
        "in-home buffering"
    );
    assert!(
        metric(&roaming.cells[1].namespace, ROUTER_METRICS_PORT, "trim_router_refusals_total")? > 0
    );
    assert!(!roaming.routers[1].as_ref().unwrap().output().contains("tunnel opened"));
    Ok(())
}

#[test]
fn without_preparation_a_refusal_costs_a_second_switch() -> Result<()> {
    let _machine = share_machine();
    let roaming = roaming(
        true,
        &Plan { routers: [true, false, false], policies: ONE_REFUSES, ..Plan::default() },
    )?;
    assert_eq!(
        walk_without_loss(&roaming, &Conversation::start(&roaming, None)?, &[1, 2])?,
        "in-home buffering"
    );
    assert_eq!(place(&roaming), (Some(2), 2));
    Ok(())
}

#[test]
fn a_device_stays_when_every_network_refuses() -> Result<()> {
    let _machine = share_machine();
    let mut roaming = roaming(
        true,
        &Plan {
            routers: [true, true, false],
            transfers_context: true,
            policies: ["", "kbit = 0", "kbit = 0"],
            ..Plan::default()
        },
    )?;
    let (_, disruptions) = Conversation::start(&roaming, None)?.watch(|| {
        roaming.fade(&[1, 2]);
        roaming.agent.wait_for_output("no other access point takes the calls")
    })?;
    assert_eq!(
        (place(&roaming), disruptions.map(|disruption| disruption.lost)),
        ((Some(0), 0), [0, 0])
    );
    Ok(())
}

#[test]
fn without_preparation_a_device_returns_when_every_network_refuses() -> Result<()> {
    let _machine = share_machine();
    let plan = Plan {
        routers: [true, false, false],
        policies: ["", "kbit = 0", "kbit = 0"],
        ..Plan::default()
    };
    let mut roaming = roaming(true, &plan)?;
    let (_, disruptions) = Conversation::start(&roaming, None)?.watch(|| {
        roaming.fade(&[1, 2]);
        roaming.agent.wait_for_output("no other access point takes the calls")
    })?;
    assert_eq!(
        (place(&roaming), disruptions.map(|disruption| disruption.lost)),
        ((Some(0), 3), [0, 0])
    );
    Ok(())
}

#[test]
fn a_device_returns_from_an_access_point_that_gives_no_address_even_if_the_first_try_fails()
-> Result<()> {
    let _machine = share_machine();
    let mut roaming =
        roaming(false, &Plan { agent_flags: "--roam-with buffered", ..Plan::default() })?;
    roaming.radio.state().has_dhcp[1] = false;
    roaming.radio.state().failing_roams[0] = 1;
    let conversation = Conversation::start(&roaming, None)?;
    roaming.fade(&[1]);
    roaming.agent.wait_for_output(&format!("back at {}", Cell(0).access_point()))?;
    let Conversation { near, far } = &conversation;
    assert_eq!([near.count_lost(&[far]), far.count_lost(&[near])], [0, 0]);
    assert_eq!(place(&roaming), (Some(0), 2));
    Ok(())
}

#[test]
fn a_weak_radio_scans_each_known_channel_twice_and_leaves_the_supplicant_no_choice() -> Result<()> {
    let _machine = share_machine();
    let roaming = roaming(false, &Plan::default())?;
    let conversation = Conversation::start(&roaming, None)?;
    assert!(roaming.radio.state().scans.is_empty());
    // Just below the threshold, so that the smoothed strength cannot fall any further.
    roaming.radio.state().strengths[0] = -77;
    wait_until("the scans", || Ok(roaming.radio.state().scans.len() >= 2 * CELLS))?;
    conversation.near.listen(2000)?;
    let mut scans = roaming.radio.state().scans.clone();
    scans.sort();
    assert_eq!(
        scans,
        [0, 0, 1, 1, 2, 2].map(|cell| format!("SCAN TYPE=ONLY freq={}", Cell(cell).frequency()))
    );
    Ok(())
}

#[test]
fn a_prepared_route_keeps_the_radios_rank_and_goes_with_its_address_when_a_later_agent_stops()
-> Result<()> {
    let _machine = share_machine();
    for (is_ipv6, family) in [(false, "-4"), (true, "-6")] {
        let plan = Plan {
            transfers_context: true,
            agent_flags: "--roam-with transfer",
            ..Plan::default()
        };
        let mut roaming = roaming(is_ipv6, &plan)?;
        let host = roaming.namespace.clone();
        let ethernet = roaming.world.internet.connect(&host, "eth0")?;
        let gateway = if is_ipv6 { "fe80::1" } else { "192.0.2.1 onlink" };
        host.run(&format!("ip {family} route flush exact default dev {}", ethernet.name))?;
        host.run(&format!(
            "ip {family} route add default via {gateway} dev {} metric 50",
            ethernet.name
        ))?;
        let _conversation = Conversation::start(&roaming, None)?;
        assert_eq!(roaming.walk(&[1])?, "context transfer");
        let defaults = || host.run(&format!("ip {family} route show default"));
        assert!(
            defaults()?.lines().next().is_some_and(|first| first.contains("eth0")),
            "{}",
            defaults()?
        );

        let leased = roaming.status()?.address.unwrap().to_string();
        roaming.agent.restart()?;
        roaming.wait_until_settled()?;
        assert!(roaming.agent.stop()?.success());
        let left = defaults()? + &host.run("ip address")?;
        assert!(!left.contains(&leased) && left.contains("metric 50"), "{left}");
    }
    Ok(())
}

#[test]
fn a_modems_program_reads_and_switches_the_radio() -> Result<()> {
    let _machine = share_machine();
    let [first, second] = [0, 1].map(|cell| Cell(cell).access_point());
    let order = MemoryFile::new("")?;
    let readings = MemoryFile::new(format!("{first} -60\n{second} -90\n"))?;
    let survey = readings.path();
    let switch = order.path();
    let program = format!(
        "#!/bin/sh\n[ $2 = survey ] && exec cat {survey}\necho $1 $3 > {switch}\nwhile [ -s \
         {switch} ]; do sleep 0.01; done\n"
    );
    let program = MemoryFile::new(program)?;
    let plan = Plan {
        routers: [true; CELLS],
        roam_command: Some(program.path()),
        switch_time: Duration::from_millis(300),
        ..Plan::default()
    };
    let mut roaming = roaming(true, &plan)?;
    let (_, disruptions) = Conversation::start(&roaming, None)?.watch(|| {
        readings.set(format!("{first} -90\n{second} -60\n"))?;
        let asked = wait_for("the order to switch", || {
            Ok(Some(std::fs::read_to_string(&switch)?).filter(|text| !text.is_empty()))
        })?;
        assert_eq!(asked, format!("wlan0 {second}\n"));
        roaming.radio.switch(1)?;
        readings.set(format!("{second} -60\n"))?;
        order.set("")?;
        roaming.agent.wait_for_output(&format!("roamed to {second} by fast handover"))
    })?;
    assert_eq!(disruptions.map(|disruption| disruption.lost), [0, 0]);
    readings.set("no signal\n")?;
    roaming.agent.wait_for_output("cannot read the radio: each line must be an id and a strength")
}
