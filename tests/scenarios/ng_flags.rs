//! Each `ng` flag is honoured or refused, in every spelling and for the whole call.

use std::time::{Duration, Instant};

use anyhow::Result;
use sip_control::sdp::Sdp;
use testbed::{
    ng::{Client, Value, list, sdp_of},
    phone::{description, destination},
    wait_until,
};
use translator_user::Attach;

use crate::{
    ng::{at, relay, sdp, text},
    share_machine,
    support::relay::pass,
};

const KEY: &str = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5";
const SDP_WITH_EXTRAS: &str = "m=audio 4000 RTP/AVP 96 0 8 101
a=rtpmap:96 opus/48000/2
a=fmtp:96 stereo=1
a=rtpmap:101 telephone-event/8000
a=ptime:20
a=rtcp:4001
a=extmap:1 urn:one
a=extmap:2 urn:two
a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5
a=crypto:2 AES_CM_128_HMAC_SHA1_32 inline:a2V5
a=fingerprint:sha-256 00
a=setup:actpass";

type Key = (&'static str, Value);

fn script(flags: &str) -> Key {
    ("rtpp-flags", flags.into())
}

fn media(sections: &str) -> Result<Sdp> {
    description([10, 2, 0, 2].into(), &[sections.to_owned()])
}

fn dictionary(key: &str, value: Value) -> Value {
    Value::dictionary([(key, value)])
}

/// A flag in the string, in the list, in upper case and with spaces.
fn spellings(flag: &str) -> [Key; 4] {
    let spaced = flag.split_once('=').map_or(flag.replace('-', " "), |(key, value)| {
        format!("{}={value}", key.replace('-', " "))
    });
    [
        script(flag),
        ("flags", list(flag)),
        ("rtpp_flags", flag.to_uppercase().as_str().into()),
        ("flags", list(&spaced)),
    ]
}

#[track_caller]
fn check(reply: &Value, expected: &[&str]) {
    for part in expected {
        let (part, is_wanted) = part.strip_prefix('!').map_or((*part, true), |part| (part, false));
        assert_eq!(text(reply).contains(part), is_wanted, "{part:?} in\n{}", text(reply));
    }
}

fn offer(client: &Client, call: &str, sdp: &Sdp, keys: &[Key]) -> Result<Value> {
    client.describe("offer", call, ["a", ""], sdp, keys)
}

#[test]
fn what_trim_cannot_do_is_refused_by_name_in_every_spelling() -> Result<()> {
    let _machine = share_machine();
    let (mut relay, client) = relay(Attach::Auto, "")?;
    let plain = media("m=audio 4000 RTP/AVP 0")?;
    let mut cases: Vec<(Key, &str)> = vec![
        (("OSRTP", list("offer")), "osrtp-offer"),
        (("ptime", 30.into()), "ptime-30"),
        (("WebRTC", "yes".into()), "webrtc"),
        (("moh", dictionary("file", "music.wav".into())), "moh-file"),
        (("sdp-media-remove", list("video")), "sdp-media-remove-video"),
        (
            ("sdp-attr", dictionary("audio", dictionary("add", list("x\r\nc=IN IP4 10.0.0.1")))),
            "sdp-attr",
        ),
        (
            script("replace-origin codec=[strip=[all] transcode=[PCMA PCMU]]"),
            "codec-transcode-pcma",
        ),
        (script("OSRTP=[offer"), "brackets"),
        (script("SRTP AVPF"), "rtp/savpf"),
        (script(&"flags=".repeat(9)), "flags"),
        (script(&"symmetric ".repeat(2000)), "1024 keys and flags"),
    ];
    for (flag, named) in [
        ("transport-protocol=RTP/SAVP", "rtp/savp"),
        ("UDP/TLS/RTP/SAVPF", "udp/tls/rtp/savpf"),
        ("OSRTP-offer", "osrtp-offer"),
        ("WebRTC", "webrtc"),
        ("ICE=optional", "ice-optional"),
        ("generate-RTCP", "generate-rtcp"),
        ("media-echo=both", "media-echo-both"),
        ("drop-traffic=start", "drop-traffic-start"),
        ("DTMF-security=silence", "dtmf-security-silence"),
        ("template=web", "template-web"),
        ("SDES-from-the-future", "sdes-from-the-future"),
    ] {
        cases.extend(spellings(flag).map(|key| (key, named)));
    }
    for (key, named) in cases {
        let reply = offer(&client, "c", &plain, std::slice::from_ref(&key))?;
        let reason =
            reply.get("error-reason").and_then(Value::text).unwrap_or_default().to_lowercase();
        assert!(
            reason.contains(named) || reason.replace(' ', "-").contains(named),
            "{key:?}: {reply:?}"
        );
    }
    assert_eq!(relay.control.stats()?.bindings, 0);

    // These make a difference only to a call with keys.
    for flag in ["OSRTP-accept", "SDES-lifetime"] {
        check(&offer(&client, flag, &plain, &[script(flag)])?, &["RTP/AVP 0"]);
        assert_eq!(
            *at(&offer(&client, "c", &media(SDP_WITH_EXTRAS)?, &[script(flag)])?, "result"),
            "error".into()
        );
        assert_eq!(
            *at(&client.ask("delete", flag, &[script("WebRTC fatal")])?, "result"),
            "ok".into()
        );
    }
    assert_eq!(relay.control.stats()?.bindings, 0);
    Ok(())
}

#[test]
fn what_common_scripts_send_passes_and_an_unknown_flag_gets_a_warning() -> Result<()> {
    let _machine = share_machine();
    let (mut relay, client) = relay(Attach::Auto, "")?;
    let plain = media("m=audio 4000 RTP/AVP 0")?;
    let of_module = [
        ("supports", list("load limit")),
        ("sip-message-type", "sip_request".into()),
        ("sip-code", 200.into()),
    ];
    for flags in [
        "",
        "trust-address replace-origin replace-session-connection via-branch=auto-next",
        "RTP/AVP ICE=remove rtcp-mux-demux DTLS=off SDES-off symmetric port-latching \
         record-call=off label=caller",
        "RTP AVP strict-source OSRTP=[accept] SDES-nonew DTLS=passive metadata=a:b|c:d \
         address-family=IP4 TOS=184",
    ] {
        let reply = offer(
            &client,
            flags.get(..9).unwrap_or("c"),
            &plain,
            &[&of_module[..], &[script(flags)]].concat(),
        )?;
        assert_eq!(
            (at(&reply, "result"), reply.get("warning")),
            (&"ok".into(), None),
            "{flags}: {reply:?}"
        );
    }
    assert_eq!(*at(&client.ask("query", "RTP/AVP I", &[])?, "tags.a.label"), "caller".into());
    let reply = offer(&client, "d", &plain, &[script("cor direction=lan")])?;
    let warning = at(&reply, "warning").text().unwrap();
    assert!(
        warning.contains("\"cor\"") && warning.contains("\"lan\"") && reply.get("sdp").is_some(),
        "{reply:?}"
    );
    relay.daemon.wait_for_output("unknown flag \"cor\"")
}

#[test]
fn each_flag_that_shapes_the_description_holds_for_later_offers_and_across_a_restart() -> Result<()>
{
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let (mut relay, client) =
        relay(Attach::Auto, &format!("--state-dir {}", folder.path().display()))?;
    let edit = |level, action, values| ("sdp-attr", dictionary(level, dictionary(action, values)));
    let mut cases: Vec<(Key, &[&str])> = vec![
        (("SDES", list("off")), &["!a=crypto", "a=fingerprint"]),
        (script("DTLS=off"), &["a=crypto:1", "!a=fingerprint", "!a=setup"]),
        (script("SDES-no-AES_CM_128_HMAC_SHA1_80"), &["!a=crypto:1", "a=crypto:2"]),
        (script("SDES=[only-AES_CM_128_HMAC_SHA1_80]"), &["a=crypto:1", "!a=crypto:2"]),
        (script("SDES-order:AES_CM_128_HMAC_SHA1_32;"), &["a2V5\r\na=crypto:1"]),
        (edit("audio", "remove", list("ptime,extmap:1")), &["!a=ptime", "!urn:one", "urn:two"]),
        (edit("video", "remove", list("ptime")), &["a=ptime:20"]),
        (edit("none", "add", list("tool:x")), &["a=tool:x\r\nm=audio"]),
        (
            edit("audio", "substitute", Value::List(vec![list("ptime,ptime:40")])),
            &["a=ptime:40", "!a=ptime:20"],
        ),
        (edit("audio", "substitute", list("ptime:20,ptime:40")), &["a=ptime:40", "!a=ptime:20"]),
        (
            script("sdp-attr=[audio=[add=[maxptime:60] remove=[ptime:20]]]"),
            &["a=maxptime:60", "!a=ptime"],
        ),
        (script("sdp-attr-substitute-audio-fmtp:96>fmtp:96..cbr--1"), &["a=fmtp:96 cbr=1\r"]),
        (("flags", list("sdp-attr-add-audio-fmtp:8 x=1")), &["a=fmtp:8 x=1\r"]),
        (("codec", dictionary("strip", list("opus/48000/2"))), &["RTP/AVP 0 8 101\r", "!:96"]),
        (
            script("codec-strip-all codec-except-PCMU codec-offer=PCMA"),
            &["RTP/AVP 8 0\r", "!a=rtpmap"],
        ),
        (script("codec-strip-all"), &["RTP/AVP 96 0 8 101\r"]),
        (
            script("strip-extmap generate-mid no-rtcp-attribute"),
            &["!a=extmap", "a=mid:1", "!a=rtcp:"],
        ),
        (
            script("extmap=[strip=[urn:two]] full-rtcp-attribute"),
            &["urn:one", "!urn:two", " IN IP4 10.1.0.2\r\n"],
        ),
        (("replace", list("origin")), &["!10.2.0.2"]),
        (("media-address", "192.0.2.7".into()), &["c=IN IP4 192.0.2.7"]),
        (("rtcp-mux", list("offer")), &["a=rtcp-mux"]),
    ];
    cases.extend(spellings("SDES-off").map(|key| (key, &["!a=crypto"][..])));
    let mut first = Vec::new();
    for (call, (key, expected)) in cases.iter().enumerate() {
        let reply =
            offer(&client, &call.to_string(), &media(SDP_WITH_EXTRAS)?, std::slice::from_ref(key))?;
        check(&reply, expected);
        client.describe(
            "answer",
            &call.to_string(),
            ["a", "b"],
            &media("m=audio 5000 RTP/AVP 0")?,
            &[],
        )?;
        first.push(reply);
    }
    relay.daemon.restart()?;
    for (call, first) in first.iter().enumerate() {
        let again = client.describe(
            "offer",
            &call.to_string(),
            ["a", "b"],
            &media(SDP_WITH_EXTRAS)?,
            &[],
        )?;
        assert_eq!(text(&again), text(first), "{:?}", cases[call].0);
    }
    Ok(())
}

#[test]
fn the_first_offers_flags_hold_for_the_answer_and_for_the_callees_offers() -> Result<()> {
    let _machine = share_machine();
    let (relay, client) = relay(Attach::Auto, "")?;
    let caller = relay.socket(0)?;
    let other_port = relay.socket(0)?;
    let callee = relay.socket(1)?;
    let own = sdp(&caller, "a=rtcp-mux")?;
    let far = sdp(&callee, "")?;
    let flags = script("replace-origin SDES-off asymmetric rtcp-mux-demux RTP/AVP");
    let for_callee = destination(&sdp_of(&offer(&client, "c", &own, &[flags])?)?, 0)?;
    let hidden = format!("!{}\r", callee.local_addr()?.ip());
    check(&client.describe("answer", "c", ["a", "b"], &far, &[])?, &[&hidden, "a=rtcp-mux"]);

    let reverse = client.describe("offer", "c", ["b", "a"], &sdp(&callee, KEY)?, &[])?;
    check(&reverse, &[&hidden, "!a=crypto", "a=rtcp-mux"]);
    check(&client.describe("answer", "c", ["b", "a"], &own, &[])?, &["!a=rtcp-mux"]);
    pass(&other_port, destination(&sdp_of(&reverse)?, 0)?, &callee, b"from another port")?;
    pass(&callee, for_callee, &caller, b"to the port in the description")?;

    // An edit for a hold is not repeated when the call is resumed.
    let again = |sdp: &Sdp, flags| client.describe("offer", "c", ["a", "b"], sdp, &[script(flags)]);
    check(&again(&own, "sdp-attr-add-audio-sendonly")?, &["a=sendonly"]);
    check(&again(&own, "")?, &["!a=sendonly"]);
    let secure = media(&format!("m=audio 4000 RTP/SAVP 0\n{KEY}"))?;
    assert!(
        at(&again(&secure, "")?, "error-reason").text().unwrap().contains("RTP/SAVP to RTP/AVP")
    );
    let keyless = again(&secure, "RTP/SAVP")?;
    assert!(at(&keyless, "warning").text().unwrap().contains("without keys"));
    check(&again(&secure, "reset")?, &["a=crypto", "o=phone 1 1 IN IP4 10.2.0.2"]);
    Ok(())
}

#[test]
fn a_party_sees_one_origin_whose_version_counts_the_changes() -> Result<()> {
    let _machine = share_machine();
    let (_relay, client) = relay(Attach::Auto, "")?;
    let of = |origin: &str, name: &str, host: &str| {
        Sdp::parse(format!(
            "v=0\no={origin} IN IP4 10.2.0.2\ns={name}\nc=IN IP4 {host}\nt=0 0\nm=audio 4 RTP/AVP \
             0 8\n"
        ))
    };
    let flags = script("replace=[origin-full session-name zero-address] single-codec");
    let first = offer(&client, "c", &of("one 5 7", "first", "10.2.0.2")?, &[flags])?;
    check(&first, &["o=one 5 7 IN IP4 10.1.0.2\ns=first\n", "AVP 0 8\n"]);
    check(
        &client.describe("answer", "c", ["a", "b"], &of("b 1 1", "-", "10.2.0.2")?, &[])?,
        &["o=b 1 1", "AVP 0\n"],
    );
    let other = of("two 6 1", "second", "0.0.0.0")?;
    assert_eq!(text(&offer(&client, "c", &other, &[])?), text(&first));
    check(&offer(&client, "c", &other, &[script("generate-mid")])?, &["o=one 5 8 "]);
    check(
        &offer(&client, "c", &other, &[script("replace-force-increment-sdp-ver")])?,
        &["o=one 5 9 "],
    );
    Ok(())
}

#[test]
fn with_loop_protect_a_second_pass_changes_nothing_even_after_a_restart() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let (mut relay, client) =
        relay(Attach::Auto, &format!("--state-dir {}", folder.path().display()))?;
    let caller = relay.socket(0)?;
    let callee = relay.socket(1)?;
    let flag = [("flags", list("loop-protect"))];
    let offered = sdp_of(&offer(&client, "c", &sdp(&caller, "")?, &flag)?)?;
    for call in ["c", "behind a B2BUA"] {
        assert_eq!(sdp_of(&offer(&client, call, &offered, &flag)?)?, offered);
    }
    let answered =
        sdp_of(&client.describe("answer", "c", ["a", "b"], &sdp(&callee, "")?, &flag)?)?;
    assert_eq!(relay.control.stats()?.bindings, 1);
    relay.daemon.restart()?;
    for keys in [&flag[..], &[]] {
        assert_eq!(
            sdp_of(&client.describe("answer", "c", ["a", "b"], &answered, keys)?)?,
            answered
        );
    }
    let for_caller = destination(&answered, 0)?;
    let for_callee = destination(&offered, 0)?;
    assert_eq!(pass(&caller, for_caller, &callee, b"there")?, for_callee);
    assert_eq!(pass(&callee, for_callee, &caller, b"back")?, for_caller);

    let foreign =
        str::from_utf8(sdp(&caller, "")?.bytes())?.replace("m=", "a=rtpengine:0123\r\nm=");
    let relayed = offer(&client, "d", &Sdp::parse(foreign)?, &flag)?;
    assert_eq!(text(&relayed).matches("a=rtpengine:").count(), 2);
    Ok(())
}

#[test]
fn an_offer_or_a_branch_that_is_never_answered_gives_up_its_ports() -> Result<()> {
    let _machine = share_machine();
    let (mut relay, client) = relay(Attach::Auto, "--ng-offer-timeout 3s")?;
    let own = sdp(&relay.socket(0)?, "")?;
    let began = Instant::now();
    let branch = |name: &str| [("via-branch", name.into())];
    offer(&client, "forked", &own, &branch("desk"))?;
    client.describe(
        "answer",
        "forked",
        ["a", "b"],
        &sdp(&relay.socket(1)?, "")?,
        &branch("desk"),
    )?;
    offer(&client, "forked", &own, &branch("mobile"))?;
    offer(&client, "ringing", &own, &[])?;
    wait_until("the unanswered offers to go", || Ok(relay.control.stats()?.bindings == 1))?;
    assert!(began.elapsed() >= Duration::from_secs(3));
    assert_eq!(*at(&client.ask("list", "", &[])?, "calls"), list("forked"));
    Ok(())
}
