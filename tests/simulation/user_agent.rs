//! The user agent that stands in for programs without SIP, against RFC 3261.

use sip_control::{
    flow::{Flow, Packet},
    message::{HeaderName, Message},
    sdp::Sdp,
    time::Time,
    user_agent::{Event, SessionId, UserAgent},
};

use crate::script::{CALLEE, CALLER, MOVED, Party, Sent, sdp};

const AUDIO: &str = "m=audio 4000 RTP/AVP 0";

fn sent_by(agent: &mut UserAgent) -> Option<Sent> {
    let Packet { flow, bytes } = agent.poll_transmit()?;
    let to = flow.peer.address().unwrap();
    let text = String::from_utf8_lossy(&bytes).into_owned();
    Some(Sent { to, text, headers: Message::parse(bytes).unwrap().headers().clone() })
}

fn ask(
    agent: &mut UserAgent,
    party: &mut Party,
    method: &str,
    extra: &str,
    body: &str,
) -> Option<Sent> {
    let text =
        party.request(method, &format!("{method}{}{}", party.cseq, extra.len()), extra, body);
    let flow = Flow::udp(CALLEE.parse().unwrap(), CALLER.parse().unwrap());
    agent.handle_packet(Time::ZERO, Packet { flow, bytes: text.into() });
    sent_by(agent)
}

/// A call whose 200 has had no ACK yet.
fn answered() -> (UserAgent, Party, SessionId) {
    let mut agent = UserAgent::new("sip:bob@example.org".parse().unwrap(), [0; 32]);
    let mut caller = Party::caller();
    ask(&mut agent, &mut caller, "INVITE", "", &sdp(CALLER, AUDIO));
    let Some(Event::Offered { session, .. }) = agent.poll_event() else { panic!("no call came") };
    agent.answer(Time::ZERO, session, Sdp::parse(sdp(CALLEE, AUDIO)).unwrap());
    caller.to = sent_by(&mut agent).unwrap().header(HeaderName::To).to_owned();
    agent.poll_event();
    (agent, caller, session)
}

#[test]
fn what_it_cannot_do_gets_the_response_that_says_so() {
    let (mut agent, caller, _) = answered();
    let gone = Party { to: "<sip:bob@example.org>;tag=9-gone".into(), ..caller.clone() };
    let later = Party { cseq: 5, ..caller.clone() };
    let offer = sdp(CALLER, AUDIO);
    for (mut party, method, extra, body, expected) in [
        (Party::caller(), "PUBLISH", "", "", ["405", "Allow: INVITE"]),
        (Party::caller(), "DANCE", "", "", ["501", "Allow: INVITE"]),
        (Party::caller(), "OPTIONS", "", "", ["200", "Accept: application/sdp"]),
        (Party::caller(), "INVITE", "Require: 100rel\n", &offer, ["420", "Unsupported: 100rel"]),
        (Party::caller(), "INVITE", "Subject: by another way\n", &offer, ["482", ""]),
        (gone, "OPTIONS", "", "", ["481", ""]),
        (
            later,
            "INVITE",
            "Content-Type: text/plain\n",
            "hello",
            ["415", "Accept: application/sdp"],
        ),
        (caller, "BYE", "", "", ["500", ""]),
    ] {
        ask(&mut agent, &mut party, method, extra, body)
            .unwrap()
            .has(&[&format!("SIP/2.0 {}", expected[0]), expected[1]]);
    }
    assert!(agent.poll_event().is_none());
}

#[test]
fn a_re_invite_without_an_offer_is_answered_in_its_own_ack() {
    let (mut agent, mut caller, _) = answered();
    let mut first = caller.clone();
    ask(&mut agent, &mut caller, "INVITE", "", "").unwrap().has(&["SIP/2.0 200", AUDIO]);
    ask(&mut agent, &mut first, "ACK", "", "");
    assert!(agent.poll_event().is_none());
    ask(&mut agent, &mut caller, "ACK", "", &sdp(MOVED, AUDIO));
    let Some(Event::Agreed { remote, .. }) = agent.poll_event() else {
        panic!("the answer was not taken")
    };
    assert_eq!(remote.media()[0].address.unwrap().address.to_string(), "10.1.9.1");
}

#[test]
fn a_callees_bye_waits_for_the_ack() {
    let (mut agent, mut caller, session) = answered();
    agent.hang_up(Time::ZERO, session);
    assert!(sent_by(&mut agent).is_none());
    ask(&mut agent, &mut caller, "ACK", "", "").unwrap().has(&["BYE sip:"]);
    assert_eq!(std::iter::from_fn(|| agent.poll_event()).count(), 1);
}
