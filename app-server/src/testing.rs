//! What the unit tests share: an AS's address, and requests as they arrive there.

use std::{net::SocketAddr, time::Duration};

use sip_control::{
    flow::{Flow, Packet, Peer},
    message::Request,
    syntax::{Identity, Uri},
    time::Time,
    transaction::{Event, Inbound, ServerId, Transactions},
};

/// Where the AS listens.
pub const OWN: &str = "192.0.2.1:5060";
/// Where a phone sends from.
pub const PHONE: &str = "198.51.100.7:5060";

pub fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub fn uri(text: &str) -> Uri {
    text.parse().unwrap()
}

pub fn at_ms(milliseconds: u64) -> Time {
    Time::ZERO + Duration::from_millis(milliseconds)
}

/// A user of the AS's own domain.
pub fn local_user(name: &str) -> Identity {
    Identity { user: name.to_owned(), host: None }
}

/// A request from alice at `source`. `line` has its method and its URI.
pub fn packet(source: &str, line: &str, headers: &[&str]) -> Packet {
    let (method, target) = line.split_once(' ').unwrap();
    let further: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let text = format!(
        "{line} SIP/2.0\r\n\
         Via: SIP/2.0/UDP {source};branch=z9hG4bK{method}\r\n\
         From: <sip:alice@192.0.2.1>;tag=1\r\n\
         To: <{target}>\r\n\
         Call-ID: {source}\r\n\
         CSeq: 1 {method}\r\n\
         Max-Forwards: 70\r\n\
         {further}Content-Length: 0\r\n\r\n"
    );
    let peer = Peer::of(&uri(&format!("sip:{source}"))).unwrap();
    Packet { flow: Flow { local: address(OWN), peer }, bytes: text.into() }
}

/// The same request, after the transaction layer.
pub fn request(source: &str, line: &str, headers: &[&str]) -> Inbound<Request> {
    let packet = packet(source, line, headers);
    match Transactions::<()>::default().handle_packet(Time::ZERO, packet) {
        Some(Event::Request(_, request)) => request,
        _ => panic!("{line} is malformed"),
    }
}

/// alice's REGISTER for a contact at `source`, with these parameters.
pub fn register(source: &str, parameters: &str) -> Inbound<Request> {
    let contact = format!("Contact: <sip:alice@{source}>{parameters}");
    request(source, "REGISTER sip:alice@192.0.2.1", &[&contact])
}

pub fn server_id(number: u64) -> ServerId {
    serde_json::from_value(number.into()).unwrap()
}
