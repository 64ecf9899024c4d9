//! Devices, phones and the home network behind NAT.

use std::{net::SocketAddr, time::Duration};

use anyhow::Result;
use testbed::{
    Home,
    call::{Call, Party},
    phone::{audio, description, destination},
};
use translator_user::Attach;

use crate::{Basic, LOAD, share_machine, support::relay::pass, world};

#[test]
fn a_device_goes_back_and_forth_with_nat_on_either_network_or_both() -> Result<()> {
    let _machine = share_machine();
    for (has_nat, is_outgoing) in [([true, false], false), ([false, true], true), ([true, true], false)] {
        let setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
            world.device_with("alice", home.sip, "", |wlan, cellular| {
                [wlan, cellular]
                    .iter()
                    .zip(has_nat)
                    .filter(|(_, nat)| *nat)
                    .try_for_each(|(link, _)| link.put_behind_nat().map(drop))
            })
        })?;
        let (alice, call) = (&setup.alice, if is_outgoing { setup.call_out(LOAD)? } else { setup.call_in(LOAD)? });
        // The NAT still has the mappings of the first visit.
        for to in [&alice.cellular, &alice.wlan, &alice.cellular] {
            alice.hand_over(to)?;
            call.wait_for(50)?;
        }
        alice.wlan.cut()?;
        alice.switch_radio(&alice.wlan, Duration::from_millis(400))?;
        call.wait_for(300)?;
        let report = call.finish()?;
        assert!(report.is_complete(), "{has_nat:?}: {report}");
    }
    Ok(())
}

#[test]
fn a_plain_phone_behind_a_port_restricted_nat_changes_its_port_and_hears_the_advertised_one() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let hosts = [world.host()?, world.host()?];
    let home = world.home(world.host()?, &format!("--trust {}", hosts[0].port.put_behind_nat()?), "")?;
    let [caller, callee] = hosts.each_ref().map(|host| Party::new(&host.namespace, "phone", host.port.ipv4).unwrap());
    let far = callee.namespace.udp((callee.address(), 5000))?;
    caller.phone.dial(&callee.phone.uri, home.sip, description(caller.address(), &[audio(4000)])?);
    let (_, offer) = callee.phone.pick_up(description(callee.address(), &[audio(5000)])?)?;
    for port in [4000, 4002] {
        let ((session, answer), near) = (caller.phone.agreed()?, caller.namespace.udp((caller.address(), port))?);
        pass(&near, destination(&answer, 0)?, &far, b"out")?;
        assert_eq!(pass(&far, destination(&offer, 0)?, &near, b"back")?, destination(&answer, 0)?);
        let next = description(caller.address(), &[audio(port + 2)])?;
        caller.phone.act(move |agent, now| agent.update(now, session, next, None));
    }
    Ok(())
}

#[test]
fn a_home_network_behind_one_to_one_nat_advertises_its_public_address_even_to_itself() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Xdp)?;
    let host = world.host()?;
    let (private, public) = (host.port.ipv4, host.port.put_behind_one_to_one_nat()?);
    let advertise = format!("--advertise {private}={public}");
    let home =
        world.home(host, &format!("{advertise} --optimize-after never --next-hop sip:{private}:5070"), &advertise)?;
    // A second AS with the same translator, so that one binding sends to another. This NAT turns nothing round.
    let flags = format!("--sip {private}:5070 --translator {} --api 127.0.0.1:8463 --trust 10.0.0.0/8", Home::CONTROL);
    let _second = world.daemon(&home.host.namespace, &format!("as {flags} --optimize-after never"))?;

    let (alice, far_host) = (world.device("alice", SocketAddr::new(public, 5060), "")?, world.host()?);
    let (caller, callee) = (Party::on(&alice)?, Party::new(&far_host.namespace, "carol", far_host.port.ipv4)?);
    let call = Call::start(&caller, alice.proxy(), &callee.phone.uri, &callee, LOAD)?;
    alice.hand_over(&alice.cellular)?;
    call.wait_for(50)?;
    assert_eq!(home.stats()?.bindings, 4);
    let report = call.finish()?;
    assert!(report.is_complete() && report.rtp[0].sources.iter().all(|source| source.ip() == public), "{report}");
    Ok(())
}
