//! A call moves between a user's devices, and the far end hears one stream.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::Value;
use testbed::{Device, control::Control, softphone::Softphone, wait_until};
use translator_user::{
    Attach,
    control::{Reply, Request},
};

use crate::{
    share_machine,
    support::{
        baresip::Baresip,
        expect_error,
        handset::Handset,
        ims::{DOMAIN, Ims},
    },
    world,
};

fn with_phone(device: Device) -> Result<(Device, Softphone)> {
    Softphone::on(&device).map(|phone| (device, phone))
}

/// Waits until `to` talks and listens, and `from` has been hung up on.
fn expect_move(from: &Softphone, to: &Softphone, far: &Softphone) -> Result<()> {
    to.listen(50)?;
    wait_until("the old device's BYE", || Ok(!from.has_call()))?;
    far.listen(50)
}

#[test]
fn agents_and_a_plain_phone_push_and_pull_a_call_and_the_far_end_notices_nothing() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Xdp, Attach::Tc] {
        let world = world(attach)?;
        let folder = tempfile::tempdir()?;
        let far_host = world.host()?;
        let desk = world.host()?;
        let stored = format!("--state-dir {}", folder.path().display());
        // The desk phone calls itself alice at its own address.
        let trust =
            format!("--trust {} {} --domain {1} {stored}", far_host.port.ipv4, desk.port.ipv4);
        let mut home = world.home(world.host()?, &trust, &stored)?;
        let (pc, at_pc) = with_phone(world.device("alice", home.sip, "--device pc")?)?;
        let behind_nat = |wlan: &testbed::Port, _: &_| wlan.put_behind_nat().map(drop);
        let (phone, at_phone) =
            with_phone(world.device_with("alice", home.sip, "--device phone", behind_nat)?)?;
        let carol = Softphone::start(&far_host.namespace, "carol", far_host.port.ipv4, 0)?;
        expect_error(phone.ctl::<Value>("pull"), "no other device has a call");
        at_pc.dial(&carol.phone.uri, pc.proxy())?;
        carol.listen(10)?;
        let signalling = carol.phone.messages_received();
        expect_error(pc.ctl::<Value>("push radio"), "404 Not Found: no such device is registered");
        expect_error(phone.ctl::<Value>("push pc"), "no such call");

        pc.ctl::<Value>("push phone")?;
        expect_move(&at_pc, &at_phone, &carol)?;
        phone.hand_over(&phone.cellular)?;
        wait_until("reports both ways", || {
            Ok([&at_phone, &carol].iter().all(|end| end.log().reports.len() > 3))
        })?;
        assert_eq!(at_phone.log().reports.last(), Some(&[carol.source, at_phone.source]));
        assert!(carol.log().reports.iter().all(|report| *report == [at_pc.source, carol.source]));
        home.translator.restart()?;
        home.server.restart()?;

        pc.ctl::<Value>("pull")?;
        expect_move(&at_phone, &at_pc, &carol)?;
        let service = format!("sip:trim@{}", home.sip).parse()?;
        let at_desk = Softphone::start(&desk.namespace, "alice", desk.port.ipv4, 0)?;
        at_desk.dial(&service, home.sip)?;
        expect_move(&at_pc, &at_desk, &carol)?;

        assert_eq!(carol.count_lost(&[&at_pc, &at_phone, &at_desk]), 0);
        assert_eq!((carol.check_one_stream()?, carol.phone.messages_received()), (0, signalling));
    }
    Ok(())
}

#[test]
fn push_and_pull_pass_through_kamailio() -> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "")?;
    let (pc, at_pc) = with_phone(ims.device("alice", "--device pc")?)?;
    let mut recording = ims.record(&pc)?;
    let carol = Softphone::start(&ims.outside.namespace, "carol", ims.outside.port.ipv4, 0)?;
    carol.dial(&pc.user, ims.serving.sip())?;
    let (tv, at_tv) = with_phone(ims.device("alice", "--device tv")?)?;
    ims.wait_for_registrations(2)?;
    let signalling = carol.phone.messages_received();

    pc.ctl::<Value>(&format!("push sip:alice@{DOMAIN};gr=tv"))?;
    expect_move(&at_pc, &at_tv, &carol)?;
    assert_eq!(ims.home.calls()?.len(), 1, "the pushed INVITE does not pass the AS again");
    tv.hand_over(&tv.cellular)?;
    pc.ctl::<Value>("pull")?;
    expect_move(&at_tv, &at_pc, &carol)?;
    assert_eq!(
        (carol.count_lost(&[&at_pc, &at_tv]), carol.phone.messages_received()),
        (0, signalling)
    );
    carol.check_one_stream()?;
    recording.stop()?;
    assert_eq!(recording.find("_ws.malformed")?, [""; 0]);
    for filter in ["sip.Method == \"REFER\" && sip.Target-Dialog && sip.Referred-by", "sipfrag"] {
        assert!(!recording.find(filter)?.is_empty(), "no packet matches {filter}");
    }
    Ok(())
}

