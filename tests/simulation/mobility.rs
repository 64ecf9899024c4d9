//! Handover, route optimization and buffering, as the AS's peers see them.

use std::time::Duration;

use crate::{
    authentication::challenged,
    script::{CALLEE, CALLER, MOVED, Party, STRANGER, Script, sdp},
};

const AUDIO: &str = "m=audio 4000 RTP/AVP 0";
const ANSWER: &str = "m=audio 5000 RTP/AVP 0";
const JSON: &str = "Content-Type: application/vnd.trim.handover+json\n";
const LEAVING: &str = r#"{"event":"handover","address":"10.1.0.1","reason":"weak signal"}"#;

fn service(user: &str) -> Party {
    Party::new(CALLER, user, "sip:trim@example.org")
}

/// A call between two trim peers, after both UPDATEs.
fn optimized(script: &mut Script) -> (Party, Party) {
    let (caller, callee) = script.establish(true);
    let first = script.expect(CALLEE, "UPDATE");
    first.has(&["c=IN IP4 10.1.0.1", "m=audio 4000"]);
    script.expect_silence();
    script.respond(&callee, &first, "200 OK", "", &sdp(CALLEE, ANSWER));
    let second = script.expect(CALLER, "UPDATE");
    script.respond(
        &caller,
        second.has(&["c=IN IP4 10.2.0.1", "m=audio 5000"]),
        "200 OK",
        "",
        &sdp(CALLER, AUDIO),
    );
    script.expect_silence();
    (caller, callee)
}

#[test]
fn a_change_of_address_is_answered_locally_and_moves_the_binding() {
    for method in ["INVITE", "UPDATE"] {
        let mut script = Script::new();
        let (caller, mut callee) = script.establish(false);
        let mut moved = Party { address: MOVED, ..caller };
        script.request(&mut moved, method, "", &sdp(MOVED, "m=audio 4100 RTP/AVP 0"));
        script.expect(MOVED, "200").has(&["o=- 7 1 ", "c=IN IP4 10.0.0.2", "m=audio 10000"]);
        script.request(&mut moved, "ACK", "", "");
        assert_eq!(script.bindings(), ["10.1.9.1:4100 <-> 10.2.0.1:5000"]);
        script.wait(60_000);
        script.expect_silence();
        script.request(&mut callee, "BYE", "", "");
        script.expect(MOVED, "BYE sip:10.1.9.1:5060");
    }
}

#[test]
fn an_unchanged_offer_goes_end_to_end_because_it_refreshes_a_session_timer() {
    let mut script = Script::new();
    let (mut caller, _) = script.establish(false);
    script.request(&mut caller, "INVITE", "Session-Expires: 90\n", &sdp(CALLER, AUDIO));
    script.expect(CALLEE, "INVITE").has(&["Session-Expires: 90", "o=- 7 1 "]);
}

#[test]
fn only_the_dialogs_own_user_can_move_it() {
    let mut script = Script::new();
    let (caller, _) = script.establish(false);
    let mut thief = Party { address: STRANGER, ..caller };
    let offer = sdp(STRANGER, AUDIO);
    challenged(&mut script, &mut thief, "UPDATE", ["mallory", "other"], "", &offer);
    script.expect(STRANGER, "403");
    script.request(
        &mut Party { address: MOVED, ..thief.clone() },
        "UPDATE",
        "P-Asserted-Identity: <sip:mallory@example.org>\n",
        &offer,
    );
    script.expect(MOVED, "403");
    assert_eq!(script.bindings(), ["10.1.0.1:4000 <-> 10.2.0.1:5000"]);
    challenged(&mut script, &mut thief, "UPDATE", ["alice", "secret"], "", &offer);
    script.expect(STRANGER, "200");
    assert_eq!(script.bindings(), ["192.0.2.1:4000 <-> 10.2.0.1:5000"]);
}

#[test]
fn out_of_the_path_the_as_passes_updates_on_and_answers_when_they_have_arrived() {
    let mut script = Script::new();
    let (caller, mut callee) = optimized(&mut script);
    script.request(&mut callee, "UPDATE", "", &sdp("10.2.7.7", ANSWER));
    let passed = script.expect(CALLER, "UPDATE");
    script.expect_silence();
    script.respond(&caller, passed.has(&["c=IN IP4 10.2.7.7"]), "200 OK", "", &sdp(CALLER, AUDIO));
    script.expect(CALLEE, "200");

    script.request(&mut Party { address: MOVED, ..caller }, "INVITE", "", &sdp(MOVED, AUDIO));
    let passed = script.expect(CALLEE, "UPDATE");
    script.expect_silence();
    script.respond(
        &callee,
        passed.has(&["c=IN IP4 10.1.9.1"]),
        "200 OK",
        "",
        &sdp("10.2.7.7", ANSWER),
    );
    script.expect(MOVED, "200").has(&["c=IN IP4 10.2.7.7"]);
}

