//! A next hop with several servers in DNS (RFC 3263). The test plays the name server too.

use std::time::Duration;

use sip_control::{
    flow::{Flow, Transport},
    locate::{Answer, Query, Target},
    message::HeaderName,
};

use crate::script::{AS, CALLER, Party, Script, Sent, sdp};

const SERVERS: [&str; 3] = ["10.3.0.1:5071", "10.3.0.2:5072", "10.3.0.3:5073"];
const TTL: Duration = Duration::from_secs(60);

fn target(priority: u32, weight: u16, server: &str) -> Target {
    Target::new(priority, weight, Transport::Udp, vec![server.parse().unwrap()])
}

fn by_priority() -> Answer {
    Answer::new([2, 0, 1].map(|at| target(at as u32, 0, SERVERS[at])).into(), TTL)
}

fn with_next_hop(change: impl FnOnce(&mut Script)) -> Script {
    let next_hop: sip_control::syntax::Uri = "sip:example.net".parse().unwrap();
    let mut script = Script::with(|config| config.next_hop = Some(next_hop.clone()));
    script.server.b2bua_mut().locate_servers(Some(next_hop));
    change(&mut script);
    script
}

/// Answers the one query that is open.
#[track_caller]
fn resolve(script: &mut Script, answer: Answer) -> Query {
    let b2bua = script.server.b2bua_mut();
    let query = b2bua.poll_query().expect("a query");
    assert_eq!(b2bua.poll_query(), None);
    b2bua.handle_answer(script.now, query.clone(), answer);
    script.collect();
    query
}

fn resolved() -> Script {
    with_next_hop(|script| {
        assert_eq!(resolve(script, by_priority()), Query::new("example.net".into(), None, None))
    })
}

fn call(script: &mut Script, callee: &str) -> (Party, String) {
    let mut caller = Party::new(CALLER, "alice", &format!("sip:{callee}@example.org"));
    let invite = script.request(&mut caller, "INVITE", "", &sdp(CALLER, "m=audio 4000 RTP/AVP 0"));
    (caller, invite)
}

fn server(at: usize, invite: &Sent) -> Party {
    Party { address: SERVERS[at], ..Party::answering(invite, &format!("server{at}")) }
}

fn accept(script: &mut Script, at: usize, invite: &Sent, extra: &str) {
    script.respond(
        &server(at, invite),
        invite,
        "200 OK",
        extra,
        &sdp(SERVERS[at], "m=audio 5000 RTP/AVP 0"),
    );
}

fn take_last(script: &mut Script, to: &str) -> Sent {
    script.take_all().into_iter().rfind(|sent| sent.to == to.parse().unwrap()).expect("a message")
}

#[test]
fn after_a_503_and_after_silence_the_next_server_gets_the_request_and_then_its_cancel() {
    let mut script = resolved();
    let (_, sent) = call(&mut script, "bob");
    let first = script.expect(SERVERS[0], "INVITE");
    for _ in 0..2 {
        script.respond(&server(0, &first), &first, "503 Full", "", "");
        assert_eq!(
            script.expect(SERVERS[0], "ACK").header(HeaderName::Via),
            first.header(HeaderName::Via)
        );
    }
    let second = script.expect(SERVERS[1], "INVITE");
    script.wait(3900);
    script.expect(CALLER, "100");
    assert!(
        script
            .take_all()
            .iter()
            .all(|repeated| repeated.to == second.to && repeated.text == second.text)
    );
    script.wait(100);
    let third = script.expect(SERVERS[2], "INVITE");
    let branches = [&first, &second, &third].map(|invite| invite.header(HeaderName::Via));
    assert!(branches[0] != branches[1] && branches[1] != branches[2] && branches[0] != branches[2]);

    script.respond(&server(2, &third), &third, "180 Ringing", "", "");
    script.expect(CALLER, "180");
    script.follow_up(CALLER, &sent, "CANCEL");
    let cancel = script.expect(SERVERS[2], "CANCEL");
    assert_eq!(cancel.header(HeaderName::Via), branches[2]);
    script.respond(&server(2, &third), &cancel, "200 OK", "", "");
    script.respond(&server(2, &third), &third, "487 Terminated", "", "");
    script.expect(SERVERS[2], "ACK");
    script.wait(2000);
    assert!(script.take_all().iter().all(|sent| sent.to == CALLER.parse().unwrap()));
    script.expect_nothing_left();
}

#[test]
fn a_server_that_answers_after_it_was_left_has_its_call_ended() {
    let mut script = resolved();
    call(&mut script, "bob");
    let first = script.expect(SERVERS[0], "INVITE");
    script.wait(4000);
    let second = take_last(&mut script, SERVERS[1]);
    script.respond(&server(0, &first), &first, "180 Ringing", "", "");
    script.expect(SERVERS[0], "CANCEL");
    accept(&mut script, 0, &first, "");
    script.expect(SERVERS[0], "ACK");
    script.expect(SERVERS[0], "BYE").has(&["tag=server0"]);
    script.expect_silence();
    accept(&mut script, 1, &second, "");
    script.expect(CALLER, "200");
}

