//! The translator in rtpengine's place.

use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use sip_control::sdp::Sdp;
use testbed::{
    Kamailio, Process,
    control::Control,
    ng::{self, Client, Value, list, sdp_of},
    phone::{audio, description, destination},
    wait_until,
};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{
        in_repository,
        relay::{Relay, pass},
    },
    world,
};

pub fn relay(attach: Attach, flags: &str) -> Result<(Relay, Client)> {
    let relay = Relay::new(attach, &format!("--ng {} {flags}", ng::ADDRESS))?;
    let client = Client::connect(&relay.host.namespace)?;
    Ok((relay, client))
}

pub fn sdp(socket: &UdpSocket, attributes: &str) -> Result<Sdp> {
    let own = socket.local_addr()?;
    description(own.ip(), &[format!("{}\n{attributes}", audio(own.port()))])
}

pub fn at<'a>(reply: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(reply, |value, key| {
        value.get(key).unwrap_or_else(|| panic!("no {path} in {reply:?}"))
    })
}

pub fn text(reply: &Value) -> &str {
    at(reply, "sdp").text().unwrap()
}

#[test]
fn kamailio_carries_sipp_calls_with_media_through_it_and_fails_over_from_one_that_is_full()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let caller = world.host()?;
    let callee = world.host()?;
    let proxy = world.host()?;
    let relays = [world.host()?, world.host()?, world.host()?];
    let sockets = relays.each_ref().map(|host| format!("{}:2223", host.port.ipv4));
    let limits = ["", "--ng-max-calls 0", "--ports 20000-20003"];
    let _daemons: Vec<Process> = (0..3)
        .map(|at| world.translator(&relays[at], &format!("--ng {} {}", sockets[at], limits[at])))
        .collect::<Result<_>>()?;
    let settings = [
        ("NEXT_HOP", format!("sip:{}", callee.port.ipv4)),
        ("RELAYS", sockets.map(|socket| format!("udp:{socket}")).join(" ")),
        ("LOG_MEDIA", "L_WARN".to_owned()),
    ];
    let kamailio = Kamailio::start(proxy, "media-proxy", &settings)?;

    let common = "-m 20 -nostdin -timeout 18s -timeout_error";
    let _server = callee
        .namespace
        .spawn(&format!("sipp -sn uas -rtp_echo -p 5060 -i {} {common}", callee.port.ipv4))?;
    wait_until("SIPp to listen", || callee.namespace.is_listening(5060))?;
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("audio.pcmu"), [0x55; 8000])?;
    let mut command = caller.namespace.command("sipp");
    command.current_dir(&folder).arg("-sf").arg(in_repository("tests/sipp/media-caller.xml"));
    command.args(format!("-r 100 -i {} {common} {}", caller.port.ipv4, kamailio.sip()).split(' '));
    assert!(Process::spawn(&mut command)?.wait()?.success());

    // Each call's 50 packets, there and back, as Kamailio read them from our reply.
    assert_eq!(
        kamailio.process.output().matches("RTP: 17200 bytes, 100 packets, 0 errors").count(),
        20
    );
    for host in &relays {
        assert_eq!(Control::connect(&host.namespace)?.stats()?.bindings, 0);
    }
    Ok(())
}

