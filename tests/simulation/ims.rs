//! The AS behind a core: third-party registration, Replaces, preconditions and session timers.

use sip_control::message::HeaderName;

use crate::{
    authentication::challenged,
    script::{AS, CALLEE, CALLER, MOVED, Party, STRANGER, Script, Sent, sdp},
};

const CORE: &str = "10.3.0.1:5060";
const AUDIO: &str = "m=audio 4000 RTP/AVP 0";
const ANSWER: &str = "m=audio 5000 RTP/AVP 0";
const BEFORE: [&str; 1] = ["10.1.0.1:4000 <-> 10.2.0.1:5000"];
const AFTER: [&str; 1] = ["10.1.9.1:4000 <-> 10.2.0.1:5000"];

pub fn replaces(old: &Party) -> String {
    format!(
        "Replaces: {};to-tag={};from-tag=alice\nRequire: replaces\n",
        old.call_id,
        old.to.split("tag=").nth(1).unwrap()
    )
}

/// The caller's next dialog, from another address.
fn successor(name: &str, cseq: u32) -> Party {
    Party { address: MOVED, call_id: name.to_owned(), cseq, ..Party::caller() }
}

fn conditional(current: &str) -> String {
    let lines = format!(
        "a=curr:qos local {current}\na=curr:qos remote none\na=des:qos mandatory local sendrecv"
    );
    sdp(MOVED, &format!("{AUDIO}\n{lines}\na=des:qos optional remote sendrecv"))
}

fn rack(progress: &Sent) -> String {
    format!("RAck: {} {}\n", progress.header(HeaderName::RSeq), progress.header(HeaderName::CSeq))
}

#[test]
fn replaces_moves_the_leg_to_a_new_dialog_and_the_old_one_is_ended_after_the_ack() {
    let mut script = Script::new();
    let (mut old, mut callee) = script.establish(false);
    let mut new = successor("new", 0);
    script.request(&mut new, "INVITE", &replaces(&old), &sdp(MOVED, AUDIO));
    new.enter(script.expect(MOVED, "200").has(&["m=audio 10000"]));
    script.expect_silence();
    assert_eq!(script.bindings(), AFTER);
    script.request(&mut new, "ACK", "", "");
    script.expect(CALLER, "BYE").has(&[&old.call_id]);
    script.request(&mut old, "BYE", "", "");
    script.expect(CALLER, "200");
    script.expect_silence();
    script.request(&mut callee, "BYE", "", "");
    script.expect(MOVED, "BYE").has(&["Call-ID: new"]);
    script.expect_nothing_left();
}

#[test]
fn a_device_that_missed_the_200_may_name_the_old_dialog_again_but_a_late_copy_may_not() {
    let mut script = Script::new();
    let (old, _) = script.establish(false);
    for (name, cseq, status) in [("second", 10, "200"), ("fourth", 30, "200"), ("third", 20, "500")]
    {
        script.request(&mut successor(name, cseq), "INVITE", &replaces(&old), &sdp(MOVED, AUDIO));
        let response =
            script.take_all().into_iter().find(|sent| sent.text.starts_with("SIP/2.0")).unwrap();
        response.has(&[&format!("SIP/2.0 {status}")]);
    }
    assert_eq!(script.server.b2bua().calls().next().unwrap().call_ids[0], "fourth");
}

#[test]
fn a_handover_by_replaces_with_another_codec_asks_the_far_end_and_a_refusal_leaves_the_old_dialog()
{
    let mut script = Script::new();
    let (mut old, callee) = script.establish(false);
    let extra = replaces(&old) + "Trim-Path: own\n";
    script.request(
        &mut successor("new", 0),
        "INVITE",
        &extra,
        &sdp(MOVED, "m=audio 4000 RTP/AVP 8"),
    );
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(&callee, invite.has(&["tag=bob"]).lacks("eplaces"), "488 No", "", "");
    script.expect(MOVED, "488");
    assert_eq!(script.bindings(), BEFORE);
    script.request(&mut old, "BYE", "", "");
    script.expect_nothing_left();
}

