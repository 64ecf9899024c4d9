//! A call moves to another of the user's devices: pulled by INVITE, or pushed by REFER.

use sip_control::message::HeaderName;

use crate::{
    authentication::challenged,
    ims::replaces,
    script::{AS, CALLEE, CALLER, MOVED, Party, STRANGER, Script, Sent, sdp},
};

pub const TV: &str = MOVED;
const AUDIO: &str = "m=audio 6000 RTP/AVP 0";
const BEFORE: [&str; 1] = ["10.1.0.1:4000 <-> 10.2.0.1:5000"];
pub const AFTER: [&str; 1] = ["10.1.9.1:6000 <-> 10.2.0.1:5000"];
const TO_TV: &str =
    "Refer-To: <sip:alice@example.org;gr=tv>\nReferred-By: <sip:alice@example.org>\n";
const SRTP: &str = "RTP/SAVP 0\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5";

pub fn tv() -> Party {
    Party { address: TV, call_id: "tv".to_owned(), ..Party::caller() }
}

pub fn of_tv(media: &str) -> String {
    sdp(TV, media).replace("o=- 7", "o=tv 8")
}

pub fn register_tv(script: &mut Script) -> Sent {
    let contact_params = ";trim-device=\"tv\";+sip.instance=\"<urn:uuid:1>\"";
    let mut tv = Party { contact_params, ..Party::new(TV, "alice", "sip:alice@example.org") };
    script.request(&mut tv, "REGISTER", "Supported: gruu\n", "");
    script.expect(TV, "200")
}

fn target(dialog: &Party) -> String {
    replaces(dialog)
        .replace("Replaces", "Target-Dialog")
        .replace("to-tag", "local-tag")
        .replace("from-tag", "remote-tag")
        .replace("replaces", "tdialog")
}

fn referrer() -> Party {
    Party::new(CALLER, "alice", &format!("sip:trim@{AS}"))
}

#[track_caller]
pub fn expect_progress(script: &mut Script, status: &str) -> Sent {
    let notify = script.expect(CALLER, "NOTIFY");
    let state = if status.starts_with('1') { "active" } else { "terminated" };
    notify.has(&[
        "Event: refer",
        "message/sipfrag",
        &format!("State: {state}"),
        &format!("\r\n\r\nSIP/2.0 {status}"),
    ]);
    script.respond(
        &Party { from: notify.header(HeaderName::To).to_owned(), ..referrer() },
        &notify,
        "200 OK",
        "",
        "",
    );
    notify
}

/// Sends a REFER outside the dialog, and returns the INVITE that it causes with the party that
/// answers it.
pub fn push(script: &mut Script, old: &Party) -> (Sent, Party) {
    script.request(&mut referrer(), "REFER", &(target(old) + TO_TV), "");
    script.expect(CALLER, "202");
    expect_progress(script, "100");
    let invite = script.expect(TV, "INVITE sip:10.1.9.1:5060");
    let tv = Party { address: TV, ..Party::answering(&invite, "tv") };
    (invite, tv)
}

/// Returns the 200, and the TV in its dialog.
fn pull(script: &mut Script, old: &Party, media: &str) -> (Sent, Party) {
    let mut tv = tv();
    script.request(&mut tv, "INVITE", &replaces(old), &of_tv(media));
    let answer = script.expect(TV, "200");
    tv.enter(&answer);
    script.request(&mut tv, "ACK", "", "");
    let bye = script.expect(CALLER, "BYE");
    script.respond(old, &bye, "200 OK", "", "");
    script.expect_silence();
    (answer, tv)
}

