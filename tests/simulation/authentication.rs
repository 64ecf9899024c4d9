//! Who gets in: trust, digest and registration.

use rand::{SeedableRng, rngs::StdRng};
use sip_control::{
    digest::Credentials,
    message::{Message, Request},
};

use crate::script::{AS, CALLEE, CALLER, Party, STRANGER, Script, Sent, sdp};

/// The header line that answers a challenge.
pub fn answer(challenge: &Sent, user: &str, password: &str, method: &str, uri: &str) -> String {
    let mut credentials = Credentials::new(user.to_owned(), password.into());
    let Ok(Message::Response(response)) = Message::parse(challenge.text.clone().into()) else {
        panic!("not a response")
    };
    assert!(credentials.learn(&response));
    let mut request = Request::new(method.parse().unwrap(), uri.parse().unwrap());
    credentials.authorize(&mut request, &mut StdRng::seed_from_u64(1));
    request.headers.iter().map(|header| String::from_utf8_lossy(header.line()) + "\n").collect()
}

/// Sends a request without credentials and again with them. Returns the header line that it used.
pub fn challenged(
    script: &mut Script,
    party: &mut Party,
    method: &str,
    who: [&str; 2],
    extra: &str,
    body: &str,
) -> String {
    script.request(party, method, extra, body);
    let challenge = script.expect(party.address, if method == "REGISTER" { "401" } else { "407" });
    script.expect_silence();
    let credentials = answer(&challenge, who[0], who[1], method, &party.target);
    script.request(party, method, &format!("{extra}{credentials}"), body);
    credentials
}

fn registering(address: &'static str, user: &str) -> Party {
    Party {
        to: format!("<sip:{user}@example.org>"),
        ..Party::new(address, user, "sip:example.org")
    }
}

#[test]
fn a_stranger_must_prove_to_be_the_user_that_it_claims() {
    let offer = sdp(STRANGER, "m=audio 4000 RTP/AVP 0");
    let stranger = || Party { address: STRANGER, ..Party::caller() };
    for who in [["alice", "wrong"], ["mallory", "other"], ["nobody", "secret"]] {
        let mut script = Script::new();
        challenged(&mut script, &mut stranger(), "INVITE", who, "", &offer);
        script.expect(STRANGER, "403");
        script.expect_silence();
        assert!(script.bindings().is_empty());
    }

    let mut script = Script::new();
    let mut alice = stranger();
    let used = challenged(
        &mut script,
        &mut alice,
        "INVITE",
        ["alice", "secret"],
        "P-Asserted-Identity: <sip:boss@example.org>\n",
        &offer,
    );
    script
        .expect(CALLEE, "INVITE")
        .has(&["P-Asserted-Identity: <sip:alice@example.org>"])
        .lacks("boss")
        .lacks("Authorization");
    script.request(&mut alice, "INVITE", &used, &offer);
    script.expect(STRANGER, "407").has(&["stale=true"]);
    script.expect_silence();
}

#[test]
fn with_no_users_a_stranger_is_refused_outright_but_may_ask_for_options() {
    let mut script = Script::with(|config| config.users = Default::default());
    for method in ["INVITE", "MESSAGE", "OPTIONS", "REGISTER"] {
        script.request(&mut Party { address: STRANGER, ..Party::caller() }, method, "", "");
        script.expect(STRANGER, "403").has(&["not trusted"]);
    }
    script.request(&mut Party::new(STRANGER, "monitor", &format!("sip:{AS}")), "OPTIONS", "", "");
    script.expect(STRANGER, "200").has(&["Allow: INVITE"]);
    script.expect_silence();
}