#[test]
fn a_repeated_command_gets_the_same_reply_and_each_fault_its_own_words() -> Result<()> {
    let _machine = share_machine();
    let (mut relay, client) = relay(Attach::Auto, "--ports 20000-20007 --ng-max-calls 2")?;
    assert_eq!(client.exchange(b"0_1 d7:command4:pinge")?, b"0_1 d6:result4:ponge");
    let offer = sdp(&relay.socket(0)?, "")?;
    let body = str::from_utf8(offer.bytes())?;
    let unsorted = format!(
        "7 d8:supportsl10:load limite3:sdp{}:{body}7:call-id1:c8:from-tag1:a7:command5:offere",
        body.len()
    );
    let reply = client.exchange(unsorted.as_bytes())?;
    client.ask("delete", "c", &[])?;
    (0..5).for_each(|_| assert_eq!(client.exchange(unsorted.as_bytes()).unwrap(), reply));
    assert_eq!(relay.control.stats()?.bindings, 0);

    let three_lines = description(relay.peers[0].port.ipv4, &[audio(2), audio(4), audio(6)])?;
    let transcode = Value::dictionary([("transcode", list("opus"))]);
    for (command, sdp, key, reason) in [
        ("offer", &three_lines, ("ICE", "remove".into()), "Ran out of ports"),
        ("offer", &offer, ("codec", transcode), "transcoding is not supported"),
        ("offer", &offer, ("flags", list("codec-transcode-PCMA")), "transcoding is not supported"),
        ("offer", &offer, ("record call", "on".into()), "recording is not supported"),
        ("start recording", &offer, ("flags", list("")), "recording is not supported"),
        (
            "offer",
            &offer,
            ("transport-protocol", "RTP/SAVP".into()),
            "SRTP conversion is not supported",
        ),
        ("offer", &offer, ("ICE", "force".into()), "ICE is not supported"),
        ("offer", &offer, ("address family", "IPX".into()), "bad value for address-family"),
        ("answer", &offer, ("to-tag", "b".into()), "Unknown call-id"),
        ("play DTMF", &offer, ("flags", list("")), "Unrecognized command"),
    ] {
        let reply = client.describe(command, "c", ["a", ""], sdp, &[key])?;
        assert!(
            *at(&reply, "result") == "error".into()
                && at(&reply, "error-reason").text().unwrap().starts_with(reason),
            "{reply:?}"
        );
    }
    assert!(
        client
            .exchange(b"8 d7:command")?
            .ends_with(b"not bencode, from byte 10 on6:result5:errore")
    );
    assert_eq!(
        (relay.control.stats()?.bindings, at(&client.ask("list", "", &[])?, "calls").items().len()),
        (0, 0)
    );

    let [_, _, third] = ["1", "2", "3"].map(|call| {
        client.describe(
            "offer",
            call,
            ["a", ""],
            &offer,
            &[("transport protocol", "RTP/AVP".into())],
        )
    });
    assert_eq!(*at(&third?, "error-reason"), "Parallel session limit reached".into());
    assert_eq!(*at(&client.ask("list", "", &[])?, "calls"), list("1,2"));
    assert_eq!(*at(&client.ask("delete", "3", &[])?, "result"), "ok".into());
    assert_eq!(
        *at(&client.ask("delete", "3", &[("flags", list("fatal"))])?, "result"),
        "error".into()
    );
    Ok(())
}

#[test]
fn a_flood_of_commands_turns_new_calls_away_with_a_load_limit() -> Result<()> {
    let _machine = share_machine();
    let (relay, _) = relay(Attach::Auto, "")?;
    let proxy = relay.host.namespace.udp(([127, 0, 0, 1], 0))?;
    let offer = sdp(&relay.socket(0)?, "")?;
    testbed::rtp::enlarge_buffer(&proxy)?;
    relay.daemon.signal(nix::sys::signal::Signal::SIGSTOP)?;
    for call in 0..2000 {
        let mut datagram = format!("{call} ").into_bytes();
        let name = call.to_string();
        let keys = [
            ("command", "offer"),
            ("call-id", &name),
            ("from-tag", "a"),
            ("sdp", str::from_utf8(offer.bytes())?),
        ];
        Value::dictionary(keys.map(|(key, value)| (key, value.into()))).encode(&mut datagram);
        proxy.send_to(&datagram, ng::ADDRESS)?;
    }
    relay.daemon.signal(nix::sys::signal::Signal::SIGCONT)?;
    let mut reply = [0; 2048];
    let refused = (0..2000).filter(|_| {
        proxy
            .recv(&mut reply)
            .is_ok_and(|length| reply[..length].ends_with(b"6:result10:load limite"))
    });
    assert!((1..1000).contains(&refused.count()));
    Ok(())
}

