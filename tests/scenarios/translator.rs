//! The translator alone, driven over its control protocol.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::json;
use sip_control::media::{LegSpec, MediaAddress, Protocol, SourcePort};
use testbed::{
    Home, Host,
    control::{Control, leg},
    rtp::{Path, Stream, enlarge_buffer},
    transfer::Transfer,
    wait_until,
};
use translator_user::{Attach, control::Request, kernel::Hook};

use crate::{
    share_machine,
    support::relay::{Relay, pass},
    world,
};

#[test]
fn the_control_protocol_keeps_its_wire_format() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Auto, "--ports 20000-20007")?;
    let create = concat!(
        r#"{"v":1,"id":"x","op":"create","protocol":"udp","label":"call \"1\"\n","#,
        r#""a":{"remote":{"address":"10.2.0.2","port":4000}}}"#
    );
    let created = relay.control.exchange(create)?;
    let id = &created["created"]["id"];
    assert_eq!(
        created,
        json!({
            "v": 1, "id": "x",
            "created": {"id": id, "addresses": ["10.1.0.2", "fd00:1::2"], "ports": [20000, 20002]},
        })
    );
    let update = json!({
        "v": 1, "op": "update", "binding": id,
        "b": {"remote": {"address": "10.3.0.2", "port": 0}, "source_port": "latch", "hold": true},
    });
    assert_eq!(
        relay.control.exchange(&update.to_string())?,
        json!({"v": 1, "updated": {"backlog_ms": 0}})
    );
    let listed = &relay.control.exchange(r#"{"v":1,"op":"list"}"#)?["bindings"][0];
    assert_eq!(
        (&listed["label"], &listed["a"]["sends_to"], &listed["b"]["spec"]["hold"]),
        (&json!("call \"1\"\n"), &json!([4000, 4001]), &json!(true))
    );

    relay.control.exchange(create)?;
    for (request, code) in [
        (create, "out_of_ports"),
        ("not json", "bad_request"),
        (r#"{"v":2,"op":"stats"}"#, "unsupported_version"),
        (r#"{"v":1,"op":"fly"}"#, "bad_request"),
        (r#"{"v":1,"op":"create","protocol":"udp","a":{"remot":null}}"#, "bad_request"),
        (
            concat!(
                r#"{"v":1,"op":"create","protocol":"udp","#,
                r#""a":{"remote":{"address":"224.0.0.1","port":2}}}"#
            ),
            "bad_request",
        ),
        (r#"{"v":1,"op":"delete","binding":1}"#, "unknown_binding"),
    ] {
        assert_eq!(relay.control.exchange(request)?["error"]["code"], code, "{request}");
    }
    let nothing = json!({"packets": 0, "bytes": 0, "lost": 0, "refused": 0});
    assert_eq!(
        relay.control.exchange(&json!({"v": 1, "op": "delete", "binding": id}).to_string())?,
        json!({"v": 1, "deleted": {"traffic": [nothing, nothing]}})
    );
    assert_eq!(relay.control.exchange(create)?["created"]["ports"], json!([20000, 20002]));
    let refusal = relay.control.exchange(&"x".repeat(66_000))?;
    assert!(refusal["error"]["message"].as_str().unwrap().contains("65536 bytes"), "{refusal}");
    assert_eq!(Control::connect(&relay.host.namespace)?.stats()?.bindings, 2);
    Ok(())
}

#[test]
fn a_running_stream_follows_a_change_of_route_at_once() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut relay = Relay::new(attach, "")?;
        let near = relay.socket(0)?;
        let far = relay.socket(1)?;
        let (_, ports) = relay.bind(&near, &far)?;
        // The first packets teach the programs the next hop.
        (0..3).try_for_each(|_| pass(&near, ports[0], &far, b"before").map(drop))?;
        relay
            .host
            .namespace
            .run(&format!("ip route add unreachable {}", far.local_addr()?.ip()))?;
        // The daemon had the kernel's report before this request.
        (0..20).try_for_each(|_| relay.control.stats().map(drop))?;
        near.send_to(b"no way", ports[0])?;
        relay.wait_for_drops("no_route", 1)?;
    }
    Ok(())
}

#[test]
fn only_the_signalled_sender_gets_through_and_the_old_one_only_in_its_grace() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut relay = Relay::new(attach, "--grace 2s")?;
        let old = relay.socket(0)?;
        let new = relay.socket(0)?;
        let far = relay.socket(1)?;
        let (anchor, ports) = relay.bind(&old, &far)?;
        new.send_to(b"too early", ports[0])?;
        relay.wait_for_drops("wrong_source", 1)?;
        assert_eq!(pass(&old, ports[0], &far, b"first")?, ports[1]);

        relay.control.set_leg_a(anchor.id, leg(new.local_addr()?))?;
        pass(&old, ports[0], &far, b"late")?;
        assert_eq!(pass(&far, ports[1], &new, b"the late packet moved nothing")?, ports[0]);
        let info = relay.control.binding(anchor.id)?;
        assert_eq!((info.a.packets, info.a.refused, info.b.packets), ([2, 0], 1, [1, 0]));
        wait_until("the grace to end", || {
            old.send_to(b"later", ports[0])?;
            Ok(relay.control.stats()?.drops["wrong_source"] > 1)
        })?;
    }
    Ok(())
}

