//! Calls through the AS between plain phones.

use sip_control::{
    flow::{Flow, Packet, Peer, Transport},
    message::HeaderName,
};

use crate::script::{AS, CALLEE, CALLER, MOVED, Party, Script, sdp};

const AUDIO: &str = "m=audio 4000 RTP/AVP 0";
const ANSWER: &str = "m=audio 5000 RTP/AVP 0";
const ANCHORED: [&str; 1] = ["10.1.0.1:4000 <-> 10.2.0.1:5000"];

#[test]
fn every_media_line_is_anchored_and_unknown_headers_pass_both_ways() {
    let mut script = Script::new();
    let mut caller = Party::caller();
    let offer = sdp(
        CALLER,
        "m=audio 4000 RTP/AVP 0\na=rtcp:4009\nm=video 4002 RTP/AVP 31\nm=message 9 TCP/MSRP *",
    );
    script.request(&mut caller, "INVITE", "x-ODD :  kept \n as is\nMax-Forwards: 9\n", &offer);
    let invite = script.expect(CALLEE, "INVITE sip:bob@10.2.0.1:5060");
    invite.has(&[
        "x-ODD :  kept \r\n as is\r\n",
        "Max-Forwards: 8",
        ">;trim\r\n",
        "c=IN IP4 10.0.0.2",
        "m=audio 10002",
        "a=rtcp:10003",
        "m=video 10006",
    ]);
    invite.lacks("10.1.0.1");
    let mut callee = Party::answering(&invite, "bob");
    script.respond(&callee, &invite, "180 Ringing", "", "");
    script.expect(CALLER, "180");
    script.respond(
        &callee,
        &invite,
        "200 Fine",
        "X-Back: 1\n",
        &sdp(
            CALLEE,
            "m=audio 5000 RTP/AVP 0\nm=video 0 RTP/AVP 31\nm=message 5004 TCP/MSRP \
             *\na=setup:passive",
        ),
    );
    caller.enter(script.expect(CALLER, "200 Fine").has(&[
        "X-Back: 1",
        "m=audio 10000",
        "m=video 0",
        "m=message 10008",
    ]));
    script.request(&mut caller, "ACK", "", "");
    script.expect(CALLEE, "ACK sip:10.2.0.1:5060");
    assert_eq!(
        script.bindings(),
        [ANCHORED[0], "10.1.0.1:0 <-> 10.2.0.1:5004"],
        "the refused line is freed"
    );
    assert_eq!(script.legs()[0].remote.unwrap().ports(), [4000, 4009]);

    script.request(&mut callee, "INFO", "Content-Type: application/dtmf\n", "5");
    let info = script.expect(CALLER, "INFO");
    script.respond(&caller, info.has(&["\r\n\r\n5"]), "200 OK", "", "");
    script.expect(CALLEE, "200");
    script.request(&mut callee, "BYE", "Reason: Q.850;cause=16\n", "");
    script.expect(CALLEE, "200");
    script.expect(CALLER, "BYE").has(&["Reason: Q.850"]);
    script.expect_nothing_left();
}

#[test]
fn an_unanswered_invite_is_repeated_with_doubling_intervals_and_then_fails() {
    let mut script = Script::new();
    let invite = script.request(&mut Party::caller(), "INVITE", "", &sdp(CALLER, AUDIO));
    let mut sent_at = Vec::new();
    for step in 0..64 {
        let copies = script.take_all().into_iter().filter(|sent| sent.text.starts_with("INVITE"));
        sent_at.extend(copies.map(|_| step * 500));
        script.wait(500);
    }
    assert_eq!(sent_at, [0, 500, 1500, 3500, 7500, 15_500, 31_500]);
    script.expect(CALLER, "408");
    script.send(CALLER, invite.clone());
    script.expect(CALLER, "408");
    script.wait(500);
    script.expect(CALLER, "408");
    script.follow_up(CALLER, &invite, "ACK");
    script.expect_nothing_left();
    script.expect_silence();
}

#[test]
fn a_200_is_repeated_until_its_ack_and_a_call_without_one_is_ended() {
    let mut script = Script::new();
    script.request(&mut Party::caller(), "INVITE", "", &sdp(CALLER, AUDIO));
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(&Party::answering(&invite, "bob"), &invite, "200 OK", "", &sdp(CALLEE, ANSWER));
    script.wait(31_999);
    assert_eq!(
        script.take_all().iter().filter(|sent| sent.text.starts_with("SIP/2.0 200")).count(),
        11
    );
    script.wait(1);
    script.expect(CALLEE, "ACK");
    script.expect(CALLEE, "BYE");
    script.expect(CALLER, "BYE");
    script.expect_nothing_left();
}

