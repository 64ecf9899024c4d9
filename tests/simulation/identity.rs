//! Which identities and credentials cross the AS, and who may speak in a dialog.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use sip_control::{message::HeaderName, time::Time};

use crate::{
    authentication::{answer, challenged},
    script::{AS, CALLEE, CALLER, MOVED, Party, STRANGER, Script, Sent, sdp},
};

const AUDIO: &str = "m=audio 4000 RTP/AVP 0";
const ANSWER: &str = "m=audio 5000 RTP/AVP 0";
const ALICE: [&str; 2] = ["alice", "secret"];
/// Outside the trusted network, as `STRANGER` is.
pub const OUTSIDE: &str = "198.51.100.1:5060";
const ANONYMOUS: &str = "\"Anonymous\" <sip:anonymous@anonymous.invalid>;tag=alice";

/// Alice, from outside the trusted network.
pub fn alice_calling(target: &str) -> Party {
    Party::new(STRANGER, "alice", &format!("sip:bob@{target}"))
}

/// Answers the INVITE that has gone to `address`, and returns it with the callee.
pub fn answer_call(
    script: &mut Script,
    caller: &mut Party,
    address: &'static str,
    extra: &str,
) -> (Sent, Party) {
    let invite = script.expect(address, "INVITE");
    let callee = Party { address, ..Party::answering(&invite, "bob") };
    script.respond(&callee, &invite, "200 OK", extra, &sdp(address, ANSWER));
    caller.enter(&script.expect(caller.address, "200"));
    script.request(caller, "ACK", "", "");
    script.expect(address, "ACK");
    (invite, callee)
}

#[test]
fn a_digest_is_good_for_its_own_request_uri_only() {
    let mut script = Script::new();
    let mut alice = alice_calling(CALLEE);
    script.request(&mut alice, "INVITE", "", "");
    let challenge = script.expect(STRANGER, "407");
    for signed in
        [format!("sip:trim@{AS}"), format!("sip:carol@{CALLEE}"), "sip:example.org".to_owned()]
    {
        script.request(
            &mut alice,
            "INVITE",
            &answer(&challenge, "alice", "secret", "INVITE", &signed),
            "",
        );
        script.expect(STRANGER, "407").has(&["another Request-URI"]);
        script.expect_silence();
    }
    script.request(
        &mut alice,
        "INVITE",
        &answer(&challenge, "alice", "secret", "INVITE", "sip:b%6Fb@10.2.0.1"),
        "",
    );
    script.expect(CALLEE, "INVITE");
}

#[test]
fn an_ims_phones_first_register_and_a_nonce_of_the_senders_own_making_are_challenged() {
    let mut script = Script::new();
    let mut phone = Party {
        to: "<sip:alice@example.org>".into(),
        ..Party::new(STRANGER, "alice", "sip:example.org")
    };
    for nonce in ["", "mine"] {
        let fields = format!(
            "realm=\"example.org\", nonce=\"{nonce}\", uri=\"sip:example.org\", response=\"\""
        );
        let first = format!("Authorization: Digest username=\"alice@example.org\", {fields}\n");
        script.request(&mut phone, "REGISTER", &first, "");
        assert_eq!(script.expect(STRANGER, "401").text.contains("stale"), !nonce.is_empty());
    }
}

#[test]
fn a_private_identity_reaches_only_trusted_peers() {
    let extra =
        "P-Asserted-Identity: <sip:alice@example.org>\nP-Served-User: <sip:alice@example.org>\n";
    for (hop, privacy) in
        [(CALLEE, "id"), (OUTSIDE, "id"), (OUTSIDE, "header;critical"), (OUTSIDE, "none")]
    {
        let mut script = Script::new();
        let extra = format!("{extra}Privacy: {privacy}\nRoute: <sip:{hop};lr>\n");
        script.request(&mut Party::caller(), "INVITE", &extra, "");
        let invite = script.expect(hop, "INVITE");
        assert_eq!(
            invite.text.contains("P-Asserted"),
            hop == CALLEE || privacy == "none",
            "{}",
            invite.text
        );
        assert_eq!(invite.text.contains("P-Served"), hop == CALLEE, "{}", invite.text);
    }
}

