//! A user with several phones.

use crate::script::{CALLER, Party, Script, Sent, sdp};

const AUDIO: &str = "m=audio 4000 RTP/AVP 0";
const DESK: &str = "10.4.0.1:5060";
const MOBILE: &str = "10.4.0.2:5060";
const SPARE: &str = "10.4.0.3:5060";

fn register(script: &mut Script, address: &'static str, contact_params: &'static str) {
    let to = "<sip:bob@example.org>".to_owned();
    script.request(
        &mut Party { to, contact_params, ..Party::new(address, "bob", "sip:example.org") },
        "REGISTER",
        "",
        "",
    );
    script.expect(address, "200");
}

fn ringing(script: &mut Script, address: &'static str) -> (Party, Sent) {
    let invite = script.expect(address, &format!("INVITE sip:{address}"));
    let phone = Party { address, ..Party::answering(&invite, &address[7..8]) };
    script.respond(&phone, &invite, "180 Ringing", "", "");
    script.expect(CALLER, "180");
    (phone, invite)
}

/// The desk phone and the mobile ring. Returns the caller, its INVITE, and those two.
fn call() -> (Script, Party, String, [(Party, Sent); 2]) {
    let mut script = Script::new();
    let mut caller = Party::new(CALLER, "alice", "sip:bob@example.org");
    for (address, q) in
        [(DESK, ";q=1.0"), (MOBILE, ";+sip.instance=\"<urn:x:1>\""), (SPARE, ";q=0.1")]
    {
        register(&mut script, address, q);
    }
    script.keep_store();
    let invite = script.request(&mut caller, "INVITE", "", &sdp(CALLER, AUDIO));
    let phones = [DESK, MOBILE].map(|address| ringing(&mut script, address));
    script.expect_silence();
    (script, caller, invite, phones)
}

fn take_call(script: &mut Script, caller: &mut Party, (phone, invite): &(Party, Sent)) {
    script.respond(phone, invite, "200 OK", "", &sdp(phone.address, AUDIO));
    caller.enter(&script.expect(CALLER, "200"));
    script.request(caller, "ACK", "", "");
    script.expect(phone.address, "ACK");
    assert_eq!(
        script.bindings(),
        [format!("10.1.0.1:4000 <-> {}", phone.address.replace("5060", "4000"))]
    );
}

#[test]
fn the_best_contacts_ring_together_and_the_first_to_answer_has_the_call() {
    for winner in 0..2 {
        let (mut script, mut caller, _, phones) = call();
        take_call(&mut script, &mut caller, &phones[winner]);
        let (loser, invite) = &phones[1 - winner];
        script.expect(loser.address, "CANCEL").has(&["Reason: SIP;cause=200"]);
        script.respond(loser, invite, "200 OK", "", &sdp(loser.address, AUDIO));
        script.expect(loser.address, "ACK");
        script.expect(loser.address, "BYE");
        script.request(&mut caller, "BYE", "", "");
        script.expect(CALLER, "200");
        script.expect(phones[winner].0.address, "BYE");
        script.expect_silence();
        script.expect_nothing_left();
    }
}

#[test]
fn a_lower_q_rings_when_the_others_have_refused_or_rung_too_long_also_after_a_restart() {
    for have_refused in [true, false] {
        let (mut script, mut caller, _, phones) = call();
        script.restart();
        script.wait(if have_refused { 0 } else { 20_000 });
        // A restored INVITE is sent again, in case its response came meanwhile.
        script
            .drop_sent(|sent| sent.text.starts_with("INVITE") && sent.to != SPARE.parse().unwrap());
        for (phone, invite) in &phones {
            if have_refused {
                script.respond(phone, invite, "486 Busy", "", "");
            }
            script.expect(phone.address, if have_refused { "ACK" } else { "CANCEL" });
        }
        let spare = ringing(&mut script, SPARE);
        take_call(&mut script, &mut caller, &spare);
        script.expect_silence();
    }
}

#[test]
fn the_caller_gets_the_best_refusal_and_a_global_one_ends_the_search() {
    let (mut script, _, _, phones) = call();
    phones
        .iter()
        .zip(["500 Oops", "486 Busy"])
        .for_each(|((phone, invite), status)| script.respond(phone, invite, status, "", ""));
    let (spare, invite) = ringing(&mut script, SPARE);
    script.respond(&spare, &invite, "408 Nobody", "", "");
    script.expect(CALLER, "486");
    script.expect_nothing_left();

    let (mut script, _, _, [(desk, invite), _]) = call();
    script.respond(&desk, &invite, "603 Decline", "", "");
    script.expect(CALLER, "603");
    script.expect(MOBILE, "CANCEL");
    script.expect(DESK, "ACK");
    script.expect_silence();
}

#[test]
fn a_cancel_reaches_every_branch_and_an_answer_that_crosses_it_is_hung_up() {
    let (mut script, _, invite, phones) = call();
    script.follow_up(CALLER, &invite, "CANCEL");
    for (phone, invite) in &phones {
        script.expect(phone.address, "CANCEL");
        script.respond(phone, invite, "200 OK", "", &sdp(phone.address, AUDIO));
        script.expect(phone.address, "ACK");
        script.expect(phone.address, "BYE");
    }
    script.wait(60_000);
    assert!(script.take_all().iter().all(|sent| sent.to != SPARE.parse().unwrap()));
    script.expect_nothing_left();
}

#[test]
fn a_ringing_device_that_moves_keeps_its_branch_and_takes_no_other() {
    let (mut script, mut caller, _, [_, (mobile, invite)]) = call();
    let moved = "10.4.9.2:5060";
    let mut again = Party {
        to: "<sip:bob@example.org>".into(),
        cseq: 9,
        ..Party::new(moved, "bob", "sip:example.org")
    };
    again.contact_params = ";+sip.instance=\"<urn:x:1>\"";
    script.request(&mut again, "REGISTER", "", "");
    assert_eq!(script.take_all().iter().filter(|sent| sent.text.starts_with("INVITE")).count(), 1);
    take_call(&mut script, &mut caller, &(Party { address: moved, ..mobile }, invite));
    script.expect(DESK, "CANCEL");
}