#[test]
fn the_debug_log_says_why_a_packet_was_dropped() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut relay = Relay::new(attach, "--log debug")?;
        let near = relay.socket(0)?;
        let stranger = relay.socket(0)?;
        let far = relay.socket(1)?;
        let (_, ports) = relay.bind(&near, &far)?;
        stranger.send_to(b"not signalled", ports[0])?;
        relay.daemon.wait_for_output("dropped a packet that is not from the signalled sender")?;
        // The router takes one hop of the two.
        near.set_ttl(2)?;
        near.send_to(b"short-lived", ports[0])?;
        relay.daemon.wait_for_output("dropped a packet whose hop limit ran out")?;
    }
    Ok(())
}

#[test]
fn a_stray_packet_of_an_earlier_visit_does_not_latch_when_its_address_comes_back() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Auto, "")?;
    let near = relay.socket(0)?;
    let stray = relay.socket(0)?;
    let far = relay.socket(1)?;
    let behind = |nat: &Host| LegSpec {
        source_port: SourcePort::Latch,
        expect_move: true,
        ..leg(SocketAddr::new(nat.port.ipv4, 0))
    };
    let [here, elsewhere] = [behind(&relay.peers[0]), behind(&relay.world.host()?)];
    let anchor = relay.control.create(Protocol::Udp, here.clone(), leg(far.local_addr()?))?;
    let ports = anchor.ports.map(|port| SocketAddr::new(relay.host.port.ipv4, port));
    pass(&near, ports[0], &far, b"first")?;
    stray.send_to(b"stray", ports[0])?;
    wait_until("the stray packet to wait", || {
        Ok(relay.control.stats()?.packets["unconfirmed"] == 1)
    })?;
    relay.control.set_leg_a(anchor.id, elsewhere)?;
    relay.control.set_leg_a(anchor.id, here)?;
    pass(&near, ports[0], &far, b"back")?;
    pass(&far, ports[1], &near, b"answer")?;
    relay.wait_for_drops("wrong_source", 1)
}

#[test]
fn the_hosts_own_traffic_is_untouched_even_inside_the_port_range() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Xdp, "")?;
    let service = relay.host.namespace.udp((relay.host.port.ipv4, 10_001))?;
    let a = relay.socket(0)?;
    let b = relay.socket(1)?;
    let (anchor, _) = relay.bind(&a, &b)?;
    assert_eq!(anchor.ports, [10_004, 10_006], "the slot with the service's port is skipped");
    pass(&a, service.local_addr()?, &service, b"for the host")?;
    pass(&a, service.local_addr()?, &service, &[7; 5000])?;
    assert_eq!(
        relay.host.namespace.run("cat /proc/sys/net/ipv4/conf/eth0/forwarding")?.trim(),
        "0"
    );

    assert!(relay.daemon.stop()?.success());
    let links = relay.host.namespace.run("ip link")?;
    assert!(!links.contains("xdp") && !links.contains("trim"), "{links}");
    Ok(())
}

