//! What the agent lets cross between the device's applications and the network.

use sip_control::{
    flow::{Flow, Packet},
    message::HeaderName,
};

use crate::{
    agent::{CELLULAR, Device, INSIDE, PHONE, PROXIES, WLAN, at, link},
    references::{TO_FROM, escaped, named, named_to},
    script::{Party, STRANGER, Sent, sdp},
};

const PROXY: &str = PROXIES[0];
const AUDIO: &str = "m=audio 4000 RTP/AVP 0";

fn challenge(name: &str, realm: &str) -> String {
    format!("{name}-Authenticate: Digest realm=\"{realm}\", nonce=\"of-{realm}\", qop=\"auth\"\n")
}

fn send(device: &mut Device, party: &mut Party, method: &str, extra: &str, body: &str) {
    let text = party.request(
        method,
        &format!("{method}{}-{}", party.cseq, party.call_id.len()),
        extra,
        body,
    );
    let own = if party.address == PHONE { INSIDE } else { WLAN };
    device.agent.handle_packet(
        device.now,
        Packet { flow: Flow::udp(at(own), at(party.address)), bytes: text.into() },
    );
}

/// The registrar's realm is not the user's domain. The phone knows only the agent.
fn registered() -> Device {
    let mut device = Device::new(vec![link("wlan0", WLAN, PROXY), link("cell0", CELLULAR, PROXY)]);
    let register = device.next(PROXY, "REGISTER");
    device.respond(&register, "401 Who", "", &challenge("WWW", "home"), "");
    let register = device.next(PROXY, "REGISTER");
    device.respond(&register, "200 OK", "", "", "");
    send(&mut device, &mut dialling("sip:10.255.0.1"), "REGISTER", "", "");
    device.next(PHONE, "SIP/2.0 200");
    device
}

fn dialling(target: &str) -> Party {
    let call_id = target.replace(';', "-");
    Party {
        from: "<sip:phone@10.255.0.1>;tag=phone".into(),
        call_id,
        ..Party::new(PHONE, "phone", target)
    }
}

/// Returns the phone's dialog, the network's, and the INVITE.
fn call(device: &mut Device, mut phone: Party) -> (Party, Party, Sent) {
    send(device, &mut phone, "INVITE", "", &sdp(PHONE, AUDIO));
    let invite = device.next(PROXY, "INVITE");
    device.respond(
        &invite,
        "200 OK",
        "",
        &format!("Contact: <sip:trim@{PROXY}>\n"),
        &sdp(PROXY, AUDIO),
    );
    phone.enter(&device.next(PHONE, "SIP/2.0 200").1);
    send(device, &mut phone, "ACK", "", "");
    device.next(PROXY, "ACK");
    (phone, Party { address: PROXY, ..Party::answering(&invite.1, "far") }, invite.1)
}

#[test]
fn the_password_answers_only_the_home_realms_and_other_challenges_are_the_phones() {
    let mut device = registered();
    for (realm, is_home) in
        [("far.example", false), ("example.org", true), ("home", true), ("10.3.0.1", true)]
    {
        let mut phone = dialling(&format!("sip:{realm}@example.org"));
        send(&mut device, &mut phone, "MESSAGE", "", "");
        let first = device.next(PROXY, "MESSAGE");
        first.1.lacks("realm=\"far.example\"");
        device.respond(&first, "407 Who", "", &challenge("Proxy", realm), "");
        if !is_home {
            device.next(PHONE, "SIP/2.0 407");
            let own = "Proxy-Authorization: Digest realm=\"far.example\", nonce=\"n\", \
                       response=\"of-the-phone\"\n";
            send(&mut device, &mut phone, "MESSAGE", own, "");
        }
        let second = device.next(PROXY, "MESSAGE");
        second.1.has(&[
            if is_home { realm } else { "of-the-phone" },
            first.1.header(HeaderName::CallId),
        ]);
        assert_eq!(second.1.text.contains(&format!("nonce=\"of-{realm}\"")), is_home);
        device.respond(&second, "200 OK", "", "", "");
    }
}

#[test]
fn no_home_credentials_are_volunteered_in_a_dialog_and_no_identity_of_the_phones_own() {
    let mut device = registered();
    let (mut phone, ..) = call(&mut device, dialling("sip:bob@example.org"));
    let extra = "Authorization: Digest realm=\"example.org\", \
                 response=\"x\"\nP-Asserted-Identity: <sip:boss@example.org>\n";
    for method in ["INFO", "BYE"] {
        send(&mut device, &mut phone, method, extra, "");
        device.next(PROXY, method).1.lacks("Authorization").lacks("boss");
    }
}

#[test]
fn an_anonymous_call_stays_anonymous_but_to_the_home_network() {
    let mut device = registered();
    let phone = Party {
        from: "<sip:anonymous@anonymous.invalid>;tag=phone".into(),
        ..dialling("sip:bob@example.org")
    };
    let (.., invite) = call(&mut device, phone);
    invite.has(&[
        "From: <sip:anonymous@anonymous.invalid>",
        "Privacy: id",
        "P-Preferred-Identity: <sip:alice@example.org>",
    ]);
}

