//! Trunks that challenge, and what else a provider does.

use sip_control::{b2bua::Happening, message::HeaderName};

use crate::{
    authentication::{answer, challenged},
    identity::{OUTSIDE, alice_calling, answer_call},
    script::{CALLER, Party, STRANGER, Script, Sent, sdp},
};

const AUDIO: &str = "m=audio 4000 RTP/AVP 0";
const ALICE: [&str; 2] = ["alice", "secret"];

fn with_trunk() -> Script {
    Script::with(|config| config.next_hop = Some(format!("sip:{OUTSIDE}").parse().unwrap()))
}

fn challenge(script: &mut Script, request: &Sent, status: &str, realm: &str) {
    let name = if status == "401" { "WWW-Authenticate" } else { "Proxy-Authenticate" };
    let nonce = request.header(HeaderName::CSeq).replace(' ', "-");
    let mut trunk = Party { address: OUTSIDE, ..Party::answering(request, "bob") };
    trunk.from = trunk.from.replace(";tag=bob;tag=bob", ";tag=bob");
    let line = format!("{name}: Digest realm=\"{realm}\", nonce=\"{nonce}\", qop=\"auth\"\n");
    script.respond(&trunk, request, &format!("{status} Who"), &line, "");
}

#[test]
fn a_challenged_invite_and_bye_are_retried_in_the_same_dialog_and_make_one_record() {
    for (from, realm, status) in [
        (CALLER, "trunk.example", "407"),
        (CALLER, "example.org", "401"),
        (STRANGER, "trunk.example", "401"),
        (STRANGER, "example.org", "407"),
        (STRANGER, "example.org", "401"),
    ] {
        let mut script = with_trunk();
        let mut alice = Party::new(from, "alice", "sip:+15551234@example.org");
        script.server.b2bua_mut().report_events();
        let offer = sdp(from, AUDIO);
        let mut ours = String::new();
        if from == STRANGER {
            challenged(&mut script, &mut alice, "INVITE", ALICE, "", &offer);
        } else {
            script.request(&mut alice, "INVITE", "", &offer);
        }
        let first = script.expect(OUTSIDE, "INVITE");
        challenge(&mut script, first.lacks("Authorization"), status, realm);
        script.expect(OUTSIDE, "ACK");
        let theirs =
            answer(&script.expect(from, status), "alice", "secret", "INVITE", &alice.target);
        assert_eq!((script.bindings().len(), script.server.b2bua().call_count()), (0, 0));
        // A phone has one answer for each realm.
        if from == STRANGER && realm != "example.org" {
            script.request(&mut alice, "INVITE", &theirs, &offer);
            ours = answer(&script.expect(from, "407"), "alice", "secret", "INVITE", &alice.target);
        }
        script.request(&mut alice, "INVITE", &format!("{ours}{theirs}"), &offer);
        let (second, trunk) = answer_call(&mut script, &mut alice, OUTSIDE, "");
        second.has(
            &["CSeq: 2 INVITE", theirs.trim_end(), "P-Asserted-Identity: <sip:alice@"]
                [..2 + usize::from(from == STRANGER)],
        );
        assert_eq!(second.text.matches("Authorization").count(), 1);
        for name in [HeaderName::CallId, HeaderName::From, HeaderName::To] {
            assert_eq!(second.header(name), first.header(name));
        }

        script.request(&mut alice, "BYE", "", "");
        assert!(script.bindings().is_empty());
        let bye = script.expect(OUTSIDE, "BYE");
        challenge(&mut script, &bye, status, realm);
        let theirs = answer(&script.expect(from, status), "alice", "secret", "BYE", &alice.target);
        script.request(&mut alice, "BYE", &theirs, "");
        let bye = script.expect(OUTSIDE, "BYE");
        script.respond(
            &trunk,
            bye.has(&[theirs.trim_end(), "CSeq: 4 BYE", "tag=bob"]),
            "200 OK",
            "",
            "",
        );
        script.expect(from, "200");
        script.expect_nothing_left();
        assert_eq!(reasons(&mut script), ["the caller hung up"]);
    }
}