#[test]
fn a_strangers_flood_turns_no_call_away() -> Result<()> {
    let _machine = share_machine();
    let relay = Relay::new(Attach::Tc, "--ng 0.0.0.0:2224 --ng-trust 192.0.2.0/24")?;
    let proxy = relay.host.namespace.udp(([127, 0, 0, 1], 0))?;
    let stranger = relay.host.namespace.udp((relay.host.port.ipv4, 0))?;
    let description = sdp(&relay.socket(0)?, "")?;
    let keys = [
        ("command", "offer"),
        ("call-id", "c"),
        ("from-tag", "a"),
        ("sdp", str::from_utf8(description.bytes())?),
    ];
    let mut offer = b"1 ".to_vec();
    Value::dictionary(keys.map(|(key, value)| (key, value.into()))).encode(&mut offer);
    relay.daemon.signal(nix::sys::signal::Signal::SIGSTOP)?;
    proxy.send_to(&offer, "127.0.0.1:2224")?;
    for _ in 0..2000 {
        stranger.send_to(b"x", (relay.host.port.ipv4, 2224))?;
    }
    relay.daemon.signal(nix::sys::signal::Signal::SIGCONT)?;
    let mut reply = [0; 2048];
    let length = proxy.recv(&mut reply)?;
    let reply = String::from_utf8_lossy(&reply[..length]);
    assert!(reply.contains("6:result2:ok"), "{reply}");
    Ok(())
}

#[test]
fn a_late_offer_a_new_offer_from_the_callee_and_hold_keep_the_ports_and_the_counts() -> Result<()> {
    let _machine = share_machine();
    let (relay, client) = relay(Attach::Xdp, "")?;
    let caller = relay.socket(0)?;
    let callee = relay.socket(1)?;
    let moved = relay.socket(0)?;
    let exchange = |tags, offer: &Sdp, answer: &Sdp| {
        let offered = sdp_of(&client.describe("offer", "c", tags, offer, &[])?)?;
        anyhow::Ok([
            destination(&offered, 0)?,
            destination(&sdp_of(&client.describe("answer", "c", tags, answer, &[])?)?, 0)?,
        ])
    };
    let [for_caller, for_callee] =
        exchange(["callee", "caller"], &sdp(&callee, "")?, &sdp(&caller, "")?)?;
    assert_eq!(pass(&caller, for_caller, &callee, &[1; 100])?, for_callee);
    let on_hold = description([0, 0, 0, 0].into(), &[audio(4000)])?;
    assert!(exchange(["caller", "callee"], &on_hold, &sdp(&callee, "")?)?[0].ip().is_unspecified());
    assert_eq!(
        exchange(["caller", "callee"], &sdp(&moved, "")?, &sdp(&callee, "")?)?,
        [for_callee, for_caller]
    );
    pass(&callee, for_callee, &moved, &[2; 60])?;
    relay.socket(0)?.send_to(b"stranger", for_callee)?;
    wait_until("the stranger to be counted", || {
        Ok(*at(&client.ask("query", "c", &[])?, "totals.RTP.errors") == 1.into())
    })?;

    let report = client.ask("delete", "c", &[("from-tag", "caller".into())])?;
    let totals = ["RTP.packets", "RTP.bytes", "RTCP.packets", "RTCP.bytes", "RTCP.errors"]
        .map(|name| at(&report, &format!("totals.{name}")).integer());
    assert_eq!(totals, [2, 160, 0, 0, 0].map(Some));
    assert_eq!(*at(&report, "tags.caller.in dialogue with"), "callee".into());
    assert_eq!(*at(&client.ask("query", "c", &[])?, "error-reason"), "Unknown call-id".into());
    Ok(())
}

#[test]
fn the_branches_of_a_fork_stay_apart_and_the_loser_takes_only_its_own_ports() -> Result<()> {
    let _machine = share_machine();
    let (mut relay, client) = relay(Attach::Auto, "")?;
    let caller = relay.socket(0)?;
    let phones = [relay.socket(1)?, relay.socket(1)?];
    let branch = |name: &str| [("via-branch", name.into())];
    let offers = ["desk", "mobile"].map(|name| {
        client.describe("offer", "c", ["a", ""], &sdp(&caller, "").unwrap(), &branch(name)).unwrap()
    });
    for ((name, phone), offer) in ["desk", "mobile"].into_iter().zip(&phones).zip(&offers).rev() {
        let answer =
            client.describe("answer", "c", ["a", name], &sdp(phone, "")?, &branch(name))?;
        assert_eq!(
            pass(&caller, destination(&sdp_of(&answer)?, 0)?, phone, b"early")?,
            destination(&sdp_of(offer)?, 0)?
        );
    }
    for keys in [branch("mobile"), branch("mobile"), [("to-tag", "never answered".into())]] {
        client.ask("delete", "c", &[keys[0].clone(), ("from-tag", "a".into())])?;
        assert_eq!(relay.control.stats()?.bindings, 1);
    }
    pass(&phones[0], destination(&sdp_of(&offers[0])?, 0)?, &caller, b"the winner lives")?;
    client.ask(
        "delete",
        "c",
        &[("from-tag", "desk".into()), ("via-branch", "of the BYE".into())],
    )?;
    assert_eq!(relay.control.stats()?.bindings, 0);
    Ok(())
}