#[test]
fn bulk_tcp_and_udp_pass_a_veth_with_default_offloads_under_every_attach_mode() -> Result<()> {
    let _machine = share_machine();
    for (mode, hook, mtu) in
        [("auto", Hook::Tc, 1500), ("xdp", Hook::Xdp, 1500), ("xdp", Hook::Xdp, 9000)]
    {
        let world = world(Attach::Auto)?;
        let host = world.host()?;
        let peers = [world.host()?, world.host()?];
        [&host, &peers[0], &peers[1]].iter().try_for_each(|host| host.port.set_mtu(mtu))?;
        let arguments = format!(
            "translator --interface eth0 --address {} --listen {} --attach {mode}",
            host.port.ipv4,
            Home::CONTROL
        );
        let daemon = world.daemon(&host.namespace, &arguments)?;
        let mut relay =
            Relay { control: Control::connect(&host.namespace)?, world, host, peers, daemon };
        assert_eq!(relay.control.stats()?.interfaces["eth0"], hook);
        assert_eq!(
            relay.daemon.output().contains("ethtool -K"),
            hook == Hook::Xdp,
            "it says what would make XDP faster"
        );

        let a = relay.socket(0)?;
        let b = relay.socket(1)?;
        let (_, ports) = relay.bind(&a, &b)?;
        pass(&a, ports[0], &b, &vec![1; mtu as usize - 28])?;
        let server_address = (relay.peers[1].port.ipv4, 0);
        let listener = relay.peers[1].namespace.enter(|| Ok(TcpListener::bind(server_address)?))?;
        let client = LegSpec {
            remote: Some(MediaAddress::new(a.local_addr()?.ip(), 0)),
            source_port: SourcePort::Latch,
            ..LegSpec::default()
        };
        let anchor = relay.control.create(Protocol::Tcp, client, leg(listener.local_addr()?))?;
        let connect = || {
            relay.peers[0]
                .namespace
                .enter(|| Ok(TcpStream::connect((anchor.addresses[0], anchor.ports[0]))?))
        };
        let transfer = Transfer::start(connect()?, listener.accept()?.0, 1e12)?;
        transfer.wait_for(20_000_000)?;
        assert!(transfer.finish()?.is_intact());

        // A second connection, from another port.
        connect()?.write_all(b"again")?;
        assert_eq!(listener.accept()?.0.read(&mut [0; 16])?, 5);
        assert!(relay.control.binding(anchor.id)?.a.bytes[0] > 20_000_000);
    }
    Ok(())
}

#[test]
fn large_datagrams_and_changes_of_family_are_delivered() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut relay = Relay::new(attach, "")?;
        let address = |peer: &Host, ipv6| if ipv6 { peer.port.ipv6 } else { peer.port.ipv4 };
        for families in [[false, false], [true, true], [false, true]] {
            let [a, b] = [0, 1].map(|peer| {
                relay.peers[peer]
                    .namespace
                    .udp((address(&relay.peers[peer], families[peer]), 0))
                    .unwrap()
            });
            let (_, ports) = relay.bind(&a, &b)?;
            for size in [1, 1452, 1472, 3000] {
                for (from, through, to) in [(&a, ports[0], &b), (&b, ports[1], &a)] {
                    let outcome = pass(from, through, to, &vec![size as u8; size]);
                    outcome.with_context(|| {
                        format!("{size} bytes to {through}: {:?}", relay.control.stats())
                    })?;
                }
            }
        }
    }
    Ok(())
}

#[test]
fn media_passes_two_bindings_of_one_translator() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut relay = Relay::new(attach, "")?;
        let a = relay.socket(0)?;
        let b = relay.socket(1)?;
        let own = |port| SocketAddr::new(relay.host.port.ipv4, port);
        let second =
            relay.control.create(Protocol::Udp, LegSpec::default(), leg(b.local_addr()?))?;
        let first =
            relay.control.create(Protocol::Udp, leg(a.local_addr()?), leg(own(second.ports[0])))?;
        relay.control.set_leg_a(second.id, leg(own(first.ports[1])))?;
        pass(&a, own(first.ports[0]), &b, b"there")?;
        pass(&b, own(second.ports[1]), &a, b"and back")?;
    }
    Ok(())
}

#[test]
fn buffered_packets_follow_a_move_to_a_host_never_seen_before_in_order() -> Result<()> {
    let _machine = share_machine();
    for (attach, rate) in [(Attach::Xdp, "max"), (Attach::Tc, "4Mbit")] {
        let mut relay = Relay::new(attach, &format!("--release-extra {rate}"))?;
        let old = relay.socket(0)?;
        let far = relay.socket(1)?;
        let newcomer = relay.world.host()?;
        let new = newcomer.namespace.udp((newcomer.port.ipv4, 0))?;
        enlarge_buffer(&new)?;
        let (anchor, ports) = relay.bind(&old, &far)?;
        relay.control.set_leg_a(anchor.id, LegSpec { hold: true, ..leg(old.local_addr()?) })?;
        let moved = leg(new.local_addr()?);
        let stream =
            Stream::start(vec![Path { sender: far, destination: ports[1], receiver: new }], 2000);
        wait_until("packets to be held", || Ok(relay.control.binding(anchor.id)?.a.held > 200))?;
        relay.control.set_leg_a(anchor.id, moved)?;
        stream.wait_for(1500)?;
        let queued = relay.control.stats()?.packets["queued"];
        stream.wait_for(200)?;
        assert_eq!(
            relay.control.stats()?.packets["queued"],
            queued,
            "the stream is back in the kernel"
        );
        let tally = stream.finish()?;
        assert!(tally.is_complete_and_in_order(), "{tally}");
    }
    Ok(())
}

