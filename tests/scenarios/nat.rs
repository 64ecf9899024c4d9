//! Devices, phones and the home network behind NAT.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    time::Duration,
};

use anyhow::{Context, Result};
use sip_control::media::Protocol;
use testbed::{
    Home, WAIT_TIMEOUT,
    call::{Call, Party},
    capture::Capture,
    phone::{audio, description, destination, tcp_data},
};
use translator_user::Attach;

use crate::{Basic, LOAD, share_machine, support::relay::pass, world};

#[test]
fn a_device_goes_back_and_forth_with_nat_on_either_network_or_both() -> Result<()> {
    let _machine = share_machine();
    for (has_nat, is_outgoing) in
        [([true, false], false), ([false, true], true), ([true, true], false)]
    {
        let setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
            world.device_with("alice", home.sip, "", |wlan, cellular| {
                [wlan, cellular]
                    .iter()
                    .zip(has_nat)
                    .filter(|(_, nat)| *nat)
                    .try_for_each(|(link, _)| link.put_behind_nat().map(drop))
            })
        })?;
        let alice = &setup.alice;
        let call = if is_outgoing { setup.call_out(LOAD)? } else { setup.call_in(LOAD)? };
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

/// A call with one TCP connection and nothing on it: the device's end, and the far one. Cellular
/// has a NAT.
fn quiet_connection() -> Result<(Basic, [TcpStream; 2])> {
    let setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
        world.device_with("alice", home.sip, "", |_, cellular| cellular.put_behind_nat().map(drop))
    })?;
    let Basic { alice, mobile, plain, .. } = &setup;
    let offer = |party: &Party, port, role| description(party.address(), &[tcp_data(port, role)]);
    let address = (plain.address(), 5000);
    let listener = plain.namespace.enter(|| Ok(TcpListener::bind(address)?))?;
    mobile.phone.dial(&plain.phone.uri, alice.proxy(), offer(mobile, 9, "active")?);
    plain.phone.pick_up(offer(plain, 5000, "passive")?)?;
    let server = destination(&mobile.phone.agreed()?.1, 0)?;
    let ends = [
        mobile.namespace.enter(|| Ok(TcpStream::connect_timeout(&server, WAIT_TIMEOUT)?))?,
        listener.accept()?.0,
    ];
    ends.iter().try_for_each(|end| end.set_read_timeout(Some(WAIT_TIMEOUT)))?;
    Ok((setup, ends))
}

fn say(mut from: &TcpStream, mut to: &TcpStream) -> Result<()> {
    let mut heard = [0; 1000];
    from.write_all(&[7; 1000])?;
    to.read_exact(&mut heard).context("nothing came over the connection")?;
    assert_eq!(heard, [7; 1000]);
    Ok(())
}

#[test]
fn an_answer_reaches_a_device_that_asked_before_it_moved_behind_a_nat() -> Result<()> {
    let _machine = share_machine();
    let (setup, [near, far]) = quiet_connection()?;
    say(&near, &far)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    say(&far, &near)?;
    say(&near, &far)
}

#[test]
fn a_nat_is_told_of_data_that_reached_the_device_while_its_uplink_was_buffered() -> Result<()> {
    let _machine = share_machine();
    let (setup, [mut near, mut far]) = quiet_connection()?;
    let Basic { world, home, alice, .. } = &setup;
    world.internet.delay(&alice.wlan, &home.host.port, Duration::from_millis(150))?;
    let captures = [Capture::start(&alice.wlan)?, Capture::start(&alice.cellular)?];
    far.write_all(&[7; 1000])?;
    alice.switch_radio(&alice.cellular, Duration::from_millis(400))?;
    near.read_exact(&mut [0; 1000])?;
    say(&near, &far)?;
    let [mut before, mut after] = captures.map(|capture| {
        capture.finish().into_iter().filter(|packet| packet.protocol == Protocol::Tcp)
    });
    let data = before.find(|packet| packet.payload_len == 1000).context("no data on WLAN")?;
    let syn_ack =
        after.find(|packet| packet.head == translator_common::PONG).context("no SYN-ACK")?;
    assert_eq!(
        syn_ack.sequence.wrapping_add(1 + syn_ack.payload_len as u32),
        data.sequence.wrapping_add(1000)
    );
    Ok(())
}

#[test]
fn a_plain_phone_behind_a_port_restricted_nat_changes_its_port_and_hears_the_advertised_one()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let hosts = [world.host()?, world.host()?];
    let home =
        world.home(world.host()?, &format!("--trust {}", hosts[0].port.put_behind_nat()?), "")?;
    let [caller, callee] =
        hosts.each_ref().map(|host| Party::new(&host.namespace, "phone", host.port.ipv4).unwrap());
    let far = callee.namespace.udp((callee.address(), 5000))?;
    caller.phone.dial(&callee.phone.uri, home.sip, description(caller.address(), &[audio(4000)])?);
    let (_, offer) = callee.phone.pick_up(description(callee.address(), &[audio(5000)])?)?;
    for port in [4000, 4002] {
        let (session, answer) = caller.phone.agreed()?;
        let near = caller.namespace.udp((caller.address(), port))?;
        pass(&near, destination(&answer, 0)?, &far, b"out")?;
        assert_eq!(pass(&far, destination(&offer, 0)?, &near, b"back")?, destination(&answer, 0)?);
        let next = description(caller.address(), &[audio(port + 2)])?;
        caller.phone.act(move |agent, now| agent.update(now, session, next, None));
    }
    Ok(())
}

#[test]
fn a_home_network_behind_one_to_one_nat_advertises_its_public_address_even_to_itself() -> Result<()>
{
    let _machine = share_machine();
    let world = world(Attach::Xdp)?;
    let host = world.host()?;
    let private = host.port.ipv4;
    let public = host.port.put_behind_one_to_one_nat()?;
    let advertise = format!("--advertise {private}={public}");
    let home = world.home(
        host,
        &format!("{advertise} --optimize-after never --next-hop sip:{private}:5070"),
        &advertise,
    )?;
    // A second AS with the same translator, so that one binding sends to another. This NAT turns
    // nothing round.
    let flags = format!(
        "--sip {private}:5070 --translator {} --api 127.0.0.1:8463 --trust 10.0.0.0/8",
        Home::CONTROL
    );
    let _second =
        world.daemon(&home.host.namespace, &format!("as {flags} --optimize-after never"))?;

    let alice = world.device("alice", SocketAddr::new(public, 5060), "")?;
    let far_host = world.host()?;
    let caller = Party::on(&alice)?;
    let callee = Party::new(&far_host.namespace, "carol", far_host.port.ipv4)?;
    let call = Call::start(&caller, alice.proxy(), &callee.phone.uri, &callee, LOAD)?;
    alice.hand_over(&alice.cellular)?;
    call.wait_for(50)?;
    assert_eq!(home.stats()?.bindings, 4);
    let report = call.finish()?;
    assert!(
        report.is_complete() && report.rtp[0].sources.iter().all(|source| source.ip() == public),
        "{report}"
    );
    Ok(())
}
