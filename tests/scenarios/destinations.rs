//! Where a description cannot make a translator send, and peers on the translator's own host.

use std::net::SocketAddr;

use anyhow::Result;
use serde_json::Value;
use testbed::{
    Host,
    call::{Call, Party},
    phone::{Phone, audio, description},
    wait_until,
};
use translator_user::Attach;

use crate::{
    LOAD, share_machine,
    support::{
        relay::{Relay, pass},
        relayed_call::{BOTH, RelayedCall, RtpSender, Signalling, SipSource},
    },
    world,
};

#[test]
fn a_call_whose_media_names_a_special_address_is_refused_before_it_rings() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let host = world.host()?;
    let home = world.home(world.host()?, &format!("--trust {}", host.port.ipv4), "")?;
    let [caller, callee] = [5060, 5062]
        .map(|port| Phone::start(&host.namespace, "carol", (host.port.ipv4, port).into()));
    let caller = caller?;
    let callee = callee?;
    for (address, cause) in [
        ("127.0.0.1", "loopback"),
        ("::1", "loopback"),
        ("::ffff:127.0.0.1", "loopback"),
        ("169.254.7.7", "link-local"),
        ("fe80::7", "link-local"),
        ("255.255.255.255", "unicast"),
    ] {
        caller.dial(&callee.uri, home.sip, description(address.parse()?, &[audio(4000)])?);
        let refusal = caller.agreed().unwrap_err().to_string();
        assert!(refusal.contains("488") && refusal.contains(cause), "{address}: {refusal}");
    }
    assert_eq!(callee.messages_received(), 0);
    wait_until("the calls to be forgotten", || {
        Ok(home.ctl::<Value>("status")?["calls"] == 0 && home.stats()?.bindings == 0)
    })
}

#[test]
fn media_never_reaches_a_service_of_the_translators_own_host() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut relay = Relay::new(attach, "")?;
        relay.host.namespace.run("ip address add 10.99.0.1/32 dev lo")?;
        for (count, own) in (1..).zip([relay.host.port.ipv4, "10.99.0.1".parse()?]) {
            let sender = relay.socket(0)?;
            let service = relay.host.namespace.udp(SocketAddr::new(own, 5353))?;
            let (_, ports) = relay.bind(&sender, &service)?;
            sender.send_to(b"payload", ports[0])?;
            relay.wait_for_drops("no_route", count)?;
            service.set_nonblocking(true)?;
            assert!(service.recv(&mut [0; 16]).is_err(), "{own} under {attach:?}");
        }
    }
    Ok(())
}

#[test]
fn a_pbx_on_the_translators_own_host_gets_media_once_it_has_sent() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let folder = tempfile::tempdir()?;
        let mut relayed =
            RelayedCall::new(variant, &format!("--state-dir {}", folder.path().display()))?;
        let own = &relayed.home.host;
        own.namespace.sysctl("ipv4/conf/all/rp_filter", 1)?;
        own.namespace.run("ip address add 10.99.0.1/32 dev lo")?;
        let ends = [
            SipSource::on(&relayed.near, relayed.near.port.ipv4)?,
            SipSource::on(own, own.port.ipv4)?,
        ];
        let mut calls = Vec::new();
        // The AS offers the family that the caller's SIP has.
        let addresses = [own.port.ipv4, "10.99.0.1".parse()?, own.port.ipv6];
        for address in
            addresses.into_iter().filter(|address| address.is_ipv4() || variant.0 == Signalling::Ng)
        {
            let mut phone = RtpSender::on(
                &relayed.near,
                if address.is_ipv4() { relayed.near.port.ipv4 } else { relayed.near.port.ipv6 },
                0,
            )?;
            let mut pbx = RtpSender::on(own, address, 0)?;
            let targets = relayed.call(ends.each_ref(), [phone.address(), pbx.address()])?.targets;
            relayed.expect_drop("no_route", &phone.socket, targets[0], b"too early")?;
            pbx.say(targets[1], &phone)?;
            phone.say(targets[0], &pbx)?;
            assert_eq!(pass(&phone.socket, targets[0], &pbx.socket, &[7; 3000])?, targets[1]);
            calls.push((phone, pbx, targets));
        }
        relayed.home.translator.restart()?;
        for (mut phone, mut pbx, targets) in calls {
            phone.say(targets[0], &pbx)?;
            pbx.say(targets[1], &phone)?;
        }
    }
    Ok(())
}

#[test]
fn neither_its_address_on_the_wire_nor_its_sip_message_opens_a_service_to_media() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Auto, "")?;
    let shared: SocketAddr = "10.99.0.1:5353".parse()?;
    let [service, namesake] = [&relay.host, &relay.peers[1]].map(|host| {
        host.namespace.run("ip address add 10.99.0.1/32 dev lo")?;
        host.namespace.udp(shared)
    });
    let service = service?;
    let namesake = namesake?;
    let sender = relay.socket(0)?;
    let (_, ports) = relay.bind(&sender, &service)?;
    let request = b"OPTIONS sip:10.1.0.2:10002 SIP/2.0\r\n\
        Via: SIP/2.0/UDP 10.99.0.1:5353;branch=z9hG4bK1\r\n\r\n";
    for (count, (from, payload)) in (1..).zip([(&namesake, &b"media"[..]), (&service, request)]) {
        pass(from, ports[1], &sender, payload)?;
        sender.send_to(b"payload", ports[0])?;
        relay.wait_for_drops("no_route", count)?;
    }
    service.set_nonblocking(true)?;
    assert!(service.recv(&mut [0; 16]).is_err());
    Ok(())
}

#[test]
fn an_agent_on_the_translators_own_host_has_media() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let far = world.host()?;
    let [wlan, cellular] = world.radios()?;
    let host = Host { namespace: wlan.host.clone(), port: wlan.clone() };
    let home = world.home(host, &format!("--trust {}", far.port.ipv4), "--ports 10000-19999")?;
    let flags = format!("--proxy {} --sip-port 5070 --ports 20000-29999", home.sip);
    let alice =
        world.agent([wlan, cellular], format!("sip:alice@{}", home.sip).parse()?, &flags)?;
    let caller = Party::on(&alice)?;
    let callee = Party::new(&far.namespace, "carol", far.port.ipv4)?;
    let call = Call::start(&caller, alice.proxy(), &callee.phone.uri, &callee, LOAD)?;
    call.wait_for(50)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}