#[test]
fn a_cancel_waits_for_a_provisional_response_and_a_200_that_crosses_it_is_hung_up() {
    for outcome in ["487 Request Terminated", "200 OK"] {
        let mut script = Script::new();
        let text = script.request(&mut Party::caller(), "INVITE", "", &sdp(CALLER, AUDIO));
        let invite = script.expect(CALLEE, "INVITE");
        script.follow_up(CALLER, &text, "CANCEL");
        script.expect(CALLER, "200");
        script.expect(CALLER, "487");
        script.expect_silence();
        let callee = Party::answering(&invite, "bob");
        script.respond(&callee, &invite, "180 Ringing", "", "");
        assert_eq!(
            script.expect(CALLEE, "CANCEL").header(HeaderName::Via),
            invite.header(HeaderName::Via)
        );
        script.respond(&callee, &invite, outcome, "", &sdp(CALLEE, ANSWER));
        script.expect(CALLEE, "ACK");
        if outcome == "200 OK" {
            script.expect(CALLEE, "BYE");
        }
        script.expect_silence();
        script.expect_nothing_left();
    }
}

#[test]
fn a_caller_whose_contact_is_its_gruu_is_reached_where_it_sent_from() {
    let mut script = Script::new();
    let gruu = format!("sip:alice@{AS};gr=urn:uuid:1");
    let text = Party::caller().request("INVITE", "1", "", &sdp(CALLER, AUDIO));
    script.send(
        CALLER,
        text.replace(&format!("Contact: <sip:{CALLER}>"), &format!("Contact: <{gruu}>")),
    );
    let invite = script.expect(CALLEE, "INVITE");
    let mut callee = Party::answering(&invite, "bob");
    script.respond(&callee, &invite, "200 OK", "", &sdp(CALLEE, ANSWER));
    script.expect(CALLER, "200");
    script.request(&mut callee, "INFO", "", "");
    script.expect(CALLER, &format!("INFO {gruu}"));
}

#[test]
fn requests_follow_the_route_sets_of_a_core() {
    let mut script = Script::new();
    let mut caller = Party::new(CALLER, "alice", "tel:+15551234");
    let routes = format!(
        "Route: <sip:{AS};lr>, <sip:10.3.0.1;lr;odi=1>\nRecord-Route: \
         <sip:10.3.0.2;lr>,<sip:10.3.0.3;lr>\n"
    );
    script.request(&mut caller, "INVITE", &routes, &sdp(CALLER, AUDIO));
    let invite = script.expect("10.3.0.1:5060", "INVITE tel:+15551234");
    assert_eq!(
        invite.headers.list(HeaderName::Route).collect::<Vec<_>>(),
        ["<sip:10.3.0.1;lr;odi=1>"]
    );
    let mut callee = Party::answering(&invite, "bob");
    script.respond(
        &callee,
        &invite,
        "200 OK",
        "Record-Route: <sip:10.3.0.5;lr>\nRecord-Route: <sip:10.3.0.4;lr>\n",
        &sdp(CALLEE, ANSWER),
    );
    caller.enter(
        script
            .expect(CALLER, "200")
            .has(&["Record-Route: <sip:10.3.0.2;lr>,<sip:10.3.0.3;lr>"])
            .lacks("10.3.0.4"),
    );
    script.request(&mut caller, "ACK", "", "");
    script
        .expect("10.3.0.4:5060", "ACK sip:10.2.0.1:5060")
        .has(&["Route: <sip:10.3.0.4;lr>\r\nRoute: <sip:10.3.0.5;lr>"]);
    script.request(&mut callee, "BYE", "", "");
    script
        .expect("10.3.0.2:5060", "BYE sip:10.1.0.1:5060")
        .has(&["Route: <sip:10.3.0.2;lr>\r\nRoute: <sip:10.3.0.3;lr>"]);
}

