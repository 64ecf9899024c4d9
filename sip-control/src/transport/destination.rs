//! Where to connect for a message whose flow has no connection.
//!
//! A flow that the peer began ends at a source port, where nobody listens. The message says where
//! the peer does.

use std::net::{IpAddr, SocketAddr};

use crate::{
    flow::{Packet, Peer, Transport},
    locate::{HOST_PARAMETER, Query},
    message::{HeaderName, Headers, read_head},
    syntax::{Host, NameAddr, Uri, Via},
};

#[derive(Debug, PartialEq)]
pub(super) enum Destination {
    /// With the name that its certificate must have, where that is not the peer's own host.
    Peer(Peer, Option<Host>),
    /// A server of this name. If it has none, the peer's address at the query's port.
    Named(Query),
}

fn located_name(headers: &Headers) -> Option<Host> {
    headers.first::<Via>(HeaderName::Via)?.params.get(HOST_PARAMETER)?.parse().ok()
}

/// The name that the connection of a request over TLS must have been verified for.
pub(super) fn required_name(packet: &Packet) -> Option<Host> {
    if packet.flow.peer.transport != Transport::Tls || packet.bytes.starts_with(b"SIP/") {
        return None;
    }
    located_name(&read_head(&packet.bytes).1)
}

/// `proxies` get requests that do not name them. With `None`, any peer may be one.
pub(super) fn of(packet: &Packet, proxies: Option<&[Peer]>) -> Destination {
    let peer = &packet.flow.peer;
    let as_it_is = Destination::Peer(peer.clone(), required_name(packet));
    let Some(source) =
        peer.host.ip().filter(|_| proxies.is_none_or(|proxies| !proxies.contains(peer)))
    else {
        return as_it_is;
    };
    let elsewhere = match read_head(&packet.bytes) {
        (None, headers) => sent_by(&headers, peer.transport, source),
        (Some(uri), headers) if proxies.is_some() && located_name(&headers).is_none() => {
            let route = headers.first::<NameAddr>(HeaderName::Route).map(|route| route.uri);
            // A strict router is in the Request-URI.
            let is_strict = Peer::of(&uri).as_ref() == Some(peer);
            contact(&route.filter(|_| !is_strict).unwrap_or(uri), peer.transport, source)
        }
        (Some(_), _) => None,
    };
    elsewhere.unwrap_or(as_it_is)
}

/// RFC 3261 section 18.2.2: the address that the request came from, and the port of its Via.
fn sent_by(response: &Headers, transport: Transport, source: IpAddr) -> Option<Destination> {
    let via: Via = response.first(HeaderName::Via)?;
    let address = SocketAddr::new(source, via.port.unwrap_or(transport.default_port()));
    let name = Some(via.host).filter(|host| transport == Transport::Tls && host.ip().is_none());
    Some(Destination::Peer(Peer::new(transport, address), name))
}

/// The transport stays: TLS must not be given up, and whoever listens for UDP also does for TCP
/// (section 18.2.1).
fn contact(uri: &Uri, transport: Transport, source: IpAddr) -> Option<Destination> {
    match uri.host()? {
        Host::Name(name) if name.ends_with(".invalid") => None,
        Host::Name(name) => {
            Some(Destination::Named(Query::new(name.clone(), uri.port(), Some(transport))))
        }
        Host::Ip(named) => {
            // Behind NAT, the address would be that of some other host in our own network.
            let is_local = is_private(*named) || named.is_loopback() && !source.is_loopback();
            let address =
                if is_local || named.is_ipv4() != source.is_ipv4() { source } else { *named };
            let address = SocketAddr::new(address, uri.port().unwrap_or(transport.default_port()));
            Some(Destination::Peer(Peer::new(transport, address), None))
        }
    }
}

fn is_private(address: IpAddr) -> bool {
    address.is_unspecified()
        || match address {
            // The last two are those of carriers' NATs (RFC 6598) and of 464XLAT (RFC 7335).
            IpAddr::V4(v4) => {
                v4.is_private()
                    || v4.is_link_local()
                    || matches!(v4.octets(), [100, 64..128, ..] | [192, 0, 0, _])
            }
            IpAddr::V6(v6) => v6.is_unique_local() || v6.is_unicast_link_local(),
        }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::Flow;

    const SOURCE: &str = "203.0.113.9:40000";

    fn peer(address: &str) -> Peer {
        Peer::new(Transport::Tls, address.parse().unwrap())
    }

    fn destination(head: &str, proxies: Option<&[Peer]>) -> Destination {
        let flow = Flow { local: "192.0.2.1:5061".parse().unwrap(), peer: peer(SOURCE) };
        of(&Packet { flow, bytes: format!("{head}\n\n").into() }, proxies)
    }

    #[test]
    fn a_message_says_where_its_peer_listens() {
        let name = || "pbx.example.org".parse().ok();
        for (head, address, name) in [
            ("BYE sip:a@203.0.113.9:5071;transport=tls SIP/2.0", "203.0.113.9:5071", None),
            ("BYE sip:a@198.51.100.7;transport=tcp SIP/2.0", "198.51.100.7:5061", None),
            ("BYE sip:a@192.168.1.5:5071 SIP/2.0", "203.0.113.9:5071", None),
            ("BYE sip:a@127.0.0.1:5071 SIP/2.0", "203.0.113.9:5071", None),
            (
                "BYE sip:a@198.51.100.7 SIP/2.0\nRoute: <sip:203.0.113.9:7;lr>",
                "203.0.113.9:7",
                None,
            ),
            ("BYE sip:a@x.invalid SIP/2.0", SOURCE, None),
            (
                "BYE sip:a@198.51.100.7 SIP/2.0\nVia: SIP/2.0/TLS h;trim-host=pbx.example.org",
                SOURCE,
                name(),
            ),
            (
                "SIP/2.0 200 OK\nVia: SIP/2.0/TLS 192.168.1.5:5071;rport=40000",
                "203.0.113.9:5071",
                None,
            ),
            ("SIP/2.0 200 OK\nVia: SIP/2.0/TLS pbx.example.org", "203.0.113.9:5061", name()),
        ] {
            assert_eq!(
                destination(head, Some(&[])),
                Destination::Peer(peer(address), name),
                "{head}"
            );
        }
    }

    #[test]
    fn an_outbound_proxy_is_never_passed_by() {
        for proxies in [None, Some(&[peer(SOURCE)][..])] {
            assert_eq!(
                destination("BYE sip:a@198.51.100.7 SIP/2.0", proxies),
                Destination::Peer(peer(SOURCE), None)
            );
        }
    }
}
