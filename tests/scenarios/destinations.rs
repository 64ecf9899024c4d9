//! Where a description cannot make a translator send.

use std::net::SocketAddr;

use anyhow::Result;
use serde_json::Value;
use testbed::{
    phone::{Phone, audio, description},
    wait_until,
};
use translator_user::Attach;

use crate::{share_machine, support::relay::Relay, world};

#[test]
fn a_call_whose_media_names_a_special_address_is_refused_before_it_rings() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let host = world.host()?;
    let home = world.home(world.host()?, &format!("--trust {}", host.port.ipv4), "")?;
    let [caller, callee] =
        [5060, 5062].map(|port| Phone::start(&host.namespace, "carol", (host.port.ipv4, port).into()));
    let (caller, callee) = (caller?, callee?);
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
            let (sender, service) = (relay.socket(0)?, relay.host.namespace.udp(SocketAddr::new(own, 5353))?);
            let (_, ports) = relay.bind(&sender, &service)?;
            sender.send_to(b"payload", ports[0])?;
            relay.wait_for_drops("no_route", count)?;
            service.set_nonblocking(true)?;
            assert!(service.recv(&mut [0; 16]).is_err(), "{own} under {attach:?}");
        }
    }
    Ok(())
}