#[test]
fn direction_family_replace_and_ice_flags_shape_the_description_with_spaces_or_hyphens()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let host = world.host()?;
    let peers = [world.host()?, world.host()?];
    host.namespace.run("ip address add 10.1.0.3/24 dev eth0")?;
    let _daemon = world.translator(
        &host,
        &format!("--ng {} --address 10.1.0.3 --network priv=10.1.0.2 pub=10.1.0.3", ng::ADDRESS),
    )?;
    let client = Client::connect(&host.namespace)?;
    let near = peers[0].namespace.udp((peers[0].port.ipv4, 0))?;
    for (call, key, far, expected) in [
        ("1", ("direction", list("pub,priv")), peers[1].port.ipv4, ["10.1.0.3", "10.1.0.2"]),
        (
            "2",
            ("flags", list("direction=priv,direction=pub")),
            peers[1].port.ipv4,
            ["10.1.0.2", "10.1.0.3"],
        ),
        ("3", ("address family", "IP6".into()), peers[1].port.ipv6, ["10.1.0.2", "fd00:1::2"]),
        ("4", ("address-family", "IP6".into()), peers[1].port.ipv6, ["10.1.0.2", "fd00:1::2"]),
    ] {
        let far = peers[1].namespace.udp((far, 0))?;
        let ports = client.call(call, [near.local_addr()?, far.local_addr()?], &[key])?;
        assert_eq!(ports.map(|port| port.ip().to_string()), expected);
        assert_eq!(
            (pass(&near, ports[0], &far, b"there")?, pass(&far, ports[1], &near, b"back")?),
            (ports[1], ports[0])
        );
    }
    let far = peers[1].namespace.udp((peers[1].port.ipv4, 0))?;
    let public = [("media address", "192.0.2.7".into())];
    let ports = client.call("6", [near.local_addr()?, far.local_addr()?], &public)?;
    assert_eq!(ports[1].ip().to_string(), "192.0.2.7");
    pass(
        &far,
        SocketAddr::new(ports[0].ip(), ports[1].port()),
        &near,
        b"to the address in the offer",
    )?;
    let offer =
        sdp(&near, "c=IN IP4 10.2.0.2\na=ice-ufrag:x\na=candidate:1 1 UDP 1 10.2.0.2 4 typ host")?;
    for (replace, left) in
        [("", 2), ("origin", 1), ("origin,session connection", 0), ("origin,session-connection", 0)]
    {
        let reply = client.describe(
            "offer",
            "5",
            ["a", ""],
            &offer,
            &[("replace", list(replace)), ("ICE", "remove".into())],
        )?;
        assert!(
            text(&reply).matches("10.2.0.2").count() == left && !text(&reply).contains("a=ice"),
            "{}",
            text(&reply)
        );
    }
    Ok(())
}

#[test]
fn a_party_is_found_behind_nat_as_far_as_the_latching_flags_allow() -> Result<()> {
    let _machine = share_machine();
    let (mut relay, client) = relay(Attach::Auto, "")?;
    let named = relay.socket(0)?;
    let other_port = relay.socket(0)?;
    let far = relay.socket(1)?;
    let elsewhere = relay.world.host()?;
    let stranger = elsewhere.namespace.udp((elsewhere.port.ipv4, 0))?;
    let sip_source = ("received-from", list(&format!("IP4,{}", relay.peers[0].port.ipv4)));
    let private = SocketAddr::from(([192, 168, 1, 2], named.local_addr()?.port()));
    for (call, (flags, in_sdp, sender, receiver)) in [
        ("strict source", private, Some(&other_port), &other_port),
        ("SIP-source-address", private, None, &named),
        ("asymmetric", named.local_addr()?, Some(&other_port), &named),
        ("media handover", named.local_addr()?, Some(&stranger), &stranger),
    ]
    .into_iter()
    .enumerate()
    {
        let ports = client.call(
            &call.to_string(),
            [in_sdp, far.local_addr()?],
            &[("flags", list(flags)), sip_source.clone()],
        )?;
        sender.map(|sender| pass(sender, ports[0], &far, b"out")).transpose()?;
        if call == 0 {
            stranger.send_to(b"mine", ports[0])?;
            relay.wait_for_drops("wrong_source", 1)?;
        }
        pass(&far, ports[1], receiver, flags.as_bytes())?;
    }
    Ok(())
}

