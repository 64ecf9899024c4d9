//! A new device differs from the old one: what is carried over, what is refused, and what the far
//! end is told.

use std::time::Duration;

use crate::{
    ims::replaces,
    script::{CALLEE, CALLER, Party, Script, Sent, sdp},
    transfers::{AFTER, TV, expect_progress, of_tv, push, register_tv, tv},
};

/// A call that the TV has pulled.
struct Pulled {
    script: Script,
    far: Party,
    tv: Party,
    /// The 200 that the TV got.
    answer: Sent,
}

/// Media sections with `PORT` in them, for the old device and the far end.
fn establish(near: &str, far: &str) -> (Script, Party, Party) {
    let mut script = Script::new();
    let (old, far) = script.establish_with(
        false,
        "",
        [&near.replace("PORT", "4000"), &far.replace("PORT", "5000")],
    );
    (script, old, far)
}

fn pull_from((mut script, old, far): (Script, Party, Party), media: &str) -> Pulled {
    let mut tv = tv();
    script.request(&mut tv, "INVITE", &replaces(&old), &of_tv(&media.replace("PORT", "6000")));
    let answer = script.expect(TV, "200");
    tv.enter(&answer);
    script.request(&mut tv, "ACK", "", "");
    let bye = script.expect(CALLER, "BYE");
    script.respond(&old, &bye, "200 OK", "", "");
    Pulled { script, far, tv, answer }
}

fn pull(agreed: &str, media: &str) -> Pulled {
    pull_from(establish(agreed, agreed), media)
}

impl Pulled {
    /// Returns the re-INVITE that the far end gets, and answers with `media`.
    #[track_caller]
    fn accept(&mut self, media: &str) -> Sent {
        let invite = self.script.expect(CALLEE, "INVITE");
        self.script.respond(
            &self.far,
            &invite,
            "200 OK",
            "",
            &sdp(CALLEE, &media.replace("PORT", "5000")),
        );
        self.script.expect(CALLEE, "ACK");
        invite
    }

    /// Returns the re-INVITE that the TV gets, and answers with `media`.
    #[track_caller]
    fn accept_at_tv(&mut self, media: &str) -> Sent {
        let invite = self.script.expect(TV, "INVITE");
        self.script.respond(
            &self.tv,
            &invite,
            "200 OK",
            "",
            &of_tv(&media.replace("PORT", "6000")),
        );
        self.script.expect(TV, "ACK");
        invite
    }

    #[track_caller]
    fn expect_peace(&mut self) {
        self.script.wait(40_000);
        self.script.expect_silence();
        assert_eq!(self.script.bindings(), AFTER);
    }
}

fn audio(attributes: &str) -> String {
    format!("m=audio PORT RTP/AVP 0\n{attributes}").trim_end().to_owned()
}

fn codec(kind: &str, name: &str, parameters: &str) -> String {
    let fmtp =
        if parameters.is_empty() { String::new() } else { format!("\na=fmtp:97 {parameters}") };
    format!("m={kind} PORT RTP/AVP 97\na=rtpmap:97 {name}{fmtp}")
}

fn held() -> (Script, Party, Party) {
    establish(&audio("a=sendonly"), &audio("a=recvonly"))
}

#[test]
fn a_pull_ends_the_old_devices_hold_in_each_of_its_forms() {
    let zero = "c=IN IP4 0.0.0.0";
    for (near, far) in [("a=sendonly", "a=recvonly"), ("a=inactive", "a=inactive"), (zero, "")] {
        let mut pulled = pull_from(establish(&audio(near), &audio(far)), &audio(""));
        pulled.answer.lacks("a=recvonly").lacks("a=inactive");
        let resume = pulled.accept(&audio(""));
        resume
            .has(&["o=- 7 2", "m=audio 10002 RTP/AVP 0", "a=sendrecv"])
            .lacks("0.0.0.0")
            .lacks("a=sendonly");
        pulled.expect_peace();
    }
}

#[test]
fn a_hold_of_the_whole_session_leaves_no_trace() {
    let of_session = |direction: &str| format!("a={direction}\n{}", audio(""));
    let mut pulled =
        pull_from(establish(&of_session("sendonly"), &of_session("recvonly")), &audio(""));
    pulled.answer.lacks("a=recvonly");
    pulled.accept(&audio("")).lacks("a=sendonly");
    pulled.expect_peace();
}

