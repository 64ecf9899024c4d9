//! Fixtures for the unit tests.

use std::time::Duration;

use super::event::Outbox;
use crate::{
    flow::{Flow, Inbound},
    message::{Envelope, Message, Request},
    time::Time,
};

pub fn at_ms(milliseconds: u64) -> Time {
    Time::ZERO + Duration::from_millis(milliseconds)
}

pub fn invite() -> Inbound<Request> {
    let text = "INVITE sip:bob@192.0.2.2 SIP/2.0\r\n\
                Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\n\
                From: <sip:alice@192.0.2.1>;tag=1\r\nTo: <sip:bob@192.0.2.2>\r\n\
                Call-ID: 1\r\nCSeq: 1 INVITE\r\n\r\n";
    let message = Message::parse(text.into()).unwrap();
    let envelope = Envelope::of(&message).unwrap();
    let Message::Request(message) = message else { panic!("not a request") };
    let flow = Flow::udp("192.0.2.2:5060".parse().unwrap(), "192.0.2.1:5060".parse().unwrap());
    Inbound { message, envelope, flow }
}

/// Empties the outbox, and returns the method or the status code of each message.
pub fn sent(outbox: &mut Outbox) -> Vec<String> {
    let describe = |bytes| match Message::parse(bytes).unwrap() {
        Message::Request(request) => request.method.to_string(),
        Message::Response(response) => response.status.to_string(),
    };
    outbox.drain(..).map(|packet| describe(packet.bytes)).collect()
}
