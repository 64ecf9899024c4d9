//! Kinds of link: IPv6 only, raw IP, a bridge, a VLAN, and frames that no socket would send.

use std::{
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    time::Duration,
};

use anyhow::Result;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header, PacketBuilder, VlanId};
use sip_control::media::Protocol;
use socket2::{Domain, Socket, Type};
use testbed::{
    Home, Namespace, Port,
    control::{Control, leg},
    phone::{audio, description, destination},
};
use translator_user::Attach;

use crate::{
    Basic, LOAD, share_machine,
    support::relay::{Relay, pass},
    world,
};

#[test]
fn a_call_to_an_ipv4_phone_moves_to_an_ipv6_only_link_and_back_on_the_same_sockets() -> Result<()> {
    let _machine = share_machine();
    for (attach, is_outgoing) in [(Attach::Xdp, true), (Attach::Tc, false)] {
        let also_ipv6 = "[fd00:2::2]:5060";
        let setup = Basic::with(world(attach)?, &format!("--sip {also_ipv6}"), |world, home| {
            world.device_with("alice", home.sip, &format!("--proxy {also_ipv6}"), |_, cellular| {
                cellular.remove_ipv4()
            })
        })?;
        let alice = &setup.alice;
        let call = if is_outgoing { setup.call_out(LOAD)? } else { setup.call_in(LOAD)? };
        for (to, address) in
            [(&alice.cellular, alice.cellular.ipv6), (&alice.wlan, alice.wlan.ipv4)]
        {
            assert_eq!(alice.hand_over(to)?.address, address);
            call.wait_for(100)?;
        }
        alice.cellular.cut()?;
        alice.switch_radio(&alice.cellular, Duration::from_millis(400))?;
        call.wait_for(300)?;
        let report = call.finish()?;
        assert!(report.is_complete(), "{report}");
    }
    Ok(())
}

#[test]
fn datagrams_of_every_size_pass_a_device_on_ethernet_and_on_raw_ip_in_both_families() -> Result<()>
{
    let _machine = share_machine();
    for ipv6 in [false, true] {
        let mut world = world(Attach::Auto)?;
        world.ipv6 = ipv6;
        let setup = Basic::with(world, "", |world, home| {
            let host = Namespace::new()?;
            let radios = [
                world.internet.connect(&host, "wlan0")?,
                world.internet.connect_raw_ip(&host, "cell0")?,
            ];
            world.agent(
                radios,
                format!("sip:alice@{}", home.sip).parse()?,
                &format!("--proxy {}", home.sip),
            )
        })?;
        // An application that binds no address gets the internal one by routing.
        let near = setup
            .alice
            .namespace
            .udp((if ipv6 { IpAddr::from([0u16; 8]) } else { [0u8; 4].into() }, 4000))?;
        let far = setup.far_host.namespace.udp((setup.plain.address(), 5000))?;
        setup.mobile.phone.dial(
            &setup.plain.phone.uri,
            setup.alice.proxy(),
            description(setup.alice.internal, &[audio(4000)])?,
        );
        let (_, offer) =
            setup.plain.phone.pick_up(description(setup.plain.address(), &[audio(5000)])?)?;
        let (_, answer) = setup.mobile.phone.agreed()?;
        let call = setup.call_out(LOAD)?;
        for link in [&setup.alice.cellular, &setup.alice.wlan] {
            setup.alice.hand_over(link)?;
            for size in (0..=1500).chain([3000, 20_000]) {
                let payload: Vec<u8> = (0..size).map(|at| (at * 7 + size) as u8).collect();
                pass(&near, destination(&answer, 0)?, &far, &payload)?;
                pass(&far, destination(&offer, 0)?, &near, &payload)?;
            }
            call.wait_for(20)?;
        }
        let report = call.finish()?;
        assert!(report.is_complete(), "{report}");
    }
    Ok(())
}