#[test]
fn a_stranger_who_knows_the_tags_cannot_end_the_devices_call() {
    let mut device = registered();
    let (_, mut network, _) = call(&mut device, dialling("sip:bob@example.org"));
    send(&mut device, &mut Party { address: STRANGER, ..network.clone() }, "BYE", "", "");
    device.next(STRANGER, "SIP/2.0 403");
    assert_eq!(device.agent.status().calls, 1);
    send(&mut device, &mut network, "BYE", "", "");
    device.next(PHONE, "BYE");
}

#[test]
fn a_transfer_names_neither_the_internal_address_nor_a_dialog_inside_the_device() {
    let mut device = registered();
    let (mut with_bob, ..) = call(&mut device, dialling("sip:bob@10.255.0.1"));
    let (with_carol, carols, _) = call(&mut device, dialling("sip:carol@10.255.0.1;user=phone"));
    let [inner, outer] =
        [named(&with_carol, TO_FROM), named_to(&carols, TO_FROM)].map(|dialog| escaped(&dialog));
    for (written, expected) in [
        ("sip:dave@10.255.0.1:5060".to_owned(), "sip:dave@example.org".to_owned()),
        (
            format!("sip:alice@{INSIDE}?Replaces={inner}"),
            format!("sip:carol@example.org;user=phone?Replaces={outer}"),
        ),
    ] {
        send(
            &mut device,
            &mut with_bob,
            "REFER",
            &format!("Refer-To: <{written}>\nb: <sip:x@{PHONE}>\n"),
            "",
        );
        let refer = device.next(PROXY, "REFER");
        refer
            .1
            .has(&[&format!("Refer-To: <{expected}>"), "b: <sip:alice@example.org>"])
            .lacks("10.255.0.1");
        device.respond(&refer, "202 Accepted", "", "", "");
    }

    let replaces = format!("Replaces: {}\n", named(&carols, TO_FROM));
    send(
        &mut device,
        &mut Party::new(PROXY, "dave", "sip:alice@example.org"),
        "INVITE",
        &replaces,
        &sdp(PROXY, AUDIO),
    );
    assert_eq!(
        device.next(PHONE, "INVITE").1.header(HeaderName::Replaces),
        named_to(&with_carol, TO_FROM)
    );
}

#[test]
fn what_a_phone_publishes_is_in_the_users_name_and_what_people_write_is_left_alone() {
    let mut device = registered();
    let document = "<presence entity=\"sip:phone@10.255.0.1\"><contact>sip:1@10.255.0.1:5062</\
                    contact></presence>";
    send(
        &mut device,
        &mut dialling("sip:phone@10.255.0.1"),
        "PUBLISH",
        "c: application/pidf+xml\n",
        document,
    );
    device
        .next(PROXY, "PUBLISH sip:alice@example.org")
        .1
        .has(&["entity=\"sip:alice@example.org\""])
        .lacks("10.255");
    send(&mut device, &mut dialling("sip:bob@example.org"), "MESSAGE", "c: text/plain\n", document);
    device.next(PROXY, "MESSAGE").1.has(&[document]);
}

#[test]
fn a_subscription_through_proxies_is_made_anew_after_a_handover() {
    let mut device = registered();
    let mut phone = dialling("sip:phone@10.255.0.1");
    send(&mut device, &mut phone, "SUBSCRIBE", "Event: message-summary\n", "");
    let subscribe = device.next(PROXY, "SUBSCRIBE sip:alice@example.org");
    device.respond(&subscribe, "200 OK", "", "Expires: 3600\nRecord-Route: <sip:core;lr>\n", "");
    device.next(PHONE, "SIP/2.0 200");
    device.agent.command(device.now, ue_agent::Command::Handover("cell0".into()));
    let register = device.next(PROXY, "REGISTER");
    device.respond(&register, "200 OK", "", "", "");
    device
        .next(PHONE, "NOTIFY")
        .1
        .has(&["Event: message-summary", "terminated;reason=deactivated"]);
}

#[test]
fn a_sips_call_does_not_leave_the_device_in_the_clear() {
    let mut device = registered();
    send(&mut device, &mut dialling("sips:bob@10.255.0.1"), "INVITE", "", &sdp(PHONE, AUDIO));
    device.next(PHONE, "SIP/2.0 480").1.has(&["--transport tls"]);
}

#[test]
fn listed_realms_are_the_only_ones_that_are_answered() {
    for (realm, is_answered) in [("listed", true), ("example.org", false)] {
        let mut options = ue_agent::Options::default();
        options.realms = vec!["listed".to_owned()];
        let mut device = Device::with(vec![link("wlan0", WLAN, PROXY)], options);
        let register = device.next(PROXY, "REGISTER");
        device.respond(&register, "401 Who", "", &challenge("WWW", realm), "");
        assert_eq!(device.next(PROXY, "REGISTER").1.text.contains("Authorization"), is_answered);
    }
}