#[test]
fn a_name_is_trusted_only_as_the_way_back_to_a_trusted_core() {
    let private = "P-Asserted-Identity: <sip:carol@example.org>\nPrivacy: id\n";
    let mut script = Script::new();
    let mut mallory = Party {
        to: "<sip:mallory@example.org>".into(),
        ..Party::new(STRANGER, "mallory", "sip:example.org")
    };
    challenged(
        &mut script,
        &mut mallory,
        "REGISTER",
        ["mallory", "other"],
        "Path: <sip:hers.example;lr>\n",
        "",
    );
    for (route, is_trusted) in [("", false), ("Route: <sip:scscf.example;lr>\n", true)] {
        let mut caller = Party::new(CALLER, "carol", "sip:mallory@example.org");
        script.request(&mut caller, "INVITE", &format!("{private}{route}"), "");
        assert_eq!(script.expect("0.0.0.0:5060", "INVITE").text.contains("P-Asserted"), is_trusted);
    }
}

#[test]
fn an_anonymous_caller_is_known_by_her_digest_and_stays_anonymous() {
    for callee in [CALLEE, OUTSIDE] {
        let mut script = Script::new();
        let mut alice = Party { from: ANONYMOUS.into(), ..alice_calling(callee) };
        challenged(&mut script, &mut alice, "INVITE", ALICE, "", &sdp(STRANGER, AUDIO));
        let (invite, _) = answer_call(&mut script, &mut alice, callee, "");
        invite.has(&["From: \"Anonymous\" <sip:anonymous@anonymous.invalid>", "Privacy: id"]);
        assert_eq!(invite.text.contains("alice"), callee == CALLEE, "{}", invite.text);

        alice.address = "192.0.2.2:5060";
        let moved = sdp(alice.address, AUDIO);
        challenged(&mut script, &mut alice, "UPDATE", ALICE, "", &moved);
        script.expect(alice.address, "200");
    }
}

#[test]
fn a_far_end_cannot_ask_for_this_domains_password() {
    for (callee, has_our_nonce) in [(OUTSIDE, false), (OUTSIDE, true), (CALLEE, true)] {
        let mut script = Script::new();
        script.request(&mut alice_calling(CALLEE), "INVITE", "", "");
        let ours = script.expect(STRANGER, "407").header(HeaderName::ProxyAuthenticate).to_owned();
        let challenge =
            if has_our_nonce { &ours } else { "Digest realm=\"example.org\", nonce=\"1\"" };
        challenged(&mut script, &mut alice_calling(callee), "INVITE", ALICE, "", "");
        let invite = script.expect(callee, "INVITE");
        let far = Party { address: callee, ..Party::answering(&invite, "bob") };
        script.respond(&far, &invite, "407 Who", &format!("Proxy-Authenticate: {challenge}\n"), "");
        script.expect(STRANGER, "403").lacks("Authenticate");
    }
}