#[test]
fn a_registration_draws_calls_until_it_is_removed_or_expires() {
    let mut script = Script::new();
    let mut caller = Party::new(CALLER, "carol", "sip:alice@example.org");
    let mut is_reachable = |script: &mut Script| {
        script.take_all();
        script.request(&mut caller, "MESSAGE", "", "hello");
        script
            .take_all()
            .iter()
            .any(|sent| sent.text.starts_with(&format!("MESSAGE sip:{STRANGER}")))
    };
    let mut alice = registering(STRANGER, "alice");
    challenged(&mut script, &mut alice, "REGISTER", ["mallory", "other"], "", "");
    script.expect(STRANGER, "403");
    assert!(!is_reachable(&mut script));
    for (expires, after_ms) in [("Expires: 0\n", 0), ("Expires: 60\n", 60_000)] {
        script.take_all();
        challenged(
            &mut script,
            &mut alice,
            "REGISTER",
            ["alice", "secret"],
            "Expires: 99999\n",
            "",
        );
        script.expect(STRANGER, "200").has(&[";expires=3600"]);
        assert!(is_reachable(&mut script));
        challenged(&mut script, &mut alice, "REGISTER", ["alice", "secret"], expires, "");
        script.wait(after_ms);
        assert!(!is_reachable(&mut script));
    }
}

#[test]
fn calls_go_by_route_then_registration_then_next_hop() {
    let mut script =
        Script::with(|config| config.next_hop = Some("sip:10.9.0.1:5070".parse().unwrap()));
    script.request(&mut registering(CALLEE, "bob"), "REGISTER", "Path: <sip:10.8.0.1;lr>\n", "");
    script.expect(CALLEE, "200").has(&["Path: <sip:10.8.0.1;lr>"]);
    for (target, extra, to, start) in [
        (
            "sip:bob@example.org",
            "Route: <sip:10.7.0.1;lr>\n",
            "10.7.0.1:5060",
            "INVITE sip:bob@example.org",
        ),
        ("sip:bob@10.0.0.1", "", "10.8.0.1:5060", "INVITE sip:10.2.0.1:5060"),
        ("sip:carol@10.6.0.1", "", "10.9.0.1:5070", "INVITE sip:carol@10.6.0.1"),
    ] {
        script.request(&mut Party::new(CALLER, "alice", target), "INVITE", extra, "");
        script.expect(to, start);
    }
}

#[test]
fn a_stranger_beyond_its_rate_is_refused_and_then_ignored_while_others_are_served() {
    let mut script = Script::with(|config| config.rate_limit = Some(2));
    let ask = |script: &mut Script, from, count| {
        let mut party = Party::new(from, "monitor", &format!("sip:{AS}"));
        (0..count).for_each(|_| drop(script.request(&mut party, "OPTIONS", "", "")));
        let answers = script.take_all();
        ["SIP/2.0 200", "Retry-After: 5"]
            .map(|part| answers.iter().filter(|sent| sent.text.contains(part)).count())
    };
    assert_eq!(ask(&mut script, STRANGER, 500), [10, 90]);
    assert_eq!(ask(&mut script, "192.0.2.2:5060", 10), [10, 0]);
    assert_eq!(ask(&mut script, CALLER, 500), [500, 0]);
    script.wait(1000);
    assert_eq!(ask(&mut script, STRANGER, 3), [2, 1]);
}

#[test]
fn guessing_a_password_locks_only_that_user_at_that_source_and_only_for_a_moment() {
    let mut script = Script::new();
    for _ in 0..20 {
        challenged(
            &mut script,
            &mut registering(STRANGER, "alice"),
            "REGISTER",
            ["alice", "guess"],
            "",
            "",
        );
        script.expect(STRANGER, "403");
    }
    script.request(&mut registering(STRANGER, "alice"), "REGISTER", "", "");
    script.expect(STRANGER, "503").has(&["too many wrong passwords"]);
    for (from, who, after_ms) in [
        (STRANGER, ["mallory", "other"], 0),
        ("192.0.2.2:5060", ["alice", "secret"], 0),
        (STRANGER, ["alice", "secret"], 1000),
    ] {
        script.wait(after_ms);
        challenged(&mut script, &mut registering(from, who[0]), "REGISTER", who, "", "");
        script.expect(from, "200");
    }
}
