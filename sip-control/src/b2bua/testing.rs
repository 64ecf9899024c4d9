//! Messages and addresses for the tests of the B2BUA's parts.

use std::{net::SocketAddr, time::Duration};

use crate::{
    flow::Flow,
    media::{Access, Anchor, BindingId, MediaAddress},
    message::{Envelope, HeaderName, Message, Request, Response, Status},
    sdp::Sdp,
    time::Time,
    transaction::{ClientId, Inbound, ServerId},
};

use super::types::{Attachment, Destination};

pub const OWN: &str = "192.0.2.1";
pub const ALICE: &str = "198.51.100.7";
/// Where Alice moves to.
pub const ELSEWHERE: &str = "198.51.100.99";
pub const BOB: &str = "203.0.113.9";

pub fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

pub fn server_id(number: u64) -> ServerId {
    serde_json::from_value(number.into()).unwrap()
}

pub fn client_id(number: u64) -> ClientId {
    serde_json::from_value(number.into()).unwrap()
}

fn sip_address(host: &str) -> SocketAddr {
    SocketAddr::new(host.parse().unwrap(), 5060)
}

pub fn flow_to(host: &str) -> Flow {
    Flow::udp(sip_address(OWN), sip_address(host))
}

pub fn destination(host: &str) -> Destination {
    let target = format!("sip:bob@{host}").parse().unwrap();
    Destination { target, route: Vec::new(), flow: flow_to(host), keeps_flow: true, nat: None }
}

/// A device at `host`, whose proxy is at `proxy`.
pub fn attachment(host: &str, proxy: &str) -> Attachment {
    Attachment {
        access: Access { ifindex: 2, address: host.parse().unwrap() },
        user: "sip:alice@example.org".parse().unwrap(),
        flow: Flow::udp(sip_address(host), sip_address(proxy)),
        route: Vec::new(),
        nat: None,
        reserves: false,
    }
}

pub fn media_at(host: &str) -> MediaAddress {
    MediaAddress::new(host.parse().unwrap(), 4000)
}

/// A description with one audio line at [`media_at`] `host`.
pub fn audio(host: &str, version: u64) -> Sdp {
    let origin = format!("v=0\r\no=- 1 {version} IN IP4 {host}\r\ns=-\r\n");
    Sdp::parse(format!("{origin}c=IN IP4 {host}\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n")).unwrap()
}

/// A request in Alice's dialog, from her phone at `host`. `extra` holds whole header lines.
pub fn request(method: &str, seq: u32, host: &str, extra: &str) -> Inbound<Request> {
    let text = format!(
        "{method} sip:bob@example.org SIP/2.0\r\n\
         Via: SIP/2.0/UDP {host};branch=z9hG4bK{seq}\r\n\
         From: <sip:alice@example.org>;tag=alice\r\n\
         To: <sip:bob@example.org>\r\n\
         Call-ID: call\r\n\
         CSeq: {seq} {method}\r\n\
         Contact: <sip:alice@{host}>\r\n\
         {extra}Content-Length: 0\r\n\r\n"
    );
    let message = Message::parse(text.into()).unwrap();
    let envelope = Envelope::of(&message).unwrap();
    let Message::Request(message) = message else { unreachable!() };
    Inbound { message, envelope, flow: flow_to(host) }
}

/// The response to `request` of Bob's phone at `host`, whose tag is that address.
pub fn response(request: &Request, status: Status, host: &str) -> Inbound<Response> {
    let mut message = Response::new(status)
        .with(HeaderName::Via, format!("SIP/2.0/UDP {OWN};branch=z9hG4bK1"))
        .with(HeaderName::To, format!("<sip:bob@example.org>;tag={host}"))
        .with(HeaderName::Contact, format!("<sip:bob@{host}>"));
    for name in [HeaderName::From, HeaderName::CallId, HeaderName::CSeq] {
        message.headers.extend(request.headers.named(name).cloned());
    }
    let envelope = Envelope::of(&Message::Response(message.clone())).unwrap();
    Inbound { message, envelope, flow: flow_to(host) }
}

/// A binding on our own address.
pub fn anchor(id: u64) -> Anchor {
    Anchor { id: BindingId(id), addresses: vec![OWN.parse().unwrap()], ports: [30000, 30002] }
}