#[test]
fn both_parties_and_the_translator_share_one_bridge() -> Result<()> {
    let _machine = share_machine();
    for attach in ["xdp", "tc"] {
        let world = world(Attach::Auto)?;
        let switch = Namespace::new()?;
        switch.run("ip link add lan up type bridge")?;
        let hosts = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
        for (host, number) in hosts.iter().zip(1..) {
            switch.run(&format!(
                "ip link add to{number} up master lan type veth peer name eth0 netns {}",
                host.path()
            ))?;
            switch.run(&format!("ethtool -K to{number} tx off gro on"))?;
            host.run(&format!("ip address add 10.0.0.{number}/24 dev eth0"))?;
            host.run("ip link set eth0 up")?;
        }
        let flags = format!(
            "--interface eth0 --address 10.0.0.3 --listen {} --attach {attach}",
            Home::CONTROL
        );
        let _translator = world.daemon(&hosts[2], &format!("translator {flags}"))?;
        testbed::wait_until("the bridge to forward", || {
            Ok(switch.run("bridge link")?.matches("forwarding").count() == 3)
        })?;
        let a = hosts[0].udp(([10, 0, 0, 1], 4000))?;
        let b = hosts[1].udp(([10, 0, 0, 2], 5000))?;
        let mut control = Control::connect(&hosts[2])?;
        let anchor = control.create(Protocol::Udp, leg(a.local_addr()?), leg(b.local_addr()?))?;
        let ports = anchor.ports.map(|port| SocketAddr::new(anchor.addresses[0], port));
        for _ in 0..5 {
            assert_eq!(pass(&a, ports[0], &b, b"there")?, ports[1]);
            assert_eq!(pass(&b, ports[1], &a, b"and back")?, ports[0]);
        }
        assert!(control.stats()?.packets[&format!("forwarded_{attach}")] >= 8);
    }
    Ok(())
}

/// Puts a frame on the link, towards its host. The first twelve bytes are overwritten with the
/// addresses.
fn inject(port: &Port, frame: &[u8]) -> Result<()> {
    let link = port.host.run(&format!("ip -brief link show {}", port.name))?;
    let mac = link
        .split_whitespace()
        .nth(2)
        .unwrap()
        .split(':')
        .map(|byte| u8::from_str_radix(byte, 16).unwrap());
    let frame: Vec<u8> = mac.chain([2, 0, 0, 0, 0, 1]).chain(frame[12..].iter().copied()).collect();
    port.router.enter(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        let address = nix::ifaddrs::getifaddrs()?
            .filter(|found| found.interface_name == port.peer_name)
            .find_map(|found| found.address?.as_link_addr().copied());
        nix::sys::socket::sendto(
            socket.as_raw_fd(),
            &frame,
            &address.unwrap(),
            nix::sys::socket::MsgFlags::empty(),
        )?;
        Ok(())
    })
}

#[test]
fn tagged_frames_reversed_fragments_and_datagrams_without_a_checksum_are_translated() -> Result<()>
{
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let mut relay = Relay::new(attach, "")?;
        let near = relay.socket(0)?;
        for far in [relay.socket(1)?, relay.peers[1].namespace.udp((relay.peers[1].port.ipv6, 0))?]
        {
            let (_, ports) = relay.bind(&near, &far)?;
            let (SocketAddr::V4(from), SocketAddr::V4(to)) = (near.local_addr()?, ports[0]) else {
                panic!("not IPv4")
            };
            let source = from.ip().octets();
            let target = to.ip().octets();
            let expect = |frames: &[Vec<u8>], payload: &[u8]| {
                frames.iter().try_for_each(|frame| inject(&relay.host.port, frame))?;
                let mut received = [0; 4096];
                let length = far.recv(&mut received)?;
                assert!(
                    received[..length] == *payload,
                    "{length} bytes arrived for {}",
                    payload.len()
                );
                anyhow::Ok(())
            };
            let ethernet = || PacketBuilder::ethernet2([0; 6], [0; 6]);

            let mut tagged = Vec::new();
            let builder = ethernet().single_vlan(VlanId::try_new(7)?).ipv4(source, target, 64);
            builder.udp(from.port(), to.port()).write(&mut tagged, b"tagged")?;
            expect(&[tagged], b"tagged")?;

            let mut whole = Vec::new();
            let payload = (0..3000).map(|at| (at / 7) as u8).collect::<Vec<_>>();
            ethernet()
                .ipv4(source, target, 64)
                .udp(from.port(), to.port())
                .write(&mut whole, &payload)?;
            let pieces = whole[34..].chunks(1480).enumerate().rev().map(|(at, piece)| {
                let mut header =
                    Ipv4Header::new(piece.len() as u16, 64, IpNumber::UDP, source, target).unwrap();
                header.identification = to.port();
                header.dont_fragment = false;
                header.more_fragments = at < 2;
                header.fragment_offset = IpFragOffset::try_new(at as u16 * 185).unwrap();
                header.header_checksum = header.calc_header_checksum();
                [&whole[..14], &header.to_bytes(), piece].concat()
            });
            expect(&pieces.collect::<Vec<_>>(), &payload)?;

            // An IPv6 socket would refuse it as it is.
            let mut unchecked = Vec::new();
            ethernet()
                .ipv4(source, target, 64)
                .udp(from.port(), to.port())
                .write(&mut unchecked, b"unchecked")?;
            unchecked[40..42].fill(0);
            expect(&[unchecked], b"unchecked")?;
        }
    }
    Ok(())
}