#[test]
fn a_pull_moves_the_media_at_the_ack_and_the_far_end_hears_nothing() {
    for (to_service, offer, answer) in
        [(false, of_tv(AUDIO), String::new()), (true, String::new(), of_tv(AUDIO))]
    {
        let mut script = Script::new();
        let (old, mut callee) = script.establish(false);
        let (mut tv, extra) = match to_service {
            true => (Party::new(TV, "alice", "sip:trim@example.org"), String::new()),
            false => (tv(), replaces(&old)),
        };
        script.request(&mut tv, "INVITE", &extra, &offer);
        tv.enter(script.expect(TV, "200").has(&["m=audio 10000 RTP/AVP 0"]));
        assert_eq!(script.bindings(), BEFORE);
        script.request(&mut tv, "ACK", "", &answer);
        script.expect(CALLER, "BYE");
        script.expect_silence();
        assert_eq!(script.bindings(), AFTER);
        assert_eq!(script.legs().each_ref().map(|leg| leg.rtp.as_ref().unwrap().device), [1, 0]);
        assert_eq!(script.server.b2bua().calls().next().unwrap().callee, "sip:bob@10.2.0.1:5060");
        script.request(&mut callee, "BYE", "", "");
        script.expect(TV, "BYE").has(&[&tv.call_id]);
        script.expect_nothing_left();
    }
}

#[test]
fn a_push_rings_the_device_tells_of_its_progress_and_moves_the_media_at_the_answer() {
    let mut script = Script::new();
    let (old, _) = script.establish(false);
    register_tv(&mut script).has(&["pub-gruu=\"sip:alice@example.org;gr=urn:uuid:1\""]);
    let (invite, mut tv) = push(&mut script, &old);
    invite.has(&[
        "Referred-By: <sip:alice@example.org>",
        "From: <sip:bob@",
        "m=audio 10000 RTP/AVP 0",
    ]);
    (0..3).for_each(|_| script.respond(&tv, &invite, "180 Ringing", "", ""));
    expect_progress(&mut script, "180");
    script.expect_silence();
    assert_eq!(script.bindings(), BEFORE);
    script.respond(&tv, &invite, "200 OK", "", &of_tv(AUDIO));
    script.expect(TV, "ACK");
    expect_progress(&mut script, "200");
    script.expect(CALLER, "BYE").has(&[&old.call_id]);
    script.expect_silence();
    assert_eq!(script.bindings(), AFTER);
    script.request(&mut tv, "BYE", "", "");
    script.expect(CALLEE, "BYE");
    script.expect_nothing_left();
}

#[test]
fn a_refusal_a_time_out_or_another_codec_leaves_the_call_and_gives_the_reason() {
    for (response, reason) in [("486 Busy Here", "486"), ("180 Ringing", "408"), ("200 OK", "488")]
    {
        let mut script = Script::new();
        let (mut old, _) = script.establish(false);
        register_tv(&mut script);
        let (invite, tv) = push(&mut script, &old);
        script.respond(&tv, &invite, response, "", &of_tv("m=audio 6000 RTP/AVP 8"));
        if reason == "408" {
            expect_progress(&mut script, "180");
            script.wait(30_000);
            script.expect(TV, "CANCEL");
            script.respond(&tv, &invite, "200 OK", "", &of_tv(AUDIO));
        }
        let notify = expect_progress(&mut script, reason);
        script.expect(TV, "ACK");
        if reason != "486" {
            notify.has(&[if reason == "488" {
                "no common codec: the call uses pcmu"
            } else {
                "did not answer"
            }]);
            script.expect(TV, "BYE");
        }
        script.expect_silence();
        assert_eq!(script.bindings(), BEFORE);
        script.request(&mut old, "BYE", "", "");
        script.expect_nothing_left();
    }
}

#[test]
fn a_pull_with_no_common_codec_or_no_ack_leaves_the_call() {
    let mut script = Script::new();
    let (old, _) = script.establish(false);
    let invite =
        script.request(&mut tv(), "INVITE", &replaces(&old), &of_tv("m=audio 6000 RTP/AVP 8"));
    script.expect(TV, "488").has(&["no common codec"]);
    script.follow_up(TV, &invite, "ACK");
    script.request(&mut tv(), "INVITE", &replaces(&old), &of_tv(AUDIO));
    script.wait(30_000);
    let sent = script.take_all();
    assert!(
        sent.iter().all(|sent| sent.to == TV.parse().unwrap())
            && sent.last().unwrap().text.starts_with("BYE")
    );
    assert_eq!(script.bindings(), BEFORE);
    assert!(!script.legs()[0].expect_move);
}