#[test]
fn a_dead_server_is_tried_last_for_a_while_and_a_dialog_keeps_to_the_server_that_has_it() {
    let mut script = resolved();
    let (mut caller, _) = call(&mut script, "bob");
    script.expect(SERVERS[0], "INVITE");
    script.server.handle_unreachable(
        script.now,
        &Flow::udp(AS.parse().unwrap(), SERVERS[0].parse().unwrap()),
    );
    script.collect();
    let invite = script.expect(SERVERS[1], "INVITE");
    accept(&mut script, 1, &invite, "Record-Route: <sip:example.net;lr>\n");
    caller.enter(&script.expect(CALLER, "200"));
    script.request(&mut caller, "ACK", "", "");
    script.expect(SERVERS[1], "ACK");
    call(&mut script, "carol");
    script.expect(SERVERS[1], "INVITE");

    script.wait(100_000);
    script.take_all();
    script.request(&mut caller, "BYE", "", "");
    call(&mut script, "dave");
    resolve(&mut script, by_priority());
    script.expect(SERVERS[1], "BYE");
    script.expect(SERVERS[0], "INVITE");
}

#[test]
fn the_ack_for_a_contact_with_a_name_of_its_own_waits_for_dns() {
    let mut script = resolved();
    let (mut caller, _) = call(&mut script, "bob");
    let invite = script.expect(SERVERS[0], "INVITE");
    accept(&mut script, 0, &invite, "Record-Route: <sip:edge.example.net:5073;lr>\n");
    caller.enter(&script.expect(CALLER, "200"));
    script.request(&mut caller, "ACK", "", "");
    script.expect_silence();
    let query = resolve(&mut script, Answer::new(vec![target(0, 0, SERVERS[2])], TTL));
    assert_eq!(query, Query::new("edge.example.net".into(), Some(5073), None));
    script.expect(SERVERS[2], "ACK");
}

#[test]
fn the_caller_hears_of_the_last_failure_only_and_other_refusals_are_final() {
    let mut script = resolved();
    call(&mut script, "bob");
    for (at, address) in SERVERS.iter().enumerate() {
        let invite = script.expect(address, "INVITE");
        script.expect_silence();
        script.respond(&server(at, &invite), &invite, "503 Full", "", "");
        script.expect(address, "ACK");
    }
    script.expect(CALLER, "50");
    call(&mut script, "carol");
    let invite = script.expect(SERVERS[0], "INVITE");
    script.respond(&server(0, &invite), &invite, "500 Broken", "", "");
    script.expect(SERVERS[0], "ACK");
    script.expect(CALLER, "500");
    script.expect_silence();
}

#[test]
fn a_cancelled_call_rings_no_further_server() {
    let mut waiting = with_next_hop(|_| {});
    let (_, sent) = call(&mut waiting, "bob");
    waiting.follow_up(CALLER, &sent, "CANCEL");
    resolve(&mut waiting, by_priority());
    let mut trying = resolved();
    let (_, sent) = call(&mut trying, "bob");
    trying.follow_up(CALLER, &sent, "CANCEL");
    for (mut script, allowed) in [(waiting, CALLER), (trying, SERVERS[0])] {
        script.expect_nothing_left();
        assert!(
            script.take_all().iter().all(|sent| [CALLER, allowed].contains(&&*sent.to.to_string()))
        );
    }
}

#[test]
fn the_last_answer_serves_while_dns_is_away_but_not_once_the_name_is_gone() {
    let mut script = resolved();
    for is_complete in [false, true] {
        script.wait(200_000);
        script.take_all();
        call(&mut script, &format!("{is_complete}"));
        let mut nothing = Answer::new(Vec::new(), TTL);
        nothing.is_complete = is_complete;
        resolve(&mut script, nothing);
        script.wait(0);
        if is_complete {
            script.expect(CALLER, "50")
        } else {
            script.expect(SERVERS[0], "INVITE")
        };
    }
}

#[test]
fn calls_are_shared_by_weight() {
    let targets =
        vec![target(1, 30, SERVERS[0]), target(1, 10, SERVERS[1]), target(2, 1000, SERVERS[2])];
    let mut script = with_next_hop(|script| drop(resolve(script, Answer::new(targets, TTL))));
    (0..400).for_each(|number| drop(call(&mut script, &number.to_string())));
    let sent = script.take_all();
    let counts = SERVERS
        .map(|server| sent.iter().filter(|invite| invite.to == server.parse().unwrap()).count());
    assert!((260..340).contains(&counts[0]) && counts[0] + counts[1] == 400, "{counts:?}");
}

#[test]
fn a_restarted_as_fails_over_and_cancels_where_the_last_one_left_off() {
    let mut before = resolved();
    before.server.keep_journal();
    // Both have the same seed, and must not number their transactions alike.
    before.request(&mut Party::new(CALLER, "monitor", &format!("sip:{AS}")), "OPTIONS", "", "");
    let (_, sent) = call(&mut before, "bob");
    let mut script = resolved();
    script.translator = before.translator;
    before.server.take_changes(before.now + TTL, |_, _, call| {
        script.server.restore_call(script.now, &call.unwrap()).unwrap()
    });
    script.wait(4000);
    let invite = take_last(&mut script, SERVERS[1]);
    script.respond(&server(1, &invite), &invite, "100 Trying", "", "");
    script.follow_up(CALLER, &sent, "CANCEL");
    script.expect(SERVERS[1], "CANCEL");
}