#[test]
fn a_push_ends_the_hold_too() {
    let (mut script, old, far) = held();
    register_tv(&mut script);
    let (invite, tv) = push(&mut script, &old);
    script.respond(&tv, invite.lacks("a=recvonly"), "200 OK", "", &of_tv("m=audio 6000 RTP/AVP 0"));
    script.expect(TV, "ACK");
    expect_progress(&mut script, "200");
    let bye = script.expect(CALLER, "BYE");
    script.respond(&old, &bye, "200 OK", "", "");
    let mut pushed = Pulled { script, far, tv, answer: invite };
    pushed.accept(&audio("")).has(&["a=sendrecv"]);
    pushed.expect_peace();
}

#[test]
fn a_hold_by_the_far_end_stays_and_the_device_hears_of_it() {
    let mut pulled = pull_from(establish(&audio("a=recvonly"), &audio("a=sendonly")), &audio(""));
    pulled.answer.has(&["a=sendonly"]);
    pulled.expect_peace();

    let mut pulled = pull(&audio("a=inactive"), &audio(""));
    pulled.accept(&audio("a=sendonly"));
    pulled.accept_at_tv(&audio("a=recvonly")).has(&["a=sendonly"]);
    pulled.expect_peace();
}

#[test]
fn the_offer_to_the_far_end_outlives_glare_and_a_restart_and_its_refusal_leaves_the_call_up() {
    let (mut script, old, far) = held();
    script.server.keep_journal();
    let mut pulled = pull_from((script, old, far), &audio(""));
    let Pulled { script, far, .. } = &mut pulled;
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(far, &invite, "491 Request Pending", "", "");
    script.expect(CALLEE, "ACK");
    let mut stored = None;
    script.now = script.now + Duration::from_millis(300);
    script.server.take_changes(script.now, |kind, _, record| {
        stored = record.filter(|_| kind == state_store::Kind::Call).or(stored.take());
    });
    script.server = Script::new().server;
    script.server.restore_call(script.now, &stored.unwrap()).unwrap();
    // RFC 3261 has it wait for up to 4 s.
    for _ in 0..40 {
        if script.is_silent() {
            script.wait(100);
        }
    }
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(far, invite.has(&["a=sendrecv"]), "488 Not Acceptable Here", "", "");
    script.expect(CALLEE, "ACK");
    pulled.accept_at_tv(&audio("a=sendonly")).has(&["a=recvonly"]);
    pulled.expect_peace();
}

#[test]
fn a_codec_whose_parameters_cannot_be_reconciled_is_another_codec() {
    for (kind, name, agreed, own) in [
        ("video", "H264/90000", "profile-level-id=640c1f", "profile-level-id=42e01f"),
        ("video", "VP9/90000", "profile-id=2", "profile-id=0"),
        ("audio", "AMR/8000", "mode-set=0,2", "mode-set=7"),
        ("audio", "AMR-WB/16000", "octet-align=1;crc=1", "octet-align=1"),
        ("audio", "G7221/16000", "bitrate=24000", "bitrate=32000"),
    ] {
        let call = codec(kind, name, agreed);
        let (mut script, old, _) = establish(&call, &call);
        script.request(
            &mut tv(),
            "INVITE",
            &replaces(&old),
            &of_tv(&codec(kind, name, own).replace("PORT", "6000")),
        );
        script.expect(TV, "488").has(&["no common codec", agreed.split(';').next().unwrap()]);
    }
}

#[test]
fn of_several_variants_the_device_gets_the_one_that_fits() {
    let both = "m=video PORT RTP/AVP 97 98\na=rtpmap:97 H264/90000\na=fmtp:97 \
                profile-level-id=42e01f\na=rtpmap:98 H264/90000\na=fmtp:98 profile-level-id=640C28";
    let mut pulled = pull(&codec("video", "H264/90000", "profile-level-id=640c1f"), both);
    pulled.answer.has(&["RTP/AVP 98\r", "a=fmtp:98 profile-level-id=640c1f"]);
    pulled.expect_peace();

    // The old device's restriction holds, although the far end's own description does not name it.
    let amr = |parameters| codec("audio", "AMR/8000", parameters);
    let mut pulled = pull_from(establish(&amr("mode-set=2,7"), &amr("")), &amr(""));
    pulled.answer.has(&["a=fmtp:97 mode-set=2,7"]);
    pulled.expect_peace();
}