#[test]
fn only_the_owner_can_push_and_only_to_a_registered_device_of_hers() {
    let mut script = Script::new();
    let (old, _) = script.establish(false);
    register_tv(&mut script);
    for (extra, status) in [
        (target(&old) + TO_TV + "P-Asserted-Identity: <sip:mallory@example.org>\n", "403"),
        (target(&old) + "Refer-To: <sip:mallory@example.org>\n", "403"),
        (target(&old) + &TO_TV.replace("=tv", "=radio"), "404"),
        (target(&old), "400"),
        (target(&old).replace("remote-tag=alice", "remote-tag=other") + TO_TV, "481"),
    ] {
        script.request(&mut referrer(), "REFER", &extra, "");
        script.expect(CALLER, status);
    }
    let mut outsider = Party::new(STRANGER, "mallory", "sip:trim@example.org");
    for (method, extra, status) in [
        ("REFER", target(&old) + TO_TV, "403"),
        ("INVITE", replaces(&old), "403"),
        ("INVITE", String::new(), "404"),
    ] {
        challenged(&mut script, &mut outsider, method, ["mallory", "other"], &extra, "");
        script.expect(STRANGER, status);
    }
    script.expect_silence();
    assert_eq!(script.bindings(), BEFORE);
}

#[test]
fn a_refer_in_the_dialog_pushes_to_a_contact_and_any_other_target_is_the_far_ends_business() {
    for is_answered in [true, false] {
        let mut script = Script::new();
        let (mut old, callee) = script.establish(false);
        register_tv(&mut script);
        script.request(&mut old, "REFER", "Refer-To: <sip:carol@example.org>\n", "");
        let relayed = script.expect(CALLEE, "REFER");
        script.respond(&callee, &relayed, "603 Decline", "", "");
        script.expect(CALLER, "603");

        script.request(&mut old, "REFER", &format!("r: <sip:{TV}>\n"), "");
        script.expect(CALLER, "202");
        expect_progress(&mut script, "100").has(&[&old.call_id, "refer;id=3"]);
        script.request(&mut old, "BYE", "", "");
        script.expect(CALLER, "200");
        let invite = script.expect(TV, "INVITE");
        script.expect_silence();
        let tv = Party { address: TV, ..Party::answering(&invite, "tv") };
        script.respond(
            &tv,
            &invite,
            if is_answered { "200 OK" } else { "486 Busy" },
            "",
            &of_tv(AUDIO),
        );
        script.expect(TV, "ACK");
        if is_answered {
            assert_eq!(script.bindings(), AFTER);
        } else {
            script.expect(CALLEE, "BYE");
        }
        script.expect_silence();
    }
}

#[test]
fn an_optimized_call_is_anchored_first_and_stays_so() {
    let mut script = Script::new();
    let (old, callee) = script.establish(true);
    let accept_update = |script: &mut Script, party: &Party, port: &str, names: &str| {
        let update = script.expect(party.address, "UPDATE");
        let answer = sdp(party.address, &format!("m=audio {port} RTP/AVP 0"));
        script.respond(party, update.has(&[names]), "200 OK", "", &answer);
    };
    accept_update(&mut script, &callee, "5000", "c=IN IP4 10.1.0.1");
    accept_update(&mut script, &old, "4000", "c=IN IP4 10.2.0.1");
    let mut tv = Party { contact_params: ";trim", ..tv() };
    script.request(&mut tv, "INVITE", &replaces(&old), &of_tv(AUDIO));
    accept_update(&mut script, &old, "4000", "c=IN IP4 10.0.0.2");
    script.wait(50);
    accept_update(&mut script, &callee, "5000", "c=IN IP4 10.0.0.2");
    script.wait(99);
    script.expect_silence();
    script.wait(1);
    tv.enter(script.expect(TV, "200").has(&["c=IN IP4 10.0.0.2"]));
    script.request(&mut tv, "ACK", "", "");
    let bye = script.expect(CALLER, "BYE");
    script.respond(&old, &bye, "200 OK", "", "");
    script.wait(60_000);
    script.expect_silence();
    assert_eq!(script.bindings(), AFTER);
}