#[test]
fn only_the_dialogs_own_user_can_replace_it_or_move_it_from_behind_the_same_core() {
    let mut script = Script::new();
    let (old, callee) = script.establish(false);
    let offer = sdp(MOVED, AUDIO);
    let mallory = "P-Asserted-Identity: <sip:mallory@example.org>\n";
    let far_leg = format!(
        "Replaces: {};to-tag={};from-tag=bob\n",
        callee.call_id,
        callee.to.split("tag=").nth(1).unwrap()
    );
    for (extra, status) in [
        (replaces(&old) + mallory, "403"),
        (far_leg, "403"),
        (replaces(&old).replace("from-tag=alice", "from-tag=other"), "481"),
        (replaces(&old).replace("from-tag=alice", "from-tag=alice;early-only"), "486"),
        (replaces(&old).replace(";from-tag=alice", ""), "400"),
    ] {
        script.request(&mut successor("new", 0), "INVITE", &extra, &offer);
        script.expect(MOVED, status);
    }
    let mut outsider = Party {
        address: STRANGER,
        from: "<sip:mallory@example.org>;tag=m".into(),
        ..successor("new", 0)
    };
    challenged(&mut script, &mut outsider, "INVITE", ["mallory", "other"], &replaces(&old), &offer);
    script.expect(STRANGER, "403");
    for body in [offer.as_str(), ""] {
        let through_core = format!("Via: SIP/2.0/UDP 10.1.7.7;branch=z9hG4bKm\n{mallory}");
        script.request(&mut old.clone(), "INVITE", &through_core, body);
        script.expect(CALLER, "403");
    }
    script.expect_silence();
    assert_eq!(script.bindings(), BEFORE);

    let transfer = "Replaces: elsewhere;to-tag=1;from-tag=2\nReferred-By: <sip:pbx@example.org>\n";
    script.request(&mut successor("transfer", 0), "INVITE", transfer, &offer);
    script.expect(CALLEE, "INVITE").has(&["Replaces: elsewhere"]);
}

#[test]
fn the_binding_moves_when_an_update_or_a_prack_confirms_the_resources_and_not_before() {
    for confirming in ["UPDATE", "PRACK"] {
        let mut script = Script::new();
        let mut moved = Party { address: MOVED, ..script.establish(false).0 };
        script.request(
            &mut moved,
            "INVITE",
            "Supported: 100rel\nRequire: precondition\n",
            &conditional("none"),
        );
        let progress = script.expect(MOVED, "183");
        progress.has(&[
            "Require: 100rel",
            "m=audio 10000",
            "a=curr:qos remote none",
            "a=conf:qos remote sendrecv",
        ]);
        script.wait(500);
        assert_eq!(script.expect(MOVED, "183").text, progress.text);
        if confirming == "UPDATE" {
            script.request(&mut moved, "PRACK", &rack(&progress), "");
            script.expect(MOVED, "200");
            script.request(&mut moved, "UPDATE", "", &conditional("send"));
            script.expect(MOVED, "200").has(&["a=curr:qos remote recv"]);
            script.wait(5000);
        }
        script.expect_silence();
        assert_eq!(script.bindings(), BEFORE);

        let extra = if confirming == "PRACK" { rack(&progress) } else { String::new() };
        script.request(&mut moved, confirming, &extra, &conditional("sendrecv"));
        script
            .expect(MOVED, "200")
            .has(&[confirming, "a=curr:qos remote sendrecv"])
            .lacks("a=conf");
        script.expect(MOVED, "200").has(&["2 INVITE", "Content-Length: 0"]);
        assert_eq!(script.bindings(), AFTER);
        script.expect_silence();
    }
}

#[test]
fn a_handover_whose_resources_never_come_leaves_the_call_in_its_old_dialog() {
    for ending in ["421", "487", "580"] {
        let mut script = Script::new();
        let (old, mut callee) = script.establish(false);
        let extra = replaces(&old) + if ending == "421" { "" } else { "Supported: 100rel\n" };
        let invite =
            script.request(&mut successor("new", 0), "INVITE", &extra, &conditional("none"));
        match ending {
            "487" => script.follow_up(MOVED, &invite, "CANCEL"),
            "580" => script.wait(30_000),
            _ => {}
        }
        script.take_all().last().unwrap().has(&[&format!("SIP/2.0 {ending}")]);
        assert_eq!(script.bindings(), BEFORE);
        script.request(&mut callee, "BYE", "", "");
        script.expect(CALLER, "BYE").has(&[&old.call_id]);
    }
}

