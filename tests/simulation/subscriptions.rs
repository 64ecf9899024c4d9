//! SUBSCRIBE, PUBLISH, and the requests that are named by a CSeq.

use sip_control::message::HeaderName;

use crate::script::{AS, CALLEE, CALLER, MOVED, Party, Script, sdp};

const LAMP: &str = "Event: message-summary\n";
const ACTIVE: &str = "Event: message-summary\nSubscription-State: active;expires=600\n";

/// Alice's phone is registered, and her mailbox is at the next hop.
fn with_mailbox() -> (Script, Party) {
    let mut script =
        Script::with(|config| config.next_hop = Some(format!("sip:{CALLEE}").parse().unwrap()));
    register(&mut script, CALLER, 0);
    (script, Party::new(CALLER, "alice", "sip:alice@example.org"))
}

fn register(script: &mut Script, address: &'static str, cseq: u32) {
    let mut phone = Party {
        to: "<sip:alice@example.org>".into(),
        contact_params: ";+sip.instance=\"<urn:x:1>\"",
        cseq,
        ..Party::new(address, "alice", "sip:example.org")
    };
    script.request(&mut phone, "REGISTER", "", "");
    script.expect(address, "200");
}

fn notify(script: &mut Script, notifier: &mut Party, subscriber: &Party, state: &str) {
    script.request(notifier, "NOTIFY", state, "Messages-Waiting: yes");
    let notify = script.expect(subscriber.address, "NOTIFY");
    notify.has(&[
        &format!("Call-ID: {}", subscriber.call_id),
        "tag=alice",
        "Messages-Waiting: yes",
    ]);
    script.respond(subscriber, &notify, "200 OK", "", "");
    script.expect(notifier.address, "200");
}

#[test]
fn a_subscription_to_the_mailbox_is_notified_refreshed_moved_and_ended() {
    for notify_comes_first in [false, true] {
        let (mut script, mut alice) = with_mailbox();
        script.request(&mut alice, "SUBSCRIBE", &format!("{LAMP}Expires: 600\n"), "");
        let subscribe = script.expect(CALLEE, "SUBSCRIBE sip:alice@example.org");
        let mut mailbox = Party::answering(&subscribe, "box");
        if notify_comes_first {
            notify(&mut script, &mut mailbox, &alice, ACTIVE);
        }
        script.respond(&mailbox, &subscribe, "200 OK", "Expires: 600\n", "");
        alice.enter(script.expect(CALLER, "200").has(&[&format!("Contact: <sip:trim@{AS}>")]));
        assert_eq!(
            (script.server.b2bua().call_count(), script.server.b2bua().calls().count()),
            (0, 0)
        );
        for _ in 0..3 {
            script.wait(500_000);
            script.request(&mut alice, "SUBSCRIBE", &format!("{LAMP}Expires: 600\n"), "");
            let refresh = script.expect(CALLEE, &format!("SUBSCRIBE sip:{CALLEE}"));
            script.respond(&mailbox, refresh.has(&["tag=box"]), "200 OK", "Expires: 600\n", "");
            script.expect(CALLER, "200");
            notify(&mut script, &mut mailbox, &alice, ACTIVE);
        }
        register(&mut script, MOVED, 1);
        alice.address = MOVED;
        notify(
            &mut script,
            &mut mailbox,
            &alice,
            &format!("{LAMP}Subscription-State: terminated\n"),
        );
        script.request(&mut mailbox, "NOTIFY", ACTIVE, "");
        script.expect(CALLEE, "481");
        assert_eq!(script.server.b2bua().keys().count(), 0);
    }
}

#[test]
fn a_subscription_that_is_refused_or_left_to_expire_is_forgotten() {
    for (status, lasts_ms) in [("489 Bad Event", 0), ("200 OK", 92_000)] {
        let (mut script, mut alice) = with_mailbox();
        script.request(&mut alice, "SUBSCRIBE", LAMP, "");
        let subscribe = script.expect(CALLEE, "SUBSCRIBE");
        script.respond(
            &Party::answering(&subscribe, "box"),
            &subscribe,
            status,
            "Expires: 60\n",
            "",
        );
        script.expect(CALLER, status);
        script.wait(lasts_ms);
        assert_eq!(script.server.b2bua().keys().count(), 0);
    }
}

