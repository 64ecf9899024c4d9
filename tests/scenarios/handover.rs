//! Handovers of a call that is anchored in the home network.

use anyhow::Result;
use sip_control::flow::Transport;
use testbed::{
    call::Load,
    capture::{Capture, handover_delays},
    quantile, wait_until,
};
use translator_user::Attach;

use crate::{Basic, LOAD, own_machine, share_machine, world};

fn hundred_soft_handovers(attach: Attach, counter: &str) -> Result<()> {
    let _machine = own_machine();
    let setup = Basic::new(attach)?;
    let alice = &setup.alice;
    let call = setup.call_out(Load { packets: 1000, bits: 10e6 })?;
    let signalling = setup.plain.phone.messages_received();
    let links = [&alice.cellular, &alice.wlan];
    let captures = [Capture::start(links[0])?, Capture::start(links[1])?];
    for link in links.iter().cycle().take(100) {
        assert_eq!(alice.hand_over(link)?.address, link.ipv4);
        call.wait_for(30)?;
    }
    let delays: Vec<f64> = captures
        .into_iter()
        .zip(links)
        .flat_map(|(capture, link)| handover_delays(&capture.finish(), link))
        .collect();
    let report = call.finish()?;
    println!("{report}\nfrom re-INVITE to first packet: median {:.2} ms", quantile(&delays, 0.5));
    assert!(report.is_complete(), "{report}");
    assert_eq!(
        setup.plain.phone.messages_received(),
        signalling,
        "the correspondent must see no SIP"
    );
    assert_eq!(delays.len(), 100, "media must arrive on the new link every time");
    assert!(quantile(&delays, 0.5) < 5.0, "{delays:?}");
    assert!(setup.home.stats()?.packets[counter] > report.rtp[0].sent + report.rtp[1].sent);
    Ok(())
}

#[test]
fn a_hundred_soft_handovers_under_xdp_lose_nothing() -> Result<()> {
    hundred_soft_handovers(Attach::Xdp, "forwarded_xdp")
}

#[test]
fn a_hundred_soft_handovers_under_tc_lose_nothing() -> Result<()> {
    hundred_soft_handovers(Attach::Auto, "forwarded_tc")
}

#[test]
fn a_cut_link_is_survived_and_the_preferred_one_is_taken_again_when_it_returns() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let alice = &setup.alice;
    let call = setup.call_out(LOAD)?;
    alice.wlan.cut()?;
    alice.wait_until_on(&alice.cellular)?;
    call.wait_for(100)?;
    alice.wlan.restore()?;
    alice.wait_until_on(&alice.wlan)?;
    call.wait_for(100)?;

    // With no network at all for a while, too.
    alice.cellular.cut()?;
    alice.wlan.cut()?;
    wait_until("the agent to lose its network", || Ok(alice.status()?.interface.is_none()))?;
    alice.cellular.restore()?;
    alice.wait_until_on(&alice.cellular)?;
    call.wait_for(100)?;
    let report = call.finish()?;
    assert!(
        report.is_unnoticed() && report.rtp.iter().all(|tally| tally.duplicated == 0),
        "{report}"
    );
    Ok(())
}

#[test]
fn a_called_device_hands_over_and_the_far_ends_bye_finds_it() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let call = setup.call_in(LOAD)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    call.wait_for(50)?;
    setup.alice.wlan.cut()?;
    call.wait_for(50)?;
    let session = call.sessions[0];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    setup.plain.phone.hang_up(session)?;
    setup.mobile.phone.ended()?;
    setup.wait_until_freed()
}

#[test]
fn everything_works_over_ipv6() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut world = world(attach)?;
        world.ipv6 = true;
        let setup = Basic::with(world, "", |world, home| world.device("alice", home.sip, ""))?;
        let call = setup.call_out(LOAD)?;
        assert_eq!(
            setup.alice.hand_over(&setup.alice.cellular)?.address,
            setup.alice.cellular.ipv6
        );
        call.wait_for(50)?;
        setup.alice.wlan.cut()?;
        call.wait_for(50)?;
        let report = call.finish()?;
        assert!(report.is_complete(), "{report}");
    }
    Ok(())
}

#[test]
fn sip_over_tcp_carries_calls_and_handovers() -> Result<()> {
    let _machine = share_machine();
    let mut setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
        world.device("alice", home.sip, "--transport tcp")
    })?;
    setup.plain.phone.transport = Transport::Tcp;
    let call = setup.call_in(LOAD)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    call.wait_for(50)?;
    setup.alice.wlan.cut()?;
    let session = call.sessions[0];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    setup.plain.phone.hang_up(session)?;
    setup.mobile.phone.ended()
}

#[test]
fn a_new_address_on_the_same_interface_and_a_smaller_mtu_are_survived() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let alice = &setup.alice;
    let call = setup.call_out(Load { bits: 40e6, ..LOAD })?;
    let new_address = alice.wlan.ipv4.to_string() + "7";
    alice.namespace.sysctl("ipv4/conf/wlan0/promote_secondaries", 1)?;
    alice.namespace.run(&format!("ip address add {new_address}/24 dev wlan0"))?;
    alice.namespace.run(&format!("ip address del {}/24 dev wlan0", alice.wlan.ipv4))?;
    wait_until("the new address", || Ok(alice.status()?.address == Some(new_address.parse()?)))?;
    call.wait_for(100)?;
    alice.cellular.set_mtu(1280)?;
    alice.hand_over(&alice.cellular)?;
    call.wait_for(300)?;
    let report = call.finish()?;
    assert!(report.is_unnoticed(), "{report}");
    Ok(())
}

#[test]
fn a_stopped_agent_ends_its_calls_and_leaves_the_host_as_it_was() -> Result<()> {
    let _machine = share_machine();
    let state = |host: &testbed::Namespace| -> Result<String> {
        let commands = [
            "ip -4 route show table all",
            "ip rule",
            "ip -4 -brief address",
            "grep -r . /proc/sys/net/ipv4/conf/cell0",
        ];
        commands.into_iter().map(|command| host.run(command)).collect()
    };
    let mut before = String::new();
    let mut setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
        world.device_with("alice", home.sip, "", |wlan, _| {
            wlan.host.sysctl("ipv4/conf/all/rp_filter", 1)?;
            before = state(&wlan.host)?;
            Ok(())
        })
    })?;
    let call = setup.call_out(LOAD)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    call.wait_for(50)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "with strict rp_filter: {report}");

    assert!(setup.alice.agent.stop()?.success());
    setup.plain.phone.ended()?;
    setup.mobile.phone.ended()?;
    assert_eq!(state(&setup.alice.namespace)?, before);
    wait_until("the binding to be freed", || Ok(setup.home.stats()?.bindings == 0))
}

#[test]
fn a_link_that_leads_nowhere_is_given_up_and_the_call_stays() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let call = setup.call_out(LOAD)?;
    setup.world.internet.block(&setup.alice.cellular, &setup.home.host.port)?;
    let error = setup.alice.hand_over(&setup.alice.cellular).unwrap_err().to_string();
    assert!(error.contains("does not answer over cell0"), "{error}");
    setup.alice.wait_until_on(&setup.alice.wlan)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}
