//! What the AS does with its translator's counts: it ends dead calls, and replaces lost bindings.

use std::time::Duration;

use crate::script::{CALLEE, CALLER, Party, Script, sdp};

const TIMEOUT: Duration = Duration::from_secs(60);

/// Reports the same count every 15 s.
fn count_for(script: &mut Script, seconds: u64, packets: u64) {
    for _ in 0..seconds / 15 {
        script.wait(15_000);
        for binding in script.server.b2bua().bindings().collect::<Vec<_>>() {
            let count = script.translator.bindings().contains_key(&binding.1).then_some(packets);
            script.server.b2bua_mut().note_packets(script.now, binding, count, Some(TIMEOUT));
        }
        script.collect();
    }
}

fn put_on_hold(script: &mut Script, caller: &mut Party, callee: &Party) {
    script.request(caller, "INVITE", "", &sdp(CALLER, "m=audio 4000 RTP/AVP 0\na=sendonly"));
    let invite = script.expect(CALLEE, "INVITE");
    script.respond(
        callee,
        &invite,
        "200 OK",
        "",
        &sdp(CALLEE, "m=audio 5000 RTP/AVP 0\na=recvonly"),
    );
    script.request(caller, "ACK", "", "");
    script.take_all();
}

#[test]
fn a_call_ends_when_its_media_stops_and_not_before() {
    let mut script = Script::new();
    script.establish(false);
    (1..20).for_each(|packets| count_for(&mut script, 45, packets));
    script.expect_silence();
    count_for(&mut script, 30, 19);
    script.expect(CALLER, "BYE");
    script.expect(CALLEE, "BYE");
    script.expect_nothing_left();
}

#[test]
fn a_call_on_hold_may_be_silent_for_as_long_as_its_peers_know_it() {
    let mut script = Script::new();
    let (mut caller, callee) = script.establish(false);
    put_on_hold(&mut script, &mut caller, &callee);
    for (seconds, status) in [(900, "200 OK"), (885, "481 Gone")] {
        count_for(&mut script, seconds, 7);
        script.expect_silence();
        count_for(&mut script, 15, 7);
        for (party, status) in [(&caller, "200 OK"), (&callee, status)] {
            let ping = script.expect(party.address, "OPTIONS");
            script.respond(party, &ping, status, "", "");
        }
    }
    script.expect(CALLER, "BYE");
    script.expect_nothing_left();
}

#[test]
fn a_binding_that_the_translator_has_lost_is_made_anew_and_both_peers_are_told() {
    let mut script = Script::new();
    let (caller, callee) = script.establish(false);
    let before = script.bindings();
    script.translator.forgives = true;
    script.translator.retain(|_| false);
    count_for(&mut script, 15, 0);
    let mut told = Vec::new();
    while told.len() < 2 {
        let offers: Vec<_> =
            script.take_all().into_iter().filter(|sent| sent.text.starts_with("INVITE")).collect();
        assert!(!offers.is_empty(), "only {told:?} were told");
        for offer in offers {
            let (party, own, new) = if offer.to == CALLER.parse().unwrap() {
                (&caller, 4000, 10_004)
            } else {
                (&callee, 5000, 10_006)
            };
            offer.has(&[&format!("m=audio {new} ")]);
            script.respond(
                party,
                &offer,
                "200 OK",
                "",
                &sdp(party.address, &format!("m=audio {own} RTP/AVP 0")),
            );
            told.push(party.address);
        }
    }
    assert_ne!(told[0], told[1]);
    assert_eq!(script.bindings(), before);
}