#[test]
fn what_a_phone_publishes_goes_to_the_next_hop_and_never_back_to_the_phone() {
    let (mut script, mut alice) = with_mailbox();
    script.request(&mut alice, "PUBLISH", "Event: presence\n", "<presence/>");
    let publish = script.expect(CALLEE, "PUBLISH sip:alice@example.org");
    script.respond(&Party::answering(&publish, "pa"), &publish, "200 OK", "SIP-ETag: 1\n", "");
    script.expect(CALLER, "200").has(&["SIP-ETag: 1"]);

    let mut script = Script::new();
    register(&mut script, CALLER, 0);
    for method in ["PUBLISH", "SUBSCRIBE"] {
        script.request(&mut alice, method, LAMP, "");
        script.expect(CALLER, "489");
    }
    script.request(
        &mut Party::new(CALLEE, "bob", "sip:alice@example.org"),
        "SUBSCRIBE",
        "Event: presence\n",
        "",
    );
    script.expect(CALLER, "SUBSCRIBE");
}

#[test]
fn the_notifys_of_a_transfer_bear_the_refers_own_number_even_after_the_bye() {
    let mut script = Script::new();
    let (mut caller, mut callee) = script.establish(false);
    let mut ids = Vec::new();
    for cseq in [700, 800] {
        caller.cseq = cseq;
        script.request(&mut caller, "REFER", "Refer-To: <sip:carol@example.org>\n", "");
        let refer = script.expect(CALLEE, "REFER");
        script.respond(&callee, &refer, "202 Accepted", "", "");
        script.expect(CALLER, "202");
        ids.push((cseq + 1, refer.header(HeaderName::CSeq).replace(" REFER", "")));
    }
    script.request(&mut caller, "SUBSCRIBE", "Event: refer;id=701\nExpires: 60\n", "");
    script.expect(CALLEE, "SUBSCRIBE").has(&[&format!("Event: refer;id={}\r", ids[0].1)]);
    script.request(&mut callee, "BYE", "", "");
    script.take_all();
    for (own, far) in ids {
        let state = format!(
            "o: refer;id={far}\nSubscription-State: terminated\nContent-Type: message/sipfrag\n"
        );
        script.request(&mut callee, "NOTIFY", &state, "SIP/2.0 200 OK\r\n");
        let notify = script.expect(CALLER, "NOTIFY");
        assert_eq!(notify.header(HeaderName::Event), format!("refer;id={own}"));
        script.respond(&caller, &notify, "200 OK", "", "");
        script.expect(CALLEE, "200");
    }
    script.expect_nothing_left();
    assert_eq!(script.server.b2bua().keys().count(), 0);
}

#[test]
fn a_prack_that_comes_after_the_200_still_names_the_far_legs_invite() {
    let mut script = Script::new();
    let mut caller = Party { cseq: 40, ..Party::caller() };
    script.request(
        &mut caller,
        "INVITE",
        "Supported: 100rel\n",
        &sdp(CALLER, "m=audio 4000 RTP/AVP 0"),
    );
    let invite = script.expect(CALLEE, "INVITE");
    let callee = Party::answering(&invite, "bob");
    script.respond(&callee, &invite, "180 Ringing", "Require: 100rel\nRSeq: 5\n", "");
    script.respond(&callee, &invite, "200 OK", "", &sdp(CALLEE, "m=audio 5000 RTP/AVP 0"));
    caller.enter(&script.expect(CALLER, "180"));
    script.request(&mut caller, "PRACK", "RAck: 5 41 INVITE\n", "");
    script.expect(CALLEE, "PRACK").has(&["RAck: 5 1 INVITE"]);
}

#[test]
fn a_subscription_outlives_a_restart() {
    let (mut script, mut alice) = with_mailbox();
    script.keep_store();
    script.request(&mut alice, "SUBSCRIBE", LAMP, "");
    let subscribe = script.expect(CALLEE, "SUBSCRIBE");
    let mut mailbox = Party::answering(&subscribe, "box");
    script.respond(&mailbox, &subscribe, "200 OK", "Expires: 600\n", "");
    script.expect(CALLER, "200");
    script.restart();
    notify(&mut script, &mut mailbox, &alice, ACTIVE);
    assert_eq!(script.server.b2bua().call_count(), 0);
}