#[test]
fn crossing_updates_get_491_and_the_call_ids_owner_waits_between_2_1_and_4_seconds() {
    let mut script = Script::new();
    let (_, mut callee) = script.establish(true);
    for _ in 0..20 {
        let ours = script.expect(CALLEE, "UPDATE");
        script.request(&mut callee, "UPDATE", "", &sdp("10.2.7.7", ANSWER));
        script.expect(CALLEE, "491");
        script.respond(&callee, &ours, "491 Request Pending", "", "");
        script.wait(2099);
        script.expect_silence();
        let limit = script.now + Duration::from_millis(1901);
        while script.is_silent() {
            assert!(script.now < limit);
            script.wait(1);
        }
    }
}

#[test]
fn policy_decides_when_to_optimize_and_the_terminating_side_adds_a_random_delay() {
    let mut script = Script::with(|config| config.policy.optimize_after = None);
    script.establish(true);
    script.wait(600_000);
    script.expect_silence();

    let mut script =
        Script::with(|config| config.policy.optimize_after = Some(Duration::from_secs(5)));
    let mut delays = std::collections::BTreeSet::new();
    for user in ["a", "b", "c", "d"] {
        let mut caller = Party {
            contact_params: ";trim",
            ..Party::new(CALLER, user, &format!("sip:bob@{CALLEE}"))
        };
        script.request(
            &mut caller,
            "INVITE",
            "P-Served-User: <sip:bob@example.org>;sescase=term\n",
            &sdp(CALLER, AUDIO),
        );
        let invite = script.expect(CALLEE, "INVITE");
        script.respond(
            &Party { contact_params: ";trim", ..Party::answering(&invite, "bob") },
            &invite,
            "200 OK",
            "",
            &sdp(CALLEE, ANSWER),
        );
        caller.enter(&script.expect(CALLER, "200"));
        script.request(&mut caller, "ACK", "", "");
        script.expect(CALLEE, "ACK");
        let start = script.now;
        while script.is_silent() && script.now - start < Duration::from_secs(7) {
            script.wait(1);
        }
        delays.insert((script.now - start).as_millis());
        // The far side is the caller's here. It refuses, and is not asked again.
        let update = script.expect(CALLER, "UPDATE");
        script.respond(&caller, &update, "405 Method Not Allowed", "", "");
    }
    assert!(
        delays.len() == 4 && delays.iter().all(|delay| (5000..=6000).contains(delay)),
        "{delays:?}"
    );
    script.wait(600_000);
    script.expect_silence();
    assert_eq!(script.bindings().len(), 4);
}

#[test]
fn buffering_undoes_the_optimization_before_its_200_and_redoes_it_after_the_move() {
    let mut script = Script::new();
    let (caller, callee) = optimized(&mut script);
    script.request(&mut service("alice"), "MESSAGE", JSON, LEAVING);
    assert!(script.legs()[0].hold && !script.legs()[1].hold);
    let back = script.expect(CALLEE, "UPDATE");
    script.expect_silence();
    script.respond(
        &callee,
        back.has(&["c=IN IP4 10.0.0.2", "m=audio 10002"]),
        "200 OK",
        "",
        &sdp(CALLEE, ANSWER),
    );
    script.expect(CALLER, "200");
    script.wait(3000);
    script.expect_silence();

    let mut moved = Party { address: MOVED, ..caller };
    script.request(&mut moved, "INVITE", "", &sdp(MOVED, AUDIO));
    script.expect(MOVED, "200").has(&["c=IN IP4 10.0.0.2"]);
    assert!(!script.legs()[0].hold && script.bindings() == ["10.1.9.1:4000 <-> 10.2.0.1:5000"]);
    script.request(&mut moved, "ACK", "", "");
    script.expect(CALLEE, "UPDATE").has(&["c=IN IP4 10.1.9.1"]);
}

#[test]
fn only_a_subscriber_can_hold_its_own_media() {
    let mut script = Script::new();
    script.establish(false);
    script.request(&mut service("mallory"), "MESSAGE", JSON, LEAVING);
    script.expect(CALLER, "200");
    challenged(
        &mut script,
        &mut Party { address: STRANGER, ..service("alice") },
        "MESSAGE",
        ["mallory", "other"],
        JSON,
        LEAVING,
    );
    script.expect(STRANGER, "403");
    for (kind, body, status) in [
        (JSON, LEAVING.replace("10.1.0.1", "10.2.0.1"), "200"),
        (JSON, LEAVING.replace("10.1.0.1", "nowhere"), "400"),
        (JSON, LEAVING.replace("weak signal", &"x".repeat(1300)), "513"),
        ("Content-Type: text/plain\n", LEAVING.to_owned(), "415"),
    ] {
        script.request(&mut service("alice"), "MESSAGE", kind, &body);
        script.expect(CALLER, status);
    }
    assert!(script.legs().iter().all(|leg| !leg.hold));

    // Over another interface than the one being left.
    script.request(&mut Party { address: MOVED, ..service("alice") }, "MESSAGE", JSON, LEAVING);
    script.expect(MOVED, "200");
    assert!(script.legs()[0].hold);
    script.wait(30_000);
    script.expect(CALLEE, "BYE");
    script.expect_nothing_left();
}