#[test]
fn payload_types_and_rtcp_ports_are_adapted_to_the_new_device() {
    let media = |port: u16, [opus, events]: [u8; 2], more: &str| {
        let maps = format!(
            "a=rtpmap:{opus} opus/48000/2\na=fmtp:{opus} stereo=1\na=rtpmap:{events} \
             telephone-event/48000"
        );
        format!("m=audio {port} RTP/AVP {opus} 0 {events}\n{maps}{more}")
    };
    let mut script = Script::new();
    let agreed = [4000, 5000].map(|port| media(port, [96, 101], "\na=rtcp-mux"));
    let (old, _) = script.establish_with(false, "", [&agreed[0], &agreed[1]]);
    let (answer, _) = pull(&mut script, &old, &media(6000, [111, 96], "").replace("opus", "OPUS"));
    answer
        .has(&["RTP/AVP 111 96\r", "rtpmap:111 opus", "fmtp:111 stereo", "rtpmap:96 telephone"])
        .lacks("rtcp-mux");
    let [own, far] = script.legs().each_ref().map(|leg| (leg.rtp.clone().unwrap(), leg.rtcp_mux));
    assert_eq!(
        (own.0.clock_rate, own.0.payload_types, own.1),
        (48_000, vec![[111, 96], [96, 101]], false)
    );
    assert_eq!((far.0.payload_types, far.1), (vec![[96, 111], [101, 96]], true));
}

#[test]
fn video_waits_for_a_device_that_takes_it_and_tcp_stays_behind() {
    let media = |port: u16| {
        format!("m=audio {port} RTP/AVP 0\nm=video {} RTP/AVP 31\nm=message 7 TCP/MSRP *", port + 2)
    };
    let mut script = Script::new();
    let (old, _) = script.establish_with(false, "", [&media(4000), &media(5000)]);
    let (answer, mut tv) = pull(&mut script, &old, AUDIO);
    answer.lacks("m=video");
    assert_eq!(script.bindings(), [AFTER[0], "- <-> 10.2.0.1:5002", "- <-> 10.2.0.1:7"]);

    script.request(&mut tv, "INVITE", "", &of_tv("m=audio 6100 RTP/AVP 0"));
    script.expect(TV, "200").lacks("m=video");
    script.request(&mut tv, "ACK", "", "");
    script.expect_silence();
    assert_eq!(script.bindings()[..2], ["10.1.9.1:6100 <-> 10.2.0.1:5000", "- <-> 10.2.0.1:5002"]);

    let mut back = Party { call_id: "back".to_owned(), ..Party::caller() };
    script.request(&mut back, "INVITE", &replaces(&tv), &sdp(CALLER, &media(4100)));
    back.enter(script.expect(CALLER, "200").has(&["m=video 10004", "m=message 0"]));
    script.request(&mut back, "ACK", "", "");
    assert_eq!(script.bindings()[1..], ["10.1.0.1:4102 <-> 10.2.0.1:5002", "- <-> 10.2.0.1:7"]);
}