fn reasons(script: &mut Script) -> Vec<String> {
    let events = std::iter::from_fn(|| script.server.b2bua_mut().poll_event());
    let reason = |happening| {
        if let Happening::Ended { record } = happening { Some(record.reason) } else { None }
    };
    events.filter_map(|event| reason(event.happening)).collect()
}

#[test]
fn an_answer_to_the_provider_stands_for_ours_only_in_the_very_retry() {
    let mut script = with_trunk();
    let mut alice = Party::new(STRANGER, "alice", "sip:1@example.org");
    script.server.b2bua_mut().report_events();
    challenged(&mut script, &mut alice, "INVITE", ALICE, "", "");
    let invite = script.expect(OUTSIDE, "INVITE");
    challenge(&mut script, &invite, "407", "example.org");
    let theirs =
        answer(&script.expect(STRANGER, "407"), "alice", "secret", "INVITE", &alice.target);
    for (mut other, after_ms) in [
        (Party { address: "192.0.2.2:5060", ..alice.clone() }, 0),
        (Party { target: "sip:2@example.org".into(), ..alice.clone() }, 0),
        (Party { call_id: "other".into(), ..alice.clone() }, 0),
        (Party { from: "<sip:mallory@example.org>;tag=alice".into(), ..alice.clone() }, 0),
        (alice.clone(), 32_000),
    ] {
        script.wait(after_ms);
        script.take_all();
        script.request(&mut other, "INVITE", &theirs, "");
        script.expect(other.address, "407");
        script.expect_silence();
    }
    assert_eq!(reasons(&mut script), ["refused with 407"]);
}

#[test]
fn a_bye_is_answered_even_if_the_trunk_is_silent_or_has_forgotten_the_call() {
    for outcome in [None, Some("481 Gone")] {
        let mut script = Script::new();
        let mut caller = Party { address: CALLER, ..alice_calling(OUTSIDE) };
        script.request(&mut caller, "INVITE", "", &sdp(CALLER, AUDIO));
        let (_, trunk) = answer_call(&mut script, &mut caller, OUTSIDE, "");
        script.request(&mut caller, "BYE", "Content-Type: application/isup\n", "\u{c}\u{2}");
        let bye = script.expect(OUTSIDE, "BYE");
        bye.has(&["Content-Type: application/isup", "\r\n\r\n\u{c}\u{2}"]);
        match outcome {
            Some(status) => script.respond(&trunk, &bye, status, "", ""),
            None => script.wait(2000),
        }
        script.expect(CALLER, "200");
        script.expect_nothing_left();
    }
}

#[test]
fn a_next_hops_503_is_not_passed_on_as_ours() {
    let mut script = with_trunk();
    script.request(&mut Party::caller(), "INVITE", "", "");
    let invite = script.expect(OUTSIDE, "INVITE");
    let trunk = Party { address: OUTSIDE, ..Party::answering(&invite, "bob") };
    script.respond(&trunk, &invite, "503 Full", "Retry-After: 600\nReason: Q.850;cause=34\n", "");
    script.expect(CALLER, "500").has(&["503 Full", "cause=34"]).lacks("Retry-After");
}

#[test]
fn an_emergency_call_is_served_under_overload_and_beyond_the_most_calls() {
    let mut script = Script::with(|config| {
        config.next_hop = Some(format!("sip:{OUTSIDE}").parse().unwrap());
        config.max_calls = 0;
    });
    script.server.set_backlog(std::time::Duration::from_secs(1));
    for (target, is_served) in
        [("urn:service:sos", true), ("URN:service:SOS.fire", true), ("urn:service:sosa", false)]
    {
        script.request(&mut Party::new(CALLER, "alice", target), "INVITE", "", &sdp(CALLER, AUDIO));
        let (to, start) = if is_served { (OUTSIDE, "INVITE") } else { (CALLER, "503") };
        script.expect(to, start);
    }
}
