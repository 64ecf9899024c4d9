//! What the AS makes of the SDP that real phones send.

use crate::script::{CALLEE, CALLER, MOVED, Party, Script, Sent, sdp};

const ANSWER: &str = "m=audio 5000 RTP/AVP 0";
const ANCHORED: [&str; 1] = ["10.1.0.1:4000 <-> 10.2.0.1:5000"];

/// Returns both parties, the INVITE that the callee got and the 200 that the caller got.
fn call(script: &mut Script, extra: &str, offer: &str, answer: &str) -> ([Party; 2], [Sent; 2]) {
    let mut caller = Party::caller();
    script.request(&mut caller, "INVITE", extra, offer);
    let invite = script.expect(CALLEE, "INVITE");
    let callee = Party::answering(&invite, "bob");
    script.respond(&callee, &invite, "200 OK", "", answer);
    let accepted = script.expect(CALLER, "200");
    caller.enter(&accepted);
    script.request(&mut caller, "ACK", "", "");
    script.expect(CALLEE, "ACK");
    ([caller, callee], [invite, accepted])
}

#[test]
fn ice_is_taken_out_both_ways_and_new_candidates_are_no_reason_to_tell_the_far_end() {
    let with_ice = |address: &str, port: u16| {
        let ip = address.split(':').next().unwrap();
        let lines = format!(
            "a=ice-ufrag:{port}\na=ice-pwd:secret\na=candidate:1 1 UDP 9 {ip} {port} typ \
             host\na=end-of-candidates"
        );
        sdp(
            address,
            &format!(
                "a=ice-options:trickle\nm=audio {port} RTP/AVP 0\n{lines}\na=altc:1 IP6 \
                 2001:db8::1 6\na=ptime:20"
            ),
        )
    };
    let mut script = Script::new();
    let ([caller, _], seen) =
        call(&mut script, "", &with_ice(CALLER, 4000), &with_ice(CALLEE, 5000));
    for message in seen {
        message
            .has(&["RTP/AVP 0\r\na=ptime:20\r\n"])
            .lacks("a=ice")
            .lacks("candidate")
            .lacks("altc");
    }
    script.request(&mut Party { address: MOVED, ..caller }, "UPDATE", "", &with_ice(MOVED, 4100));
    script.expect(MOVED, "200").lacks("candidate");
    script.expect_silence();
}

#[test]
fn srtp_keys_and_dtls_roles_pass_and_the_answer_to_a_called_devices_handover_keeps_them() {
    let secure = |port: u16, lines: &str| {
        format!(
            "m=audio {port} UDP/TLS/RTP/SAVP 0\na=rtcp-mux\na=fingerprint:sha-256 {port}\n{lines}"
        )
    };
    let keys = [
        "a=crypto:1 AES_256_CM_HMAC_SHA1_80 inline:one",
        "a=crypto:2 AES_CM_128_HMAC_SHA1_80 inline:two",
    ];
    let chosen = "a=crypto:2 AES_CM_128_HMAC_SHA1_80 inline:own";
    let mut script = Script::new();
    let offer = sdp(CALLER, &secure(4000, &format!("a=setup:actpass\n{}", keys.join("\n"))));
    let ([_, mut callee], [invite, accepted]) = call(
        &mut script,
        "",
        &offer,
        &sdp(CALLEE, &secure(5000, &format!("a=setup:passive\n{chosen}"))),
    );
    invite.has(&keys).has(&["a=rtcp-mux", "sha-256 4000", "a=setup:actpass"]);
    accepted.has(&[chosen, "sha-256 5000", "a=setup:passive"]);

    script.request(
        &mut callee,
        "UPDATE",
        "",
        &sdp("10.2.7.7", &secure(5000, &format!("a=setup:actpass\n{chosen}"))),
    );
    script.expect(CALLEE, "200").has(&[keys[1], "sha-256 4000", "a=setup:active"]).lacks(keys[0]);
    script.expect_silence();
}

#[test]
fn a_first_offer_with_the_address_zero_gets_nothing_until_it_names_one() {
    let mut script = Script::new();
    let offer = |address| sdp(address, "m=audio 4000 RTP/AVP 0");
    let ([mut caller, callee], [invite, _]) =
        call(&mut script, "", &offer("0.0.0.0"), &sdp(CALLEE, ANSWER));
    invite.has(&["c=IN IP4 0.0.0.0"]);
    assert_eq!(script.bindings(), ["- <-> 10.2.0.1:5000"]);
    script.request(&mut caller, "UPDATE", "", &offer(CALLER));
    let update = script.expect(CALLEE, "UPDATE");
    script.respond(&callee, update.has(&["c=IN IP4 10.0.0.2"]), "200 OK", "", &sdp(CALLEE, ANSWER));
    assert_eq!(script.bindings(), ANCHORED);
}

#[test]
fn a_description_may_end_in_no_one_or_two_line_ends_and_be_one_part_of_several() {
    for ending in ["", "\r\n", "\r\n\r\n"] {
        let offer =
            sdp(CALLER, "m=audio 4000 RTP/AVP 0\na=rtcp:4001").trim_end().to_owned() + ending;
        let mut script = Script::new();
        let (_, [invite, _]) = call(&mut script, "", &offer, &sdp(CALLEE, ANSWER));
        assert!(
            invite.text.ends_with(&format!("RTP/AVP 0\r\na=rtcp:10003{ending}")),
            "{}",
            invite.text
        );

        let other = "\r\n--b\r\nContent-Type: application/pidf+xml\r\n\r\n<c>IN IP4 \
                     10.1.0.1</c>\r\n--b--\r\n";
        let body = format!("--b\r\nContent-Type: application/sdp\r\n\r\n{offer}{other}");
        let mut script = Script::new();
        let (_, [invite, _]) = call(
            &mut script,
            "Content-Type: multipart/mixed;boundary=b\n",
            &body,
            &sdp(CALLEE, ANSWER),
        );
        assert!(invite.text.ends_with(&format!("a=rtcp:10003{ending}{other}")), "{}", invite.text);
        assert_eq!(script.bindings(), ANCHORED);
    }
}

#[test]
fn early_media_flows_and_a_branch_that_loses_takes_nothing_with_it() {
    let mut script = Script::new();
    let mut caller = Party::caller();
    script.request(&mut caller, "INVITE", "", &sdp(CALLER, "m=audio 4000 RTP/AVP 0"));
    let invite = script.expect(CALLEE, "INVITE");
    let [desk, mobile] = ["desk", "mobile"].map(|tag| Party::answering(&invite, tag));
    script.respond(&mobile, &invite, "183 Progress", "", &sdp(CALLEE, "m=audio 6000 RTP/AVP 0"));
    script.expect(CALLER, "183").has(&["m=audio 10000"]);
    assert_eq!(script.bindings(), ["10.1.0.1:4000 <-> 10.2.0.1:6000"]);
    script.respond(&desk, &invite, "200 OK", "", &sdp(CALLEE, ANSWER));
    script.respond(&mobile, &invite, "487 Request Terminated", "", "");
    caller.enter(script.expect(CALLER, "200").has(&["m=audio 10000"]));
    script.expect_silence();
    script.request(&mut caller, "ACK", "", "");
    script.wait(60_000);
    assert_eq!(script.bindings(), ANCHORED);
    script.request(&mut caller, "BYE", "", "");
    script.expect_nothing_left();
}
