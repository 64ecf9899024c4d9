//! What an operator can see and do, through `trim ctl` and the API.

use std::{fs, net::SocketAddr, time::Duration};

use anyhow::Result;
use app_server::api::{Binding, BindingPage, Contact, HandoverEntry, Session, SessionPage};
use serde_json::Value;
use sip_control::{b2bua::CallRecord, media::Protocol};
use testbed::{
    Home,
    control::{Control, leg},
    phone::{audio, description, destination},
    wait_for, wait_until,
};
use translator_user::Attach;

use crate::{
    Basic, LOAD, call_between, carries, share_machine,
    support::{
        expect_error,
        http::{AS, get, metric, request},
        relay::pass,
    },
    trim, two_homes, world,
};

fn ctl_line(arguments: &str) -> String {
    format!("{} ctl --api {} {arguments}", trim().display(), Home::API)
}

fn port_of(binding: &Binding, leg: usize) -> SocketAddr {
    SocketAddr::new(binding.info.anchor.addresses[0], binding.info.anchor.ports[leg])
}

#[test]
fn a_call_shows_in_listings_events_logs_and_records() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("records");
    let flags = format!("--call-records {} --log-format json", file.display());
    let setup =
        Basic::with(world(Attach::Tc)?, &flags, |world, home| world.device("alice", home.sip, ""))?;
    let home = &setup.home;
    let alice = &setup.alice;
    let host = &setup.home.host.namespace;
    let mut follower = host.spawn(&ctl_line("events --json"))?;
    follower.wait_for_output("following")?;

    let call = setup.call_out(LOAD)?;
    alice.hand_over(&alice.cellular)?;
    alice.switch_radio(&alice.wlan, Duration::from_millis(200))?;
    let listed = home.ctl::<SessionPage>("sessions --user alice")?.sessions.remove(0);
    assert!(home.ctl::<SessionPage>("sessions --user bob")?.sessions.is_empty());
    let session: Session = home.ctl(&format!("session {}", listed.call_ids[1]))?;
    assert_eq!((session.summary.id, session.bindings.len()), (listed.id, 2));
    assert!(
        session
            .bindings
            .iter()
            .all(|one| one.info.a.packets[0] > 0 && one.info.a.address == Some(alice.wlan.ipv4))
    );
    let handovers: Vec<HandoverEntry> = home.ctl(&format!("handovers {}", listed.id))?;
    let moves: Vec<_> =
        handovers.iter().map(|one| (one.handover.to, one.handover.held_ms >= Some(200))).collect();
    assert_eq!(moves, [(Some(alice.wlan.ipv4), true), (Some(alice.cellular.ipv4), false)]);
    assert_eq!(home.ctl::<Vec<Contact>>("registrations")?[0].user, "alice");
    assert_eq!(metric(host, AS, "trim_handovers_total")?, 2);

    let id = listed.id.to_string();
    for (command, parts) in [
        ("sessions", ["SESSION", &id, "anchored"]),
        (&format!("session {id}"), ["Call-ID", "HANDOVER", "tcp"]),
        ("bindings", ["SENDS-TO", &id, "udp"]),
        ("handovers", ["HELD", &id, " ms"]),
        ("translators", ["CAPACITY", "127.0.0.1:8462", "open"]),
        ("registrations", ["EXPIRES", "alice", "UDP"]),
    ] {
        let text = host.run(&ctl_line(command))?;
        println!("{text}");
        assert!(parts.iter().all(|part| text.contains(part)), "{command}:\n{text}");
    }

    let report = call.finish()?;
    home.ctl::<Value>(&format!("hangup {id}"))?;
    [&setup.mobile, &setup.plain].iter().try_for_each(|party| party.phone.ended())?;
    setup.wait_until_freed()?;
    follower.wait_for_output(r#""event":"ended""#)?;
    let events: Vec<Value> =
        follower.output().lines().skip(1).map(serde_json::from_str).collect::<Result<_, _>>()?;
    let kinds: Vec<&str> = events.iter().filter_map(|event| event["event"].as_str()).collect();
    assert_eq!(kinds, ["established", "handover", "held", "handover", "released", "ended"]);

    let line = fs::read_to_string(file)?;
    let record: CallRecord = serde_json::from_str(&line)?;
    assert!(line.starts_with(r#"{"v":1,"#) && record.traffic_is_complete, "{line}");
    assert_eq!(
        (record.id, &*record.reason, record.handovers.len()),
        (listed.id, "ended by the operator", 2)
    );
    assert!(
        (0..2).all(|leg| record.traffic[leg].packets >= report.rtp[leg].sent
            && record.traffic[leg].lost == 0),
        "{line}"
    );
    assert!(host.run(&ctl_line("records"))?.contains("ended by the operator"));
    let log: Vec<Value> =
        home.server.output().lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    assert_eq!(
        log.iter()
            .filter(|line| line["message"] == "handover" && line["call_id"] == listed.call_ids[0])
            .count(),
        2
    );
    Ok(())
}

#[test]
fn buffering_anchoring_and_optimizing_by_order_lose_nothing() -> Result<()> {
    let _machine = share_machine();
    let network = two_homes(Attach::Tc, ["never", "never"])?;
    let (call, _phones) = call_between(&network)?;
    let home = &network.homes[0];
    let alice = &network.devices[0];
    let id = home.calls()?[0].id;
    let order =
        |name: &str| home.ctl::<Session>(&format!("{name} {id}")).map(|session| session.summary);

    assert!(order("optimize")?.optimized && !carries(home, &call)?);
    let held = order("hold")?;
    assert!(held.held && !held.optimized);
    wait_until("media to be held", || Ok(home.stats()?.buffered_bytes > 50_000))?;
    expect_error(order("optimize"), "cannot be optimized");
    assert!(!order("release")?.held);
    wait_until("the buffer to empty", || Ok(home.stats()?.buffered_bytes == 0))?;
    assert!(order("optimize")?.optimized && !carries(home, &call)?);
    assert!(!order("anchor")?.optimized);
    alice.hand_over(&alice.cellular)?;
    assert!(carries(home, &call)?);
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_session_s_binding_moves_through_the_session_and_stays_moved() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Tc)?;
    let home = &setup.home;
    let alice = &setup.alice;
    let elsewhere = setup.world.host()?;
    let near = alice.namespace.udp((alice.internal, 4000))?;
    let moved = elsewhere.namespace.udp((elsewhere.port.ipv4, 6000))?;
    setup.mobile.phone.dial(
        &setup.plain.phone.uri,
        alice.proxy(),
        description(alice.internal, &[audio(4000)])?,
    );
    setup.plain.phone.pick_up(description(setup.plain.address(), &[audio(5000)])?)?;
    let target = destination(&setup.mobile.phone.agreed()?.1, 0)?;

    let id = home.calls()?[0].streams[0].anchor.id;
    expect_error(home.ctl::<Value>(&format!("binding move {id} b 127.0.0.1:22")), "loopback");
    expect_error(home.ctl::<Value>(&format!("binding delete {id}")), "belongs to session");
    let binding: Binding = home.ctl(&format!("binding move {id} b {}", moved.local_addr()?))?;
    for link in [&alice.cellular, &alice.wlan] {
        pass(&near, target, &moved, b"there")?;
        pass(&moved, port_of(&binding, 1), &near, b"and back")?;
        alice.hand_over(link)?;
        let session: Session = home.ctl(&format!("session {}", binding.session.unwrap()))?;
        let signalled = &session.summary.streams[0].remotes;
        let mapped = &session.bindings[0].info;
        assert_eq!(*signalled, [mapped.a.spec.remote, mapped.b.spec.remote]);
        assert_eq!(
            [mapped.a.address, mapped.b.address],
            [Some(link.ipv4), Some(elsewhere.port.ipv4)]
        );
    }
    Ok(())
}

#[test]
fn a_static_binding_is_created_buffered_moved_restored_and_deleted() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let mut setup = Basic::stored(Attach::Tc, folder.path(), "")?;
    let hosts = [setup.world.host()?, setup.world.host()?, setup.world.host()?];
    let [a, b, c] =
        hosts.each_ref().map(|host| host.namespace.udp((host.port.ipv4, 4000)).unwrap());
    let home = &mut setup.home;
    let [at_a, at_b, at_c] = [&a, &b, &c].map(|socket| socket.local_addr().unwrap());
    expect_error(
        home.ctl::<Value>(&format!("binding create udp {at_a} 224.0.0.1:4000")),
        "not a unicast address",
    );
    let binding: Binding = home.ctl(&format!("binding create udp {at_a} {at_b} --label camera"))?;
    let id = binding.info.anchor.id;
    let port = port_of(&binding, 0);
    pass(&a, port, &b, b"first")?;

    home.ctl::<Value>(&format!("binding hold {id} --leg b"))?;
    a.send_to(b"held", port)?;
    wait_until("the packet to be held", || {
        Ok(home.ctl::<Binding>(&format!("binding show {id}"))?.info.b.held == 1)
    })?;
    home.ctl::<Value>(&format!("binding move {id} b {at_c}"))?;
    home.ctl::<Value>(&format!("binding release {id}"))?;
    assert_eq!(c.recv(&mut [0; 16])?, 4);
    home.translator.restart()?;
    pass(&a, port, &c, b"later")?;

    let mut control = Control::connect(&home.host.namespace)?;
    (0..2100).try_for_each(|_| control.create(Protocol::Udp, leg(at_a), leg(at_b)).map(drop))?;
    let listed = wait_for("the AS to reconnect", || {
        Ok(Some(home.ctl::<BindingPage>("bindings")?).filter(|all| all.unreachable.is_empty()))
    })?;
    assert_eq!(listed.bindings.len(), 2101);
    assert_eq!(listed.bindings.iter().filter(|one| one.info.label == "camera").count(), 1);
    home.ctl::<Value>(&format!("binding delete {id}"))?;
    expect_error(home.ctl::<Value>(&format!("binding show {id}")), "there is no binding");
    Ok(())
}