#[test]
fn a_handover_that_restarts_only_the_devices_session_timer_is_made_up_for_in_time() {
    let timer = "Supported: timer\nSession-Expires: 100;refresher=uac\n";
    let mut script = Script::new();
    let (mut caller, callee) = script.establish(false);
    script.request(&mut caller, "UPDATE", timer, "");
    let refresh = script.expect(CALLEE, "UPDATE");
    script.respond(&callee, &refresh, "200 OK", timer, "");
    script.expect(CALLER, "200");
    script.wait(40_000);
    script.request(&mut Party { address: MOVED, ..caller }, "UPDATE", timer, &sdp(MOVED, AUDIO));
    script.expect(MOVED, "200").has(&["Session-Expires: 100;refresher=uac", "Require: timer"]);
    script.wait(9_999);
    script.expect_silence();
    script.wait(1);
    let own = script.expect(CALLEE, "INVITE");
    script.respond(
        &callee,
        own.has(&["Session-Expires: 100;refresher=uac", "o=- 7 1 "]),
        "200 OK",
        timer,
        &sdp(CALLEE, ANSWER),
    );
    script.expect(CALLEE, "ACK");
    script.wait(600_000);
    script.expect_silence();
}

#[test]
fn a_third_party_register_names_a_subscriber_and_its_nat_and_leaves_delivery_to_the_core() {
    let mut script =
        Script::with(|config| config.aliases = vec!["as.example.org".parse().unwrap()]);
    let mut core = Party {
        from: format!("<sip:{CORE}>;tag=1"),
        to: "<sip:bob@example.org>".into(),
        ..Party::new(CORE, "", &format!("sip:{AS}"))
    };
    let own = "REGISTER sip:example.org SIP/2.0\r\nVia: SIP/2.0/UDP \
               10.2.0.1;received=203.0.113.9\r\nFrom: <sip:bob@example.org>\r\nTo: \
               <sip:bob@example.org>\r\nCall-ID: r\r\nCSeq: 1 REGISTER\r\nContact: \
               <sip:10.2.0.1>\r\n\r\n";
    let body = format!("--b\r\nContent-Type: message/sip\r\n\r\n{own}\r\n--b--");
    script.request(
        &mut core,
        "REGISTER",
        "Expires: 600000\nContent-Type: multipart/mixed;boundary=b\n",
        &body,
    );
    script.expect(CORE, "200").has(&["Expires: 600000"]);
    script.wait(7_200_000);

    script.request(&mut Party::new(CALLER, "carol", "sip:bob@example.org"), "MESSAGE", "", "hello");
    script.expect(CORE, "MESSAGE sip:bob@example.org");
    let route = format!("Route: <sip:as.example.org;lr>, <sip:back@{CORE};lr>\n");
    script.request(
        &mut Party::new(CORE, "carol", "sip:bob@example.org"),
        "INVITE",
        &route,
        &sdp(CALLER, AUDIO),
    );
    let invite = script.expect(CORE, "INVITE");
    script.respond(
        &Party::answering(invite.lacks("as.example.org"), "bob"),
        &invite,
        "200 OK",
        "",
        &sdp(CALLEE, ANSWER),
    );
    assert_eq!(script.legs().each_ref().map(|leg| leg.subscriber.as_deref()), [None, Some("bob")]);
    assert_eq!(script.bindings(), ["10.1.0.1:4000 <-> 203.0.113.9:5000"]);

    script.request(&mut core, "REGISTER", "Expires: 0\n", "");
    assert_eq!(script.server.registrar().iter().count(), 0);
}

#[test]
fn a_route_to_an_unknown_name_of_the_as_is_told_from_a_loop() {
    let mut script = Script::new();
    script.request(&mut Party::caller(), "INVITE", "Route: <sip:as.example.org;lr>\n", "");
    let to_itself = script.take_all().remove(0);
    script.send(AS, to_itself.text);
    script.expect(AS, "482").has(&["--alias"]);
}