#[test]
fn a_call_is_pushed_to_an_unmodified_baresip() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let far_host = world.host()?;
    let desk = world.host()?;
    let home = world.home(world.host()?, &format!("--trust {}", far_host.port.ipv4), "")?;
    let (pc, at_pc) = with_phone(world.device("alice", home.sip, "--device pc")?)?;
    let account = format!("<sip:alice@{}>;auth_pass=\"correct horse\"", home.sip);
    let target = Baresip::start(&desk.namespace, desk.port.ipv4, &account, 1000, None)?;
    let carol = format!("sip:carol@{}:5062", far_host.port.ipv4);
    let far = Baresip::start(
        &far_host.namespace,
        far_host.port.ipv4,
        &format!("<{carol}>;regint=0"),
        400,
        None,
    )?;
    wait_until("baresip to register", || Ok(home.ctl::<Value>("status")?["registrations"] == 2))?;
    at_pc.dial(&carol.parse()?, pc.proxy())?;
    far.listen(200)?;

    pc.ctl::<Value>(&format!("push sip:{}:5062", desk.port.ipv4))?;
    for (listener, pitch) in [(&target, 400), (&far, 1000)] {
        wait_until("the other's tone", || {
            Ok(listener.last_pitch().is_ok_and(|heard| heard.abs_diff(pitch) < 20))
        })?;
    }
    assert!(
        !at_pc.has_call() && !far.process.output().contains("SSRC changed"),
        "{}",
        far.process.output()
    );
    Ok(())
}

#[test]
fn a_call_that_one_baresip_holds_and_another_pulls_has_media_both_ways() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let far_host = world.host()?;
    let desk = world.host()?;
    let kitchen = world.host()?;
    let home = world.home(world.host()?, &format!("--trust {}", far_host.port.ipv4), "")?;
    let carol = format!("sip:carol@{}:5062", far_host.port.ipv4);
    let far = Baresip::start(
        &far_host.namespace,
        far_host.port.ipv4,
        &format!("<{carol}>;regint=0"),
        400,
        None,
    )?;
    let account =
        format!("<sip:alice@{0}>;auth_pass=\"correct horse\";outbound=\"sip:{0}\"", home.sip);
    let mut holder = Baresip::start(&desk.namespace, desk.port.ipv4, &account, 700, Some(&carol))?;
    holder.listen(200)?;
    holder.hold()?;
    let mut control = Control::connect(&home.host.namespace)?;
    let mut forwarded = || match control.ask(&Request::List { after: None })? {
        Reply::Bindings(bindings) => Ok([bindings[0].a.packets[0], bindings[0].b.packets[0]]),
        other => bail!("unexpected {other:?}"),
    };
    let mut held = forwarded()?;
    let mut since = Instant::now();
    wait_until("the far end to fall silent", || {
        let now = forwarded()?;
        if std::mem::replace(&mut held, now)[1] != now[1] {
            since = Instant::now();
        }
        Ok(since.elapsed() > Duration::from_secs(1))
    })?;

    let service = format!("sip:trim@{}", home.sip);
    let mut puller =
        Baresip::start(&kitchen.namespace, kitchen.port.ipv4, &account, 1000, Some(&service))?;
    holder.process.wait_for_output("terminated")?;
    puller.process.wait_for_output("Call established")?;
    puller.resume()?;
    wait_until("the far end's tone", || {
        Ok(puller.last_pitch().is_ok_and(|heard| heard.abs_diff(400) < 20))
    })?;
    // A baresip that has been put on hold records no more, so the translator tells what it gets.
    let before = forwarded()?[0];
    wait_until("the puller's audio", || Ok(forwarded()?[0] > before + 25))?;
    assert!(!far.process.output().contains("SSRC changed"), "{}", far.process.output());
    Ok(())
}