#[test]
fn buffering_is_bounded_in_size_and_time_and_its_drops_are_counted() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Auto, "--buffer-per-subscriber 64KiB --longest-hold 3s")?;
    let near = relay.socket(0)?;
    let far = relay.socket(1)?;
    let (anchor, ports) = relay.bind(&near, &far)?;
    relay.control.set_leg_a(anchor.id, LegSpec { hold: true, ..leg(near.local_addr()?) })?;
    // Each costs 1,024 bytes: 932 of payload, 28 of headers and 64 of bookkeeping.
    (0..100).try_for_each(|_| far.send_to(&[0; 932], ports[1]).map(drop))?;
    relay.wait_for_drops("buffer_full", 36)?;
    let info = relay.control.binding(anchor.id)?;
    assert_eq!((info.a.held, info.a.held_dropped), (64, 36));
    relay.wait_for_drops("hold_expired", 64)?;
    assert_eq!(relay.control.stats()?.buffered_bytes, 0);
    pass(&far, ports[1], &near, b"an expired hold holds no more")?;
    relay.control.ask(&Request::Delete { binding: anchor.id }).map(drop)
}

#[test]
fn the_grace_of_an_old_source_begins_when_its_move_is_acknowledged() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Auto, "--grace 0s")?;
    let old = relay.socket(0)?;
    let new = relay.socket(0)?;
    let far = relay.socket(1)?;
    let (anchor, ports) = relay.bind(&old, &far)?;
    let features = relay.control.exchange(r#"{"v":1,"op":"features"}"#)?;
    let known = ["features", "negotiate", "encrypted", "create_owned", "list_owned"];
    assert_eq!(features, json!({"v": 1, "features": known}));
    let legs = [leg(new.local_addr()?), leg(far.local_addr()?)];
    let negotiate = |unacknowledged: bool| {
        let signalling = json!([{"unacknowledged": unacknowledged, "of a later release": 1}, {}]);
        json!({
            "v": 1, "op": "negotiate", "binding": anchor.id, "protocol": "udp",
            "legs": legs, "signalling": signalling,
        })
        .to_string()
    };
    assert_eq!(
        relay.control.exchange(&negotiate(true))?,
        json!({"v": 1, "updated": {"backlog_ms": 0}})
    );
    pass(&old, ports[0], &far, b"it has no answer yet")?;
    relay.control.exchange(&negotiate(false))?;
    old.send_to(b"now it has", ports[0])?;
    relay.wait_for_drops("wrong_source", 1)
}

#[test]
fn a_batch_of_rtp_and_rtcp_from_one_port_is_split_between_two() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Tc, "")?;
    let near = relay.socket(0)?;
    let [rtp_socket, rtcp_socket] =
        [5000, 5001].map(|port| relay.peers[1].namespace.udp((relay.peers[1].port.ipv4, port)));
    let far = [rtp_socket?, rtcp_socket?];
    let multiplexed = LegSpec { rtcp_mux: true, ..leg(near.local_addr()?) };
    let anchor = relay.control.create(Protocol::Udp, multiplexed, leg(far[0].local_addr()?))?;
    // The kernel carries it over the veths in one piece.
    setsockopt(&near, sockopt::UdpGsoSegment, &32)?;
    let packets = [0, 201].map(|kind| [&[0x80, kind][..], &[7; 30]].concat());
    for order in [[0, 1], [1, 0]] {
        near.send_to(
            &order.map(|at| &packets[at][..]).concat(),
            (relay.host.port.ipv4, anchor.ports[0]),
        )?;
        for (socket, packet) in far.iter().zip(&packets) {
            let mut received = [0; 64];
            let length = socket.recv(&mut received)?;
            assert_eq!(received[..length], *packet);
        }
    }
    Ok(())
}
