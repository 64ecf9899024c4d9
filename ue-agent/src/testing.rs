//! Fixtures for the unit tests.

use std::{net::SocketAddr, time::Duration};

use sip_control::{
    b2bua::{self, B2bua, Incoming, Role},
    dialog::Dialog,
    digest::Credentials,
    flow::{Flow, Packet, Peer, Transport},
    media::Access,
    message::{Envelope, HeaderName, Message, Request, Response},
    time::Time,
    transaction::{ClientId, Inbound},
};

use crate::model::{Config, Link};

pub fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

pub fn config() -> Config {
    Config {
        user: "sip:alice@example.org".parse().unwrap(),
        password: None,
        auth_name: None,
        interfaces: vec!["wlan0".to_owned(), "cell0".to_owned()],
        internal_address: [10, 255, 0, 1].into(),
        registers: true,
        reserves: false,
        trust: Vec::new(),
        phone: None,
        instance: 1,
        device: None,
    }
}

fn link(name: &str, number: u8, proxy: u8) -> Link {
    let sip = SocketAddr::from(([10, 0, number, 2], 5060));
    Link {
        name: name.to_owned(),
        access: Access { ifindex: number.into(), address: sip.ip() },
        sip,
        proxy: Peer::new(Transport::Udp, ([192, 0, 2, proxy], 5060).into()),
    }
}

pub fn wlan() -> Link {
    link("wlan0", 1, 1)
}

/// The interface of [`wlan`], with its second proxy.
pub fn wlan_backup() -> Link {
    link("wlan0", 1, 2)
}

pub fn cell() -> Link {
    link("cell0", 2, 1)
}

pub fn b2bua() -> B2bua {
    b2bua_with(None)
}

pub fn b2bua_with(credentials: Option<Credentials>) -> B2bua {
    let config = b2bua::Config {
        role: Role::Device,
        contact_user: None,
        max_calls: 1,
        round_trip: Duration::ZERO,
    };
    B2bua::new(config, credentials, [0; 32])
}

/// A request that has been sent, and its response as the B2BUA passes it up.
pub struct Exchange {
    pub source: SocketAddr,
    pub request: Request,
    pub id: ClientId,
    pub response: Response,
}

/// Answers the next request that the B2BUA sends. `response` may bring Via parameters to add.
pub fn answer(b2bua: &mut B2bua, mut response: Response) -> Exchange {
    let Packet { flow, bytes } = b2bua.poll_transmit().expect("a request is sent");
    let Ok(Message::Request(request)) = Message::parse(bytes) else { panic!("not a request") };
    let via = request.headers.get(HeaderName::Via).unwrap().trim_end_matches(";rport");
    let via = format!("{via}{}", response.headers.get(HeaderName::Via).unwrap_or_default());
    response.headers.set(HeaderName::Via, via);
    for name in [HeaderName::From, HeaderName::To, HeaderName::CallId, HeaderName::CSeq] {
        response.headers.extend(request.headers.named(name).cloned());
    }
    let source = flow.local;
    b2bua.handle_packet(Time::ZERO, Packet { flow, bytes: response.to_bytes() });
    let Some(Incoming::Response(id, response)) = b2bua.poll_incoming() else {
        panic!("the response was dropped")
    };
    Exchange { source, request, id, response }
}

pub fn dialog() -> Dialog {
    let user = config().user;
    Dialog::outgoing("call".to_owned(), user.clone().into(), user.clone().into(), user, Vec::new())
}

/// A request of the phone `sip:phone@10.255.0.1`, which has come over `flow`.
pub fn inbound(method: &str, uri: &str, flow: Flow) -> Inbound<Request> {
    let source = flow.peer.address().unwrap();
    let text = format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {source};branch=z9hG4bK1\r\n\
         From: <sip:phone@10.255.0.1>;tag=1\r\nTo: <{uri}>\r\nCall-ID: 1\r\n\
         CSeq: 1 {method}\r\nContact: <sip:phone@{source}>\r\n\r\n"
    );
    let message = Message::parse(text.into()).unwrap();
    let envelope = Envelope::of(&message).unwrap();
    let Message::Request(message) = message else { panic!("not a request") };
    Inbound { message, envelope, flow }
}
