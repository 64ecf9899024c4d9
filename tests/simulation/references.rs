//! Attended transfers, and whatever else names a dialog.

use sip_control::message::HeaderName;

use crate::{
    identity::answer_call,
    script::{AS, CALLEE, CALLER, Party, Script, Sent, sdp},
};

const AUDIO: &str = "m=audio 4000 RTP/AVP 0";
const CAROL: &str = "10.4.0.1:5060";

fn tag(party: &str) -> &str {
    party.split("tag=").nth(1).unwrap()
}

/// The dialog as its other end must be told of it, with these names for that end's tag and for the
/// party's own.
pub fn named(party: &Party, [theirs, own]: [&str; 2]) -> String {
    format!("{};{theirs}={};{own}={}", party.call_id, tag(&party.to), tag(&party.from))
}

/// The dialog as `party` itself must be told of it.
pub fn named_to(party: &Party, names: [&str; 2]) -> String {
    named(&Party { from: party.to.clone(), to: party.from.clone(), ..party.clone() }, names)
}

pub const TO_FROM: [&str; 2] = ["to-tag", "from-tag"];

pub fn escaped(value: &str) -> String {
    value.replace(';', "%3B").replace('=', "%3D").replace('@', "%40").replace(':', "%3A")
}

fn register(script: &mut Script, address: &'static str, user: &str) {
    let mut phone = Party {
        to: format!("<sip:{user}@example.org>"),
        ..Party::new(address, user, "sip:example.org")
    };
    script.request(&mut phone, "REGISTER", "", "");
    script.expect(address, "200");
}

/// Alice has Bob on one call and Carol on another. Returns her two dialogs, and Carol's.
fn consultation(script: &mut Script, carol: &str) -> [Party; 3] {
    let (with_bob, _) = script.establish(false);
    let mut with_carol = Party::new(CALLER, "alice", carol);
    script.request(&mut with_carol, "INVITE", "", &sdp(CALLER, AUDIO));
    let (_, carols) = answer_call(script, &mut with_carol, CAROL, "");
    [with_bob, with_carol, carols]
}

fn refer(script: &mut Script, dialog: &mut Party, target: &str, replaced: &Party) -> Sent {
    let refer_to = format!(
        "Refer-To: <{target}?Require=replaces&replaces={}>\n",
        escaped(&named(replaced, TO_FROM))
    );
    script.request(dialog, "REFER", &refer_to, "");
    script.expect(CALLEE, "REFER")
}

#[test]
fn an_attended_transfer_names_the_targets_own_dialog_and_reaches_the_device_that_has_it() {
    let contact = format!("sip:trim@{AS}");
    let direct = format!("sip:carol@{CAROL}");
    for (carol, by_contact) in
        [("sip:carol@example.org", true), ("sip:carol@example.org", false), (&direct, true)]
    {
        let mut script = Script::new();
        register(&mut script, CAROL, "carol");
        let [mut with_bob, with_carol, carols] = consultation(&mut script, carol);
        register(&mut script, "10.4.0.2:5060", "carol");
        let replaces = named_to(&carols, TO_FROM);
        let refer = refer(
            &mut script,
            &mut with_bob,
            if by_contact { &contact } else { carol },
            &with_carol,
        );
        let expected = format!("<{carol}?Require=replaces&replaces={}>", escaped(&replaces));
        assert_eq!(refer.header(HeaderName::ReferTo), expected);

        let mut bob = Party::new(CALLEE, "bob", carol);
        script.request(&mut bob, "INVITE", &format!("Replaces: {replaces}\n"), &sdp(CALLEE, AUDIO));
        let (invite, _) = answer_call(&mut script, &mut bob, CAROL, "");
        assert_eq!(invite.header(HeaderName::Replaces), replaces);
        script.expect_silence();
        assert_eq!(script.bindings()[2], "10.2.0.1:4000 <-> 10.4.0.1:5000");
    }
}

#[test]
fn a_pbx_that_names_its_own_leg_replaces_the_call_at_the_subscriber() {
    let mut script = Script::new();
    let (alice, pbx) = script.establish(false);
    let extra = format!("Replaces: {}\nReferred-By: <sip:bob@pbx.example>\n", named(&pbx, TO_FROM));
    script.request(
        &mut Party::new(CALLEE, "dave", &format!("sip:trim@{AS}")),
        "INVITE",
        &extra,
        &sdp(CALLEE, AUDIO),
    );
    let invite = script.expect(CALLER, &format!("INVITE sip:{CALLER}"));
    assert_eq!(invite.header(HeaderName::Replaces), named_to(&alice, TO_FROM));
}

