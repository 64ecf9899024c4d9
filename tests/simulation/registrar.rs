//! The registrar against RFC 3261 section 10.3, and what a restart keeps of its registrations.

use sip_control::message::HeaderName;
use state_store::{Kind, Record};

use crate::{
    authentication::challenged,
    script::{CALLEE, CALLER, Party, STRANGER, Script, Sent},
};

fn phone(address: &'static str, user: &str) -> Party {
    Party {
        to: format!("<sip:{user}@example.org>"),
        ..Party::new(address, user, "sip:example.org")
    }
}

/// Sends a REGISTER of bob's with these header lines in place of a Contact, and returns its
/// response.
#[track_caller]
fn register(script: &mut Script, cseq: u32, lines: &str, status: &str) -> Sent {
    let mut bob = Party { cseq: cseq - 1, ..phone(CALLEE, "bob") };
    let text = bob.request("REGISTER", &rand::random::<u64>().to_string(), lines, "");
    script.send(CALLEE, text.replacen(&format!("Contact: <sip:{CALLEE}>\r\n"), "", 1));
    script.expect(CALLEE, status)
}

fn contacts(response: &Sent) -> Vec<String> {
    response
        .headers
        .addresses(HeaderName::Contact)
        .unwrap()
        .iter()
        .map(|contact| contact.uri.to_string())
        .collect()
}

#[test]
fn contacts_are_compared_as_uris_and_not_as_text() {
    let mut script = Script::new();
    register(&mut script, 1, "Contact: <sip:bob@Phone.example.org;transport=TCP;line=1>\n", "200");
    let renewed = register(
        &mut script,
        2,
        "Contact: <sip:%62ob@phone.example.org;line=1;transport=tcp>\n",
        "200",
    );
    assert_eq!(contacts(&renewed).len(), 1);
    let others = "Contact: <sip:bob@phone.example.org;line=1>, \
                  <sip:bob@phone.example.org;transport=tcp;line=2>\n";
    assert_eq!(contacts(&register(&mut script, 3, others, "200")).len(), 3);
}

#[test]
fn a_phone_that_removes_its_old_contact_keeps_the_new_one_of_the_same_instance() {
    let instance = ";+sip.instance=\"<urn:uuid:1>\"";
    let mut script = Script::new();
    register(&mut script, 1, &format!("Contact: <sip:bob@10.2.0.1:1>{instance}\n"), "200");
    let both = format!(
        "Contact: <sip:bob@10.2.0.1:2>{instance}, <sip:bob@10.2.0.1:1>{instance};expires=0\n"
    );
    assert_eq!(contacts(&register(&mut script, 2, &both, "200")), ["sip:bob@10.2.0.1:2"]);
}

#[test]
fn a_request_that_is_out_of_order_or_malformed_changes_nothing() {
    let mut script = Script::new();
    register(&mut script, 5, "Contact: <sip:bob@10.2.0.1>\n", "200");
    for (cseq, lines, status) in [
        (4, "Contact: <sip:new@10.2.0.1>, <sip:bob@10.2.0.1>\n", "500"),
        (5, "Contact: <sip:bob@10.2.0.1>;expires=0\n", "500"),
        (4, "Contact: *\nExpires: 0\n", "500"),
        (6, "Contact: *\n", "400"),
        (6, "Contact: *\nContact: <sip:new@10.2.0.1>\nExpires: 0\n", "400"),
        (6, "Contact: <sip:new@10.2.0.1>;q=1.5\n", "400"),
        (6, "Contact: <sip:new@10.2.0.1>;q=high\n", "400"),
        // As after a restart, when the first copy's transaction is forgotten.
        (5, "Contact: <sip:bob@10.2.0.1>\n", "200"),
    ] {
        register(&mut script, cseq, lines, status);
        assert_eq!(
            contacts(&register(&mut script, 9, "", "200")),
            ["sip:bob@10.2.0.1"],
            "after {lines}"
        );
    }
    assert!(contacts(&register(&mut script, 6, "Contact: *\nExpires: 0\n", "200")).is_empty());
}

#[test]
fn the_response_has_each_q_and_the_time_left_and_no_record_route() {
    let mut script = Script::new();
    let lines = "Contact: <sip:a@10.2.0.1>;q=0.5;expires=60, <sip:b@10.2.0.1>\nExpires: \
                 120\nRecord-Route: <sip:p;lr>\n";
    let response = register(&mut script, 1, lines, "200");
    response
        .has(&["<sip:a@10.2.0.1>;q=0.5;expires=60", "<sip:b@10.2.0.1>;expires=120"])
        .lacks("Record-Route");
    script.wait(59_500);
    register(&mut script, 2, "", "200").has(&["q=0.5;expires=1\r"]);
}

#[test]
fn a_restart_drops_the_registrations_that_would_now_be_refused() {
    let mut before = Script::new();
    before.server.keep_journal();
    for who in [["alice", "secret"], ["mallory", "other"]] {
        challenged(&mut before, &mut phone(STRANGER, who[0]), "REGISTER", who, "", "");
        before.expect(STRANGER, "200");
    }
    register(&mut before, 1, "Contact: <sip:bob@10.2.0.1>\n", "200");
    let mut stored: Vec<(String, Record)> = Vec::new();
    before.server.take_changes(before.now, |_, user, record| stored.push((user, record.unwrap())));

    for (trusted, gone) in [("10.0.0.0/8", &["mallory"][..]), ("10.1.0.0/16", &["mallory", "bob"])]
    {
        let mut after = Script::with(|config| {
            config.users = "alice:secret".parse().unwrap();
            config.trust = vec![trusted.parse().unwrap()];
        });
        after.server.keep_journal();
        for (user, record) in &stored {
            after.server.restore_user(user, Some(record)).unwrap();
            after.request(
                &mut Party::new(CALLER, "carol", &format!("sip:{user}@example.org")),
                "MESSAGE",
                "",
                "",
            );
            let start = if gone.contains(&user.as_str()) { "SIP/2.0 404" } else { "MESSAGE" };
            assert!(after.take_all()[0].text.starts_with(start), "{user} with --trust {trusted}");
        }
        let mut deleted = Vec::new();
        after.server.take_changes(after.now, |kind, user, record| {
            deleted.extend((kind == Kind::User && record.is_none()).then_some(user));
        });
        assert_eq!(deleted, gone);
    }
}

#[test]
fn targets_come_by_falling_q_and_newest_first_within_one() {
    let mut script = Script::new();
    for (cseq, contact) in (1..).zip([
        "<sip:a@h>;q=0.1",
        "<sip:b@h>",
        "<sip:c@h>;q=0.100",
        "<sip:d@h>;q=1",
        "<sip:e@h>;q=0.5",
    ]) {
        register(&mut script, cseq, &format!("Contact: {contact}\n"), "200");
    }
    let targets = script.server.registrar().targets("bob");
    assert_eq!(
        targets.iter().filter_map(|target| target.contact.uri.user()).collect::<String>(),
        "dbeca"
    );
}