#[test]
fn a_later_offer_of_the_new_device_goes_end_to_end_with_the_media_lines_that_each_end_knows() {
    let media = |port: u16| format!("m=audio {port} RTP/AVP 0\nm=video {} RTP/AVP 31", port + 2);
    let mut script = Script::new();
    let (old, callee) = script.establish_with(false, "", [&media(4000), &media(5000)]);
    let (_, mut tv) = pull(&mut script, &old, AUDIO);
    script.request(&mut tv, "INVITE", "", &of_tv(&format!("{AUDIO}\na=sendonly")));
    let hold = script.expect(CALLEE, "INVITE");
    hold.has(&["o=- 7 2", "m=audio 10002", "a=sendonly", "m=video 0"]);
    let answer = sdp(CALLEE, "m=audio 5000 RTP/AVP 0\na=recvonly\nm=video 0 RTP/AVP 31");
    script.respond(&callee, &hold, "200 OK", "", &answer);
    script.expect(TV, "200").has(&["a=recvonly"]).lacks("m=video");
    script.request(&mut tv, "ACK", "", "");
    assert_eq!(script.bindings(), AFTER);
}

#[test]
fn encrypted_media_is_not_pushed_and_a_pull_takes_its_keys_to_the_far_end() {
    let mut script = Script::new();
    let agreed = [4000, 5000].map(|port| format!("m=audio {port} {SRTP}"));
    let (old, _) = script.establish_with(false, "", [&agreed[0], &agreed[1]]);
    assert_eq!(script.legs()[0].rtp, None);
    register_tv(&mut script);
    script.request(&mut referrer(), "REFER", &(target(&old) + TO_TV), "");
    script.expect(CALLER, "488").has(&["encrypted"]);
    let offer = of_tv(&format!("m=audio 6000 {}", SRTP.replace("a2V5", "bmV3")));
    script.request(&mut tv(), "INVITE", &replaces(&old), &offer);
    script.expect(CALLEE, "INVITE").has(&["inline:bmV3", "tag=bob"]);
}

#[test]
fn the_as_refreshes_the_session_in_the_place_of_a_device_that_has_gone() {
    let mut script = Script::new();
    let agreed = ["m=audio 4000 RTP/AVP 0", "m=audio 5000 RTP/AVP 0"];
    let (old, callee) = script.establish_with(false, "Session-Expires: 90;refresher=uac\n", agreed);
    pull(&mut script, &old, AUDIO);
    for _ in 0..2 {
        script.wait(45_000);
        let refresh = script.expect(CALLEE, "INVITE");
        script.respond(
            &callee,
            refresh.has(&["Session-Expires: 90", "o=- 7 1"]),
            "200 OK",
            "",
            &sdp(CALLEE, agreed[1]),
        );
        script.expect(CALLEE, "ACK");
        script.expect_silence();
    }
}

#[test]
fn a_transfer_outlives_a_restart_and_ends_with_its_call() {
    for hangs_up in [false, true] {
        let mut script = Script::new();
        script.server.keep_journal();
        let (old, mut callee) = script.establish(false);
        register_tv(&mut script);
        let (invite, tv) = push(&mut script, &old);
        script.respond(&tv, &invite, "180 Ringing", "", "");
        expect_progress(&mut script, "180");
        script.request(
            &mut callee,
            "INVITE",
            "",
            &sdp(CALLEE, "m=audio 5000 RTP/AVP 0\na=sendonly"),
        );
        script.expect(CALLEE, "491");

        let mut stored = None;
        script.server.take_changes(script.now, |kind, _, record| {
            stored = record.filter(|_| kind == state_store::Kind::Call).or(stored.take());
        });
        script.server = Script::new().server;
        script.server.restore_call(script.now, &stored.unwrap()).unwrap();
        if hangs_up {
            script.request(&mut callee, "BYE", "", "");
            script.expect(TV, "CANCEL");
            expect_progress(&mut script, "487");
            script.expect_nothing_left();
        } else {
            script.respond(&tv, &invite, "200 OK", "", &of_tv(AUDIO));
            expect_progress(&mut script, "200");
            assert_eq!(script.bindings(), AFTER);
        }
    }
}
