//! A P-CSCF that stays in every dialog and keeps no state. Responses go where their requests came
//! from.

use std::net::{IpAddr, SocketAddr};

use sip_control::{
    flow::{Flow, Packet, Peer},
    message::{HeaderName, Headers, Message, Method},
    syntax::{NameAddr, Via},
};

fn remove_first(headers: &mut Headers, name: HeaderName) {
    let mut is_first = true;
    headers.retain(|header| header.name() != Some(name) || !std::mem::take(&mut is_first));
}

/// What the proxy that `packet` has reached sends on, in front of the AS at `home`.
pub fn forward(packet: Packet, home: SocketAddr) -> Option<Packet> {
    let own = packet.flow.local;
    let mut message = Message::parse(packet.bytes).unwrap();
    let own_route = format!("<sip:{own};lr>");
    let to = match &mut message {
        Message::Request(request) => {
            let headers = &mut request.headers;
            let branch = headers.first::<Via>(HeaderName::Via)?.branch()?.to_owned();
            headers.push_front(HeaderName::Via, format_args!("SIP/2.0/UDP {own};branch={branch}p"));
            if headers.get(HeaderName::Route) == Some(&own_route) {
                remove_first(headers, HeaderName::Route);
            }
            if headers.first::<NameAddr>(HeaderName::To)?.tag().is_none() {
                let name = if request.method == Method::Register {
                    HeaderName::Path
                } else {
                    HeaderName::RecordRoute
                };
                headers.push_front(name, own_route);
            }
            if packet.flow.peer.address() == Some(home) {
                Peer::of(&request.uri)?.address()?
            } else {
                home
            }
        }
        Message::Response(response) => {
            remove_first(&mut response.headers, HeaderName::Via);
            if response.headers.get(HeaderName::Path).is_some() {
                response.headers.push(HeaderName::ServiceRoute, format_args!("<sip:{home};lr>"));
            }
            let via: Via = response.headers.first(HeaderName::Via)?;
            SocketAddr::new(via.host.ip()?, via.port?)
        }
    };
    Some(Packet { flow: Flow::udp(own, to), bytes: message.to_bytes() })
}

/// The simulated proxies lie in 10.101.0.0/16.
pub fn has_address(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(address) if address.octets()[1] == 101)
}