#[test]
fn hold_a_new_codec_and_added_video_go_end_to_end() {
    let mut script = Script::new();
    let (mut caller, callee) = script.establish(false);
    for (round, (method, offer, answer, visible)) in [
        ("INVITE", format!("{AUDIO}\na=sendonly"), format!("{ANSWER}\na=recvonly"), "a=sendonly"),
        (
            "UPDATE",
            "m=audio 4000 RTP/AVP 8".to_owned(),
            "m=audio 5000 RTP/AVP 8".to_owned(),
            "m=audio 10002 RTP/AVP 8",
        ),
        (
            "INVITE",
            format!("{AUDIO}\nm=video 4002 RTP/AVP 31"),
            format!("{ANSWER}\nm=video 5002 RTP/AVP 31"),
            "m=video 10006",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        script.request(&mut caller, method, "", &sdp(CALLER, &offer));
        let request = script.expect(CALLEE, method);
        request.has(&[visible, &format!("o=- 7 {} IN IP4 10.0.0.2", round + 2)]);
        script.respond(&callee, &request, "200 OK", "", &sdp(CALLEE, &answer));
        script.expect(CALLER, "200").has(&["m=audio 10000"]);
        if method == "INVITE" {
            script.request(&mut caller, "ACK", "", "");
            script.expect(CALLEE, "ACK");
        }
    }
    assert_eq!(script.bindings(), [ANCHORED[0], "10.1.0.1:4002 <-> 10.2.0.1:5002"]);
}

#[test]
fn a_refused_offer_leaves_the_call_as_it_was_and_crossing_invites_get_491() {
    let mut script = Script::new();
    let (mut caller, mut callee) = script.establish(false);
    script.request(
        &mut caller,
        "INVITE",
        "",
        &sdp(CALLER, "m=audio 4444 RTP/AVP 9\nm=video 4002 RTP/AVP 31"),
    );
    let invite = script.expect(CALLEE, "INVITE");
    script.request(&mut callee, "INVITE", "", &sdp(CALLEE, "m=audio 5000 RTP/AVP 8"));
    script.expect(CALLEE, "491");
    script.respond(&callee, &invite, "488 Not Acceptable Here", "", "");
    script.expect(CALLER, "488");
    assert_eq!(script.bindings(), ANCHORED);
}

#[test]
fn nothing_is_sent_to_the_address_zero_and_media_resumes() {
    let mut script = Script::new();
    let (mut caller, callee) = script.establish(false);
    for (address, seen, binding) in [
        ("0.0.0.0", "c=IN IP4 0.0.0.0", "- <-> 10.2.0.1:5000"),
        (CALLER, "c=IN IP4 10.0.0.2", ANCHORED[0]),
    ] {
        script.request(&mut caller, "UPDATE", "", &sdp(address, AUDIO));
        let update = script.expect(CALLEE, "UPDATE");
        script.respond(&callee, update.has(&[seen]), "200 OK", "", &sdp(CALLEE, ANSWER));
        script.expect(CALLER, "200");
        assert_eq!(script.bindings(), [binding]);
    }
}

#[test]
fn a_late_offer_is_answered_in_the_ack() {
    let mut script = Script::new();
    let mut caller = Party::caller();
    script.request(&mut caller, "INVITE", "", "");
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(&Party::answering(&invite, "bob"), &invite, "200 OK", "", &sdp(CALLEE, ANSWER));
    caller.enter(script.expect(CALLER, "200").has(&["m=audio 10000"]));
    script.request(&mut caller, "ACK", "", &sdp(CALLER, AUDIO));
    script.expect(CALLEE, "ACK").has(&["m=audio 10002"]);
    assert_eq!(script.bindings(), ANCHORED);
}

#[test]
fn forks_get_dialogs_of_their_own_and_the_one_that_answers_keeps_the_media() {
    let mut script = Script::new();
    let mut caller = Party { cseq: 40, ..Party::caller() };
    script.request(&mut caller, "INVITE", "Supported: 100rel\n", &sdp(CALLER, AUDIO));
    let invite = script.expect(CALLEE, "INVITE");
    let forks = [("desk", 5000), ("mobile", 6000)].map(|(tag, port)| {
        let callee = Party::answering(&invite, tag);
        let mut early = caller.clone();
        script.respond(
            &callee,
            &invite,
            "183 Progress",
            "Require: 100rel\nRSeq: 5\n",
            &sdp(CALLEE, &format!("m=audio {port} RTP/AVP 0")),
        );
        early.enter(&script.expect(CALLER, "183"));
        script.request(&mut early, "PRACK", "RAck: 5 41 INVITE\n", "");
        let prack = script.expect(CALLEE, "PRACK");
        script.respond(
            &callee,
            prack.has(&["RAck: 5 1 INVITE", &format!("tag={tag}")]),
            "200 OK",
            "",
            "",
        );
        script.expect(CALLER, "200");
        (callee, early.to)
    });
    assert_ne!(forks[0].1, forks[1].1);
    script.respond(&forks[0].0, &invite, "200 OK", "", "");
    assert_eq!(script.expect(CALLER, "200").header(HeaderName::To), forks[0].1);
    script.respond(&forks[1].0, &invite, "200 OK", "", "");
    script.expect(CALLEE, "ACK").has(&["tag=mobile"]);
    script.expect(CALLEE, "BYE").has(&["tag=mobile"]);
    assert_eq!(script.bindings(), ANCHORED);
}

#[test]
fn a_call_that_cannot_be_served_is_refused_with_the_cause() {
    let offer = sdp(CALLER, AUDIO);
    let unknown = format!("sip:nobody@{AS}");
    for (target, extra, body, is_full, expected) in [
        (None, "", offer.as_str(), true, ["503", "no free ports"]),
        (
            None,
            "",
            &offer.replace("c=IN IP4 10.1.0.1", "c=IN IP4 224.0.0.9"),
            false,
            ["488", "SDP line 4"],
        ),
        (None, "Max-Forwards: 0\n", &offer, false, ["483", ""]),
        (None, "Max-Forwards: many\n", &offer, false, ["400", "bad Max-Forwards"]),
        (Some(unknown.as_str()), "", &offer, false, ["404", "nobody is registered"]),
        (Some("tel:+15551234"), "", &offer, false, ["416", "only sip:"]),
    ] {
        let mut script = Script::new();
        if is_full {
            script.translator.fill();
        }
        script.request(
            &mut target.map_or(Party::caller(), |target| Party::new(CALLER, "alice", target)),
            "INVITE",
            extra,
            body,
        );
        script.expect(CALLER, expected[0]).has(&[expected[1]]);
        script.expect_silence();
        script.expect_nothing_left();
    }
    let mut script = Script::with(|config| config.max_calls = 1);
    script.establish(false);
    script.request(
        &mut Party::new(CALLER, "carol", &format!("sip:{CALLEE}")),
        "INVITE",
        "",
        &offer,
    );
    script.expect(CALLER, "503").has(&["Retry-After"]);
}

#[test]
fn a_cancel_keeps_its_reason_even_while_it_waits_for_a_provisional_response() {
    let mut script = Script::new();
    let text = script.request(&mut Party::caller(), "INVITE", "", &sdp(CALLER, AUDIO));
    let invite = script.expect(CALLEE, "INVITE");
    script.follow_up(
        CALLER,
        &text.replace("Contact:", "Reason: SIP;cause=200\r\nContact:"),
        "CANCEL",
    );
    script.respond(&Party::answering(&invite, "bob"), &invite, "180 Ringing", "", "");
    script.expect(CALLEE, "CANCEL").has(&["Reason: SIP;cause=200"]);
}

#[test]
fn a_sips_call_gets_a_sips_contact_on_both_legs() {
    let mut script = Script::new();
    let over_tls = |script: &mut Script, from: &str, text: String| {
        let flow = Flow {
            local: AS.parse().unwrap(),
            peer: Peer::new(Transport::Tls, from.parse().unwrap()),
        };
        script.server.handle_packet(script.now, Packet { flow, bytes: text.into() });
        script.collect();
    };
    let invite =
        Party::new(CALLER, "alice", &format!("sips:bob@{CALLEE}")).request("INVITE", "1", "", "");
    over_tls(&mut script, CALLER, invite);
    let invite = script.expect(CALLEE, "INVITE sips:");
    script.respond(&Party::answering(&invite, "bob"), &invite, "180 Ringing", "", "");
    for message in [invite, script.expect(CALLER, "180")] {
        message.has(&[&format!("Contact: <sips:trim@{AS}>")]);
    }
}

#[test]
fn a_re_invite_that_fails_after_an_early_answer_leaves_media_and_signalling_where_they_were() {
    let mut script = Script::new();
    let (caller, mut callee) = script.establish(false);
    script.request(
        &mut Party { address: MOVED, ..caller },
        "INVITE",
        "",
        &sdp(MOVED, "m=audio 4444 RTP/AVP 9"),
    );
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(&callee, &invite, "183 Progress", "", &sdp(CALLEE, "m=audio 5555 RTP/AVP 9"));
    script.respond(&callee, &invite, "488 Not Acceptable Here", "", "");
    assert_eq!(script.bindings(), ANCHORED);
    script.request(&mut callee, "BYE", "", "");
    script.expect(CALLER, &format!("BYE sip:{CALLER}"));
}

#[test]
fn a_bye_that_overtakes_its_senders_200_ends_the_call() {
    let mut script = Script::new();
    script.request(&mut Party::caller(), "INVITE", "", &sdp(CALLER, AUDIO));
    let invite = script.expect(CALLEE, "INVITE");
    let mut callee = Party::answering(&invite, "bob");
    script.request(&mut callee, "BYE", "", "");
    script.expect(CALLEE, "200");
    script.expect(CALLER, "487");
    script.respond(&callee, &invite, "200 OK", "", &sdp(CALLEE, ANSWER));
    script.expect(CALLEE, "ACK");
    script.expect_nothing_left();
}