#[test]
fn rtcp_is_bridged_between_one_port_and_two_and_the_tos_is_set() -> Result<()> {
    let _machine = share_machine();
    let rtp = [0x80, 0, 0, 1];
    let rtcp = [0x80, 200, 0, 1];
    for attach in [Attach::Xdp, Attach::Tc] {
        let (relay, client) = relay(attach, "")?;
        let near = relay.socket(0)?;
        let far = [5000, 5001]
            .map(|port| relay.peers[1].namespace.udp((relay.peers[1].port.ipv4, port)).unwrap());
        let negotiate = |flags: &str, offered: &str, answered: &str| {
            let offer = client.describe(
                "offer",
                "c",
                ["a", ""],
                &sdp(&near, offered)?,
                &[("rtcp-mux", list(flags)), ("TOS", 184.into())],
            )?;
            anyhow::Ok([
                offer,
                client.describe("answer", "c", ["a", "b"], &sdp(&far[0], answered)?, &[])?,
            ])
        };
        const MUX: &str = "a=rtcp-mux";
        for (flags, offered, answered, expected) in [
            ("", MUX, MUX, [true, true]),
            ("", MUX, "", [true, false]),
            ("offer", "", MUX, [true, false]),
            ("reject", MUX, MUX, [true, false]),
            ("accept", MUX, "", [true, true]),
            ("demux", MUX, "", [false, true]),
        ] {
            assert_eq!(
                negotiate(flags, offered, answered)?.map(|reply| text(&reply).contains(MUX)),
                expected,
                "{flags}"
            );
        }
        let [for_far, for_near] = negotiate("demux", MUX, "")?
            .map(|reply| destination(&sdp_of(&reply).unwrap(), 0).unwrap());
        let for_rtcp = SocketAddr::new(for_far.ip(), for_far.port() + 1);
        for _ in 0..3 {
            assert_eq!(
                (pass(&near, for_near, &far[0], &rtp)?, pass(&near, for_near, &far[1], &rtcp)?),
                (for_far, for_rtcp)
            );
            assert_eq!(
                (pass(&far[0], for_far, &near, &rtp)?, pass(&far[1], for_rtcp, &near, &rtcp)?),
                (for_near, for_near)
            );
        }

        setsockopt(&far[0], sockopt::IpRecvTos, &true)?;
        near.send_to(&rtp, for_near)?;
        let mut control = nix::cmsg_space!(u8);
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&far[0]);
        let received = recvmsg::<()>(descriptor, &mut [], Some(&mut control), MsgFlags::empty())?;
        assert!(matches!(received.cmsgs()?.next(), Some(ControlMessageOwned::Ipv4Tos(184))));
    }
    Ok(())
}

#[test]
fn a_silent_call_is_deleted_unless_it_is_on_hold_and_a_delayed_delete_can_be_taken_back()
-> Result<()> {
    let _machine = share_machine();
    let (relay, client) = relay(Attach::Auto, "--ng-timeout 2s")?;
    let near = relay.socket(0)?;
    let far = relay.socket(1)?;
    let ends = [near.local_addr()?, far.local_addr()?];
    let ports =
        ["busy", "deleted", "held", "silent"].map(|call| client.call(call, ends, &[]).unwrap());
    ["deleted", "held"]
        .iter()
        .try_for_each(|call| client.ask("delete", call, &[("delete delay", 1.into())]).map(drop))?;
    client.describe("offer", "held", ["a", "b"], &sdp(&near, "a=sendonly")?, &[])?;
    wait_until("two calls to go", || {
        pass(&near, ports[0][0], &far, b"media")?;
        Ok(*at(&client.ask("list", "", &[])?, "calls") == list("busy,held"))
    })?;
    wait_until("the last talker to go", || {
        Ok(*at(&client.ask("list", "", &[])?, "calls") == list("held"))
    })
}