#[test]
fn only_a_party_of_a_dialog_learns_its_name_on_the_other_leg() {
    let mut script = Script::new();
    let [_, with_carol, carols] = consultation(&mut script, &format!("sip:carol@{CAROL}"));
    let mut mallory = Party::new("10.6.0.1:5060", "mallory", &format!("sip:bob@{CALLEE}"));
    script.request(&mut mallory, "INVITE", "", &sdp("10.6.0.1", AUDIO));
    answer_call(&mut script, &mut mallory, CALLEE, "");
    refer(&mut script, &mut mallory, "sip:carol@example.org", &with_carol).lacks(&carols.call_id);
}

#[test]
fn join_target_dialog_and_the_dialog_package_are_mapped_too() {
    let mut script = Script::new();
    let (alice, pbx) = script.establish(false);
    let as_event = |dialog: String| format!("dialog;call-id=\"{}", dialog.replacen(';', "\";", 1));
    let local_remote = ["local-tag", "remote-tag"];
    let remote_local = ["remote-tag", "local-tag"];
    let as_xml = |dialog: String| {
        let (call_id, tags) = dialog.split_once(';').unwrap();
        let tags = tags.replace('=', "=\"").replace(';', "\" ");
        format!(
            "<?xml version='1.0'?>\n<dialog-info><!-- a -->\n<dialog id=\"a&amp;b\" \
             call-id=\"{call_id}\" {tags}\"> <x  y='1'/></dialog></dialog-info>"
        )
    };
    let send = |script: &mut Script, method, extra: &str, body: &str| {
        script.request(
            &mut Party { call_id: format!("{method}{}", extra.len()), ..Party::caller() },
            method,
            extra,
            body,
        );
        script.expect(CALLEE, method)
    };
    for (name, tags) in
        [("Join", TO_FROM), ("Target-Dialog", local_remote), ("Target-Dialog", remote_local)]
    {
        let invite = send(&mut script, "INVITE", &format!("{name}: {}\n", named(&alice, tags)), "");
        invite.has(&[&format!("{name}: {}\r", named_to(&pbx, tags))]);
    }
    let subscribe = send(
        &mut script,
        "SUBSCRIBE",
        &format!("Event: {}\n", as_event(named(&alice, TO_FROM))),
        "",
    );
    subscribe.has(&named_to(&pbx, TO_FROM).split(';').collect::<Vec<_>>()).lacks(&alice.call_id);
    let kind = "Event: dialog\nContent-Type: application/dialog-info+xml\n";
    let publish = send(&mut script, "PUBLISH", kind, &as_xml(named(&alice, remote_local)));
    publish.has(&[&as_xml(named_to(&pbx, remote_local))]);
}

#[test]
fn a_conference_list_beside_an_offer_and_a_quoted_response_are_mapped_too() {
    let mut script = Script::new();
    let [mut with_bob, with_carol, carols] =
        consultation(&mut script, &format!("sip:carol@{CAROL}"));
    let part = |dialog: String| {
        let list = format!(
            "<list><entry uri=\"sip:carol@x?a=b&amp;Replaces={}\"/></list>",
            escaped(&dialog)
        );
        format!(
            "--p\r\nContent-Type: application/resource-lists+xml\r\nContent-Length: \
             {}\r\n\r\n{list}\r\n",
            list.len()
        )
    };
    let offer =
        format!("--p\r\nContent-Type: application/sdp\r\n\r\n{}\r\n--p--\r\n", sdp(CALLER, AUDIO));
    let mut creator = Party::new(CALLER, "alice", &format!("sip:conference@{CALLEE}"));
    let body = part(named(&with_carol, TO_FROM)) + &offer;
    script.request(&mut creator, "INVITE", "Content-Type: multipart/mixed;boundary=p\n", &body);
    script.expect(CALLEE, "INVITE").has(&[&part(named_to(&carols, TO_FROM)), "c=IN IP4 10.0.0.2"]);

    let Party { from, to, call_id, .. } = &with_carol;
    let quoted = format!(
        "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP {CALLER}\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: \
         {call_id}\r\n"
    );
    script.request(
        &mut with_bob,
        "NOTIFY",
        "Event: refer\nContent-Type: message/sipfrag\n",
        &quoted,
    );
    script.expect(CALLEE, "NOTIFY").has(&[&carols.call_id, &carols.from, &carols.to]).lacks(CALLER);
}