#[test]
fn the_far_end_is_told_when_the_device_takes_less_of_a_codec() {
    for (kind, name, agreed, own) in [
        ("video", "H264/90000", "profile-level-id=42e01f", "profile-level-id=42e00d"),
        ("audio", "AMR/8000", "", "mode-set=7"),
        ("audio", "G729/8000", "", "annexb=no"),
        ("audio", "iLBC/8000", "mode=20", "mode=30"),
    ] {
        let lesser = codec(kind, name, own);
        let mut pulled = pull(&codec(kind, name, agreed), &lesser);
        let fmtp = format!("a=fmtp:97 {own}\r");
        pulled.answer.has(&[&fmtp]);
        assert_eq!(pulled.accept(&lesser).has(&[&fmtp]).text.matches("a=fmtp").count(), 1);
        pulled.expect_peace();
    }
}

#[test]
fn a_header_extension_is_carried_over_under_the_same_number_and_removed_under_another() {
    let agreed = audio("a=extmap:1 urn:level\na=extmap:2 urn:time");
    let mut pulled = pull(&agreed, &agreed);
    pulled.answer.has(&["a=extmap:1 urn:level", "a=extmap:2 urn:time"]);
    pulled.expect_peace();

    let mut pulled =
        pull(&agreed, &audio("a=extmap:1 urn:level\na=extmap:3 urn:time\na=extmap:2 urn:other"));
    pulled.answer.has(&["a=extmap:1 urn:level"]).lacks("urn:time");
    pulled.accept(&audio("a=extmap:1 urn:level")).has(&["a=extmap:1 urn:level"]).lacks("urn:time");
    pulled.expect_peace();
}

#[test]
fn redundancy_is_carried_over_only_with_the_numbers_that_its_packets_quote() {
    let opus =
        |number: u8| format!("m=audio PORT RTP/AVP {number}\na=rtpmap:{number} opus/48000/2");
    let with_red = |number: u8| {
        opus(number).replacen('\n', " 63\n", 1)
            + &format!("\na=rtpmap:63 red/48000/2\na=fmtp:63 {number}/{number}")
    };
    let mut pulled = pull(&with_red(111), &with_red(111));
    pulled.answer.has(&["RTP/AVP 111 63\r", "a=fmtp:63 111/111"]);
    assert_eq!(pulled.script.legs()[0].rtp.as_ref().unwrap().device, 1);
    pulled.expect_peace();

    for own in [opus(111), with_red(96)] {
        let mut pulled = pull(&with_red(111), &own);
        pulled.answer.lacks("red/");
        pulled.accept(&opus(111)).has(&["RTP/AVP 111\r"]).lacks("red/");
        pulled.expect_peace();
    }
}

#[test]
fn a_line_with_retransmissions_keeps_the_devices_own_numbers() {
    let vp8 = |number: u8, ssrc: u8| {
        let rtx = number + 1;
        format!(
            "m=video PORT RTP/AVP {number} {rtx}\na=rtpmap:{number} VP8/90000\na=rtpmap:{rtx} \
             rtx/90000\na=fmtp:{rtx} apt={number}\na=ssrc-group:FID {ssrc} {ssrc}0\na=ssrc:{ssrc} \
             cname:x"
        )
    };
    let call = || establish(&vp8(96, 1), &vp8(96, 2));
    let mut pulled = pull_from(call(), &vp8(100, 3));
    pulled.answer.has(&["RTP/AVP 100 101\r", "a=fmtp:101 apt=100\r", "FID 2 20"]);
    pulled
        .accept(&vp8(96, 2))
        .has(&["RTP/AVP 96 97\r", "a=fmtp:97 apt=96\r", "FID 3 30"])
        .lacks("a=ssrc:1");
    let rtp = pulled.script.legs()[0].rtp.clone().unwrap();
    assert_eq!((rtp.device, rtp.payload_types), (0, vec![[100, 96], [101, 97]]));
    pulled.expect_peace();

    let plain = "m=video PORT RTP/AVP 96\na=rtpmap:96 VP8/90000";
    let mut pulled = pull_from(call(), plain);
    pulled.answer.lacks("rtx").lacks("FID");
    pulled.accept(plain).has(&["RTP/AVP 96\r"]).lacks("rtx").lacks("a=ssrc");
    pulled.expect_peace();

    let (mut script, old, _) = call();
    register_tv(&mut script);
    push(&mut script, &old).0.has(&["RTP/AVP 96 97\r", "a=fmtp:97 apt=96"]);
}

#[test]
fn keys_that_the_old_device_did_not_take_are_not_offered_to_the_new_one() {
    let (mut script, old, _) =
        establish(&audio(""), &audio("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5"));
    register_tv(&mut script);
    push(&mut script, &old).0.lacks("a=crypto");
}