#[test]
fn the_api_describes_itself_and_names_what_is_wrong_with_a_request() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let home = world.home(world.host()?, "", "")?;
    let host = &home.host.namespace;
    let text = get(host, AS, "/v1/openapi.json")?;
    let description: Value = serde_json::from_str(text.split_once("\r\n\r\n").unwrap().1)?;
    assert_eq!(description, home.ctl::<Value>("openapi")?);
    for target in text.split(r##""$ref":"#"##).skip(1).filter_map(|rest| rest.split('"').next()) {
        assert!(description.pointer(target).is_some(), "{target} is not defined");
    }
    for (path, operations) in
        description["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/v1/events")
    {
        for method in operations.as_object().unwrap().keys() {
            let path = path.replace("{id}", "7").replace("{address}", "127.0.0.1:8462");
            let response = request(host, AS, &format!("{} {path}", method.to_uppercase()), "", "")?;
            assert!(
                response.contains("application/json") && !response.contains("no such operation"),
                "{path}: {response}"
            );
        }
    }
    for (head, body, status, cause) in [
        ("GET /v1/sessions?limit=0", "", "400", "limit must be"),
        ("GET /v1/sessions?usr=alice", "", "400", "unknown field `usr`"),
        ("GET /v1/sessions/unheard-of", "", "404", "no such session"),
        ("GET /v1/bindings?translator=192.0.2.1:1", "", "404", "no translator of this AS"),
        ("POST /v1/bindings", "{", "400", "EOF"),
        (
            "POST /v1/bindings/7/move",
            r#"{"leg":"c","to":"192.0.2.1:4000"}"#,
            "400",
            "unknown variant `c`",
        ),
        ("PUT /v1/status", "", "405", "no such operation"),
    ] {
        let response = request(host, AS, head, "", body)?;
        assert!(
            response.split(' ').nth(1) == Some(status) && response.contains(cause),
            "{head}: {response}"
        );
    }
    Ok(())
}
