//! ICMP errors about translated packets, and paths that are narrower than the first link.

use std::net::{IpAddr, TcpListener, TcpStream};

use anyhow::Result;
use sip_control::media::{LegSpec, MediaAddress, Protocol, SourcePort};
use testbed::{
    Host,
    control::leg,
    phone::{audio, description, destination},
    transfer::Transfer,
    wait_until,
};
use translator_user::Attach;

use crate::{
    Basic, share_machine,
    support::relay::{Relay, pass},
};

fn address(host: &Host, ipv6: bool) -> IpAddr {
    if ipv6 { host.port.ipv6 } else { host.port.ipv4 }
}

#[test]
fn an_unreachable_peer_is_counted_and_gives_the_sender_no_error() -> Result<()> {
    let _machine = share_machine();
    for (attach, ipv6) in [(Attach::Xdp, false), (Attach::Tc, true)] {
        let mut relay = Relay::new(attach, "")?;
        let [near, far] = relay
            .peers
            .each_ref()
            .map(|peer| peer.namespace.udp((address(peer, ipv6), 4000)).unwrap());
        let (_, ports) = relay.bind(&near, &far)?;
        near.connect(ports[0])?;
        // It now takes only what comes from elsewhere. Closed, it could live on in what another
        // test is forking.
        far.connect(near.local_addr()?)?;
        near.send(b"nobody listens")?;
        relay.wait_for_drops("icmp_error", 1)?;
        far.connect(ports[1])?;
        pass(&near, ports[0], &far, b"again")?;
        assert!(near.take_error()?.is_none());

        // The host's own sockets still get theirs, even on a port of the range.
        let own = relay.host.namespace.udp((address(&relay.host, ipv6), 20_000))?;
        own.connect((address(&relay.peers[1], ipv6), 9))?;
        own.send(b"nobody listens")?;
        assert_eq!(
            own.recv(&mut [0; 16]).unwrap_err().kind(),
            std::io::ErrorKind::ConnectionRefused
        );
    }
    Ok(())
}

#[test]
fn a_narrow_link_beyond_the_next_router_is_learnt_for_udp_and_for_tcp() -> Result<()> {
    let _machine = share_machine();
    for (attach, families) in
        [(Attach::Xdp, [false, false]), (Attach::Tc, [true, true]), (Attach::Tc, [false, true])]
    {
        let mut relay = Relay::new(attach, "")?;
        // Only the router's end: the receiver still announces full segments.
        relay
            .world
            .internet
            .router
            .run(&format!("ip link set {} mtu 1300", relay.peers[1].port.peer_name))?;
        let [from, to] = [0, 1].map(|peer| address(&relay.peers[peer], families[peer]));
        let near = relay.peers[0].namespace.udp((from, 0))?;
        let far = relay.peers[1].namespace.udp((to, 0))?;
        let (_, ports) = relay.bind(&near, &far)?;
        // As on any path, the datagram that finds the limit is lost.
        near.send_to(&[1; 1400], ports[0])?;
        wait_until("the router's report", || Ok(relay.control.stats()?.packets["path_mtu"] == 1))?;
        relay.control.stats()?;
        pass(&near, ports[0], &far, &[2; 1400])?;

        let listener = relay.peers[1].namespace.enter(|| Ok(TcpListener::bind((to, 0))?))?;
        let client = LegSpec {
            remote: Some(MediaAddress::new(from, 0)),
            source_port: SourcePort::Latch,
            ..LegSpec::default()
        };
        let anchor = relay.control.create(Protocol::Tcp, client, leg(listener.local_addr()?))?;
        let through = (anchor.address_for(from).unwrap(), anchor.ports[0]);
        let connection = relay.peers[0].namespace.enter(|| Ok(TcpStream::connect(through)?))?;
        let transfer = Transfer::start(connection, listener.accept()?.0, 1e9)?;
        transfer.wait_for(2_000_000)?;
        let fragmented = relay.control.stats()?.packets["too_big"];
        assert!(fragmented < 100, "only the first flight is too big, not {fragmented} segments");
        transfer.wait_for(2_000_000)?;
        assert_eq!(
            relay.control.stats()?.packets["too_big"],
            fragmented,
            "the sender has made its segments smaller"
        );
        assert!(transfer.finish()?.is_intact());
    }
    Ok(())
}

#[test]
fn a_device_learns_its_path_mtu_and_its_applications_do_not() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let alice = &setup.alice;
    let plain = &setup.plain;
    let home = &setup.home.host.port;
    home.router.run(&format!("ip route add {} dev {} mtu lock 1300", home.ipv4, home.peer_name))?;
    let near = alice.namespace.udp((alice.internal, 4000))?;
    let far = plain.namespace.udp((plain.address(), 5000))?;
    setup.mobile.phone.dial(
        &plain.phone.uri,
        alice.proxy(),
        description(alice.internal, &[audio(4000)])?,
    );
    plain.phone.pick_up(description(plain.address(), &[audio(5000)])?)?;
    let peer = destination(&setup.mobile.phone.agreed()?.1, 0)?;
    near.connect(peer)?;
    near.send(&[1; 1400])?;
    wait_until("the router's report", || {
        Ok(alice.status()?.translator.unwrap().packets["path_mtu"] == 1)
    })?;
    alice.status()?;
    pass(&near, peer, &far, &[2; 1400])?;
    assert!(!alice.namespace.run(&format!("ip route get {}", peer.ip()))?.contains("mtu"));
    Ok(())
}
