//! Requests that are malformed or over a limit get an answer whenever they have a Via.

use sip_control::flow::{Flow, Packet, Peer, Transport};

use crate::script::{AS, CALLEE, CALLER, Party, Script};

fn request(method: &str, extra: &str, body: &str) -> String {
    Party::caller().request(method, "1", extra, body)
}

#[test]
fn each_gets_its_status_with_the_headers_that_match_it_to_its_transaction() {
    let many = "X-Filler: y\n".repeat(300);
    let good = request("OPTIONS", "", "");
    let cases = [
        (request("OPTIONS", &many, ""), "513"),
        (good.replace("Via:", &(many.clone() + "Via:")), "513"),
        (request("OPTIONS", &"X-Folded: y\n z\n".repeat(300), ""), "513"),
        (request("OPTIONS", &"Via: SIP/2.0/UDP h\n".repeat(300), ""), "513"),
        (request("OPTIONS", &format!("X-Long: {}\n", "y".repeat(70_000)), ""), "513"),
        (request("OPTIONS", "", &"y".repeat(70_000)), "513"),
        (good.trim_end().to_owned() + "\r\n", "400"),
        (good.replace("Content-Length: 0", "Content-Length: 9"), "400"),
        (good.replace("SIP/2.0\r\n", "SIP/3.0\r\n"), "505"),
    ];
    for (text, status) in cases {
        let mut script = Script::new();
        script.send(CALLER, text.replacen("z9hG4bK1", "z9hG4bK1;rport", 1));
        let refusal = script.expect(CALLER, status);
        refusal.has(&[
            "branch=z9hG4bK1",
            "rport=5060",
            "received=10.1.0.1",
            "CSeq: 1 OPTIONS",
            "Call-ID: alice",
        ]);
        refusal.has(&[&format!("To: <sip:bob@{CALLEE}>;tag=")]);
        script.expect_silence();
    }
}

#[test]
fn an_ack_and_a_response_get_no_answer() {
    let many = "X-Filler: y\n".repeat(300);
    let response = request("OPTIONS", &many, "")
        .replace(&format!("OPTIONS sip:bob@{CALLEE} SIP/2.0"), "SIP/2.0 200 OK");
    let mut script = Script::new();
    for text in [request("ACK", &many, ""), request("ACK", "", "").trim_end().to_owned(), response]
    {
        script.send(CALLER, text);
        script.expect_silence();
    }
}

#[test]
fn on_a_stream_a_body_needs_a_content_length() {
    let mut script = Script::new();
    let text =
        request("MESSAGE", "Content-Type: text/plain\n", "").replace("Content-Length: 0\r\n", "");
    let flow = Flow {
        local: AS.parse().unwrap(),
        peer: Peer::new(Transport::Tcp, CALLER.parse().unwrap()),
    };
    script.server.handle_packet(script.now, Packet { flow, bytes: text.into() });
    script.collect();
    script.expect(CALLER, "400").has(&["Content-Length is missing"]);
    script.expect_silence();
}

#[test]
fn a_request_that_outgrows_a_datagram_on_its_way_gets_513() {
    let mut script = Script::new();
    let room = 65_507 - request("MESSAGE", "", "").len() - "0000".len();
    script.send(CALLER, request("MESSAGE", "", &"y".repeat(room)));
    script.wait(1);
    script.expect(CALLER, "513");
    script.expect_silence();
}