#[test]
fn knowing_the_tags_is_not_enough_to_end_pause_or_take_a_call() {
    let pause = "Event: trim-mobility\nContent-Type: application/vnd.trim.mobility+json\n";
    let requests = [
        ("BYE", "", String::new()),
        ("NOTIFY", pause, r#"{"event":"pause","address":"10.1.0.1"}"#.to_owned()),
        ("INFO", "", String::new()),
        ("UPDATE", "", sdp(STRANGER, AUDIO)),
    ];
    let mut script = Script::with(|config| config.policy.optimize_after = None);
    let (caller, callee) = script.establish(true);
    for (party, status) in [(&caller, "407"), (&callee, "403")] {
        for (method, extra, body) in &requests {
            script.request(&mut Party { address: STRANGER, ..party.clone() }, method, extra, body);
            script.expect(STRANGER, status);
            script.expect_silence();
        }
    }
    assert_eq!(script.bindings(), ["10.1.0.1:4000 <-> 10.2.0.1:5000"]);
    assert!(script.legs().iter().all(|leg| !leg.hold));
    challenged(&mut script, &mut Party { address: STRANGER, ..caller }, "BYE", ALICE, "", "");
    script.expect(CALLEE, "BYE").lacks("Authorization");
}

#[test]
fn a_stranger_cannot_answer_a_late_offer_in_an_ack() {
    let mut script = Script::new();
    let mut caller = Party::caller();
    script.request(&mut caller, "INVITE", "", "");
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(&Party::answering(&invite, "bob"), &invite, "200 OK", "", &sdp(CALLEE, ANSWER));
    caller.enter(&script.expect(CALLER, "200"));
    script.request(
        &mut Party { address: STRANGER, ..caller.clone() },
        "ACK",
        "",
        &sdp(STRANGER, AUDIO),
    );
    script.expect_silence();
    script.request(&mut caller, "ACK", "", &sdp(CALLER, AUDIO));
    assert_eq!(script.bindings(), ["10.1.0.1:4000 <-> 10.2.0.1:5000"]);
}

#[test]
fn a_stranger_cannot_cancel_a_call() {
    let mut script = Script::new();
    let invite = script.request(&mut Party::caller(), "INVITE", "", &sdp(CALLER, AUDIO));
    script.expect(CALLEE, "INVITE");
    script.follow_up(STRANGER, &invite, "CANCEL");
    script.expect_silence();
    script.follow_up(CALLER, &invite, "CANCEL");
    script.expect(CALLER, "200");
    script.expect(CALLER, "487");
}

#[test]
fn a_trusted_pbx_may_put_another_party_at_another_address_on_its_own_leg() {
    let mut script = Script::new();
    let mut pbx = Party::caller();
    script.request(
        &mut pbx,
        "INVITE",
        "P-Asserted-Identity: <sip:desk@pbx.example>\n",
        &sdp(CALLER, AUDIO),
    );
    answer_call(&mut script, &mut pbx, CALLEE, "");
    let other = "P-Asserted-Identity: <sip:sales@pbx.example>\n";
    script.request(
        &mut Party { address: MOVED, ..pbx.clone() },
        "INVITE",
        other,
        &sdp(MOVED, AUDIO),
    );
    script.expect(MOVED, "403");
    script.request(&mut pbx, "INVITE", other, &sdp(MOVED, AUDIO));
    script.expect(CALLER, "200");
    assert_eq!(script.bindings(), ["10.1.9.1:4000 <-> 10.2.0.1:5000"]);
    script.request(&mut pbx, "ACK", "", "");
    script.request(&mut pbx, "BYE", other, "");
    script.expect(CALLEE, "BYE");
}

#[test]
fn refusing_a_stranger_keeps_nothing() {
    let mut script = Script::new();
    let in_dialog = Party { to: "<sip:bob@example.org>;tag=none".into(), ..alice_calling(CALLEE) };
    let monitor = Party::new(STRANGER, "monitor", &format!("sip:{AS}"));
    for method in ["INVITE", "REGISTER", "OPTIONS", "CANCEL", "BYE", "MESSAGE", "SUBSCRIBE"] {
        for mut party in [alice_calling(CALLEE), in_dialog.clone(), monitor.clone()] {
            let request = script.request(&mut party, method, "", "");
            let first = script.expect(STRANGER, "");
            script.send(STRANGER, request);
            assert_eq!(
                script.expect(STRANGER, "").header(HeaderName::To),
                first.header(HeaderName::To)
            );
            // Whatever is kept has a timer that ends it.
            assert_eq!(script.server.poll_timeout(), None::<Time>, "{}", first.text);
        }
    }
}

/// What a peer may write into any message. No line is true.
const FORGERIES: [&str; 6] = [
    "P-Asserted-Identity: <sip:forged@example.org>\n",
    "p-asserted-identity: <tel:+1555>, \"forged\" <sip:alice@example.org>\n",
    "Remote-Party-ID: <sip:forged@example.org>;screen=yes\n",
    "P-Served-User: <sip:forged@example.org>;sescase=term\n",
    "P-Preferred-Identity: <sip:forged@example.org>\n",
    "P-Charging-Vector: icid-value=forged\n",
];
const SECRETS: [&str; 3] = [
    "Authorization: Digest username=\"alice\", realm=\"example.org\", nonce=\"1\", uri=\"sip:a\", \
     response=\"s3cret\"\n",
    "Proxy-Authorization: Digest realm=\"example.org\",nonce=\"\",response=\"s3cret\"\n",
    "proxy-authorization:digest RESPONSE=\"s3cret\",\n REALM=example.org\n",
];
/// What a trusted peer says of a party that wants privacy.
const CONFIDENCES: [&str; 3] = [
    "P-Asserted-Identity: <sip:hidden@example.org>\n",
    "Remote-Party-ID: <sip:hidden@example.org>\n",
    "P-Access-Network-Info: 3GPP-E-UTRAN-FDD; utran-cell-id-3gpp=hidden\n",
];

fn is_trusted(address: &str) -> bool {
    address.starts_with("10.")
}

/// A call in which both ends add lines at random to all that they send.
struct Storm {
    script: Script,
    rng: StdRng,
    seed: u64,
    crossed: usize,
}

impl Storm {
    /// A trusted peer asks for privacy once, in its first message.
    fn lines(&mut self, sender: &str, is_first: bool) -> String {
        let claims: &[&str] = if is_trusted(sender) { &CONFIDENCES } else { &FORGERIES };
        let chosen = claims.iter().chain(&SECRETS).filter(|_| self.rng.random_bool(0.4)).copied();
        chosen.chain((is_first && is_trusted(sender)).then_some("Privacy: id\n")).collect()
    }

    fn checked(&mut self, to: &str, start: &str) -> Sent {
        let sent = self.script.expect(to, start);
        let is_leaked =
            |word: &str| sent.text.contains(word) && (word != "hidden" || !is_trusted(to));
        let leak =
            ["forged", "s3cret", "response=", "hidden"].into_iter().find(|word| is_leaked(word));
        assert!(leak.is_none(), "seed {}: {leak:?} reached {to}:\n{}", self.seed, sent.text);
        self.crossed += usize::from(sent.text.contains("hidden"));
        sent
    }

    fn answer(
        &mut self,
        sender: &mut Party,
        receiver: &Party,
        request: &Sent,
        status: &str,
        is_first: bool,
    ) {
        let is_invite = request.text.starts_with("INVITE");
        let is_accepted = is_invite && status == "200";
        if is_invite {
            let lines = self.lines(receiver.address, is_first);
            self.script.respond(receiver, request, "180 Ringing", &lines, "");
            self.checked(sender.address, "180");
        }
        let lines = self.lines(receiver.address, false);
        let body = sdp(receiver.address, AUDIO);
        self.script.respond(
            receiver,
            request,
            &format!("{status} So"),
            &lines,
            if is_accepted { &body } else { "" },
        );
        let response = self.checked(sender.address, status);
        if is_accepted {
            sender.enter(&response);
            let lines = self.lines(sender.address, false);
            self.script.request(sender, "ACK", &lines, "");
        }
        if is_invite {
            self.checked(receiver.address, "ACK");
        }
    }

    fn run(&mut self) {
        let from = *[CALLER, STRANGER].choose(&mut self.rng).unwrap();
        let to = *[CALLEE, OUTSIDE].choose(&mut self.rng).unwrap();
        let mut caller = Party { address: from, ..alice_calling(to) };
        let mut lines = self.lines(from, true);
        let offer = sdp(from, AUDIO);
        if from == STRANGER {
            self.script.request(&mut caller, "INVITE", "", "");
            lines += &answer(
                &self.script.expect(from, "407"),
                "alice",
                "secret",
                "INVITE",
                &caller.target,
            );
        }
        self.script.request(&mut caller, "INVITE", &lines, &offer);
        let invite = self.checked(to, "INVITE");
        let mut callee = Party { address: to, ..Party::answering(&invite, "bob") };
        self.answer(&mut caller, &callee, &invite, "200", true);
        for step in 0..8 {
            let (sender, receiver) =
                if self.rng.random() { (&mut caller, &callee) } else { (&mut callee, &caller) };
            let methods = ["INVITE", "UPDATE", "INFO", "MESSAGE", "NOTIFY", "OPTIONS", "PRACK"];
            let method = if step == 7 { "BYE" } else { methods.choose(&mut self.rng).unwrap() };
            let lines = self.lines(sender.address, false);
            let offer = sdp(sender.address, AUDIO);
            self.script.request(
                sender,
                method,
                &lines,
                if method == "INVITE" { &offer } else { "" },
            );
            let request = self.checked(receiver.address, method);
            let status =
                if method == "BYE" { "200" } else { ["200", "488"].choose(&mut self.rng).unwrap() };
            self.answer(sender, receiver, &request, status, false);
        }
    }
}

#[test]
fn no_secret_and_no_unverified_or_private_identity_crosses_in_any_message() {
    let mut crossed = 0;
    for seed in 0..200 {
        let mut storm =
            Storm { script: Script::new(), rng: StdRng::seed_from_u64(seed), seed, crossed: 0 };
        storm.run();
        crossed += storm.crossed;
    }
    assert!(crossed > 200, "between trusted peers, identities must pass: {crossed}");
}
