//! Netlink requests that wait for their answer. The kernel has it ready when the request's `send`
//! returns, so they block for microseconds only.

use std::io;

use rtnetlink::{
    packet_core::{
        NLM_F_MULTIPART, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
        NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
    },
    sys::{Socket, protocols::NETLINK_ROUTE},
};

/// The kernel puts no more into one datagram of a dump.
const DATAGRAM_LEN: usize = 32 << 10;

/// A netlink socket for requests. It stays in the network namespace that it was opened in.
pub struct Netlink(Socket);

impl Netlink {
    /// Opens a socket for links, addresses, routes, rules, neighbours and traffic control.
    pub fn route() -> io::Result<Self> {
        Self::open(NETLINK_ROUTE)
    }

    /// Opens a socket of any netlink protocol.
    pub fn open(protocol: isize) -> io::Result<Self> {
        Socket::new(protocol).map(Self)
    }

    /// Sends a request, and returns the messages of its answer. One that cannot be read is `None`.
    /// A request that changes something needs `NLM_F_ACK` among its `flags`.
    pub fn request<M>(&self, message: M, flags: u16) -> io::Result<Vec<Option<M>>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        self.ask(message, flags)
    }

    /// As [`Self::request`], where the answer is of another type than the request.
    pub fn ask<A: NetlinkDeserializable>(
        &self,
        message: impl NetlinkSerializable,
        flags: u16,
    ) -> io::Result<Vec<Option<A>>> {
        self.exchange(&serialize(message, flags), |reply| {
            match NetlinkMessage::deserialize(reply.into_inner()).ok()?.payload {
                NetlinkPayload::InnerMessage(message) => Some(message),
                _ => None,
            }
        })
    }

    /// Asks for one object. `None` if the kernel has none.
    pub fn get<M: NetlinkSerializable + NetlinkDeserializable>(&self, message: M) -> Option<M> {
        self.request(message, 0).ok()?.pop()?
    }

    /// An acknowledgement is an answer without messages.
    pub(super) fn exchange<T>(
        &self,
        request: &[u8],
        mut parse: impl FnMut(NetlinkBuffer<&[u8]>) -> T,
    ) -> io::Result<Vec<T>> {
        self.0.send(request, 0)?;
        let mut replies = Vec::new();
        loop {
            let mut datagram = Vec::with_capacity(DATAGRAM_LEN);
            self.0.recv(&mut datagram, 0)?;
            let mut rest = &datagram[..];
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                if [NLMSG_DONE, NLMSG_ERROR].contains(&message.message_type()) {
                    return outcome(message.payload()).map(|()| replies);
                }
                let length = message.length() as usize;
                replies.push(parse(NetlinkBuffer::new(&rest[..length])));
                if message.flags() & NLM_F_MULTIPART == 0 {
                    return Ok(replies);
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

fn serialize(message: impl NetlinkSerializable, flags: u16) -> Vec<u8> {
    let mut request =
        NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    bytes
}

/// The message that ends an answer begins with a negated error number, or with 0.
fn outcome(payload: &[u8]) -> io::Result<()> {
    match payload.first_chunk().copied().map_or(0, i32::from_ne_bytes) {
        code @ ..0 => Err(io::Error::from_raw_os_error(-code)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use rtnetlink::{
        packet_core::NLM_F_DUMP,
        packet_route::{RouteNetlinkMessage, link::LinkMessage},
    };

    use super::*;

    fn link(index: u32) -> RouteNetlinkMessage {
        let mut link = LinkMessage::default();
        link.header.index = index;
        RouteNetlinkMessage::GetLink(link)
    }

    #[test]
    fn one_socket_gives_a_dump_an_error_and_a_single_object_in_turn() -> io::Result<()> {
        let is_loopback = |reply: &Option<_>| match reply {
            Some(RouteNetlinkMessage::NewLink(link)) => link.header.index == 1,
            _ => false,
        };
        let netlink = Netlink::route()?;
        assert!(netlink.request(link(0), NLM_F_DUMP)?.iter().any(is_loopback));
        let refusal = netlink.request(link(1 << 30), 0).unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::ENODEV));
        assert!(is_loopback(&netlink.get(link(1))));
        Ok(())
    }
}
