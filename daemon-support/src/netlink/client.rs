//! Netlink requests that wait for their answer. The kernel has it ready when the request's `send`
//! returns.

use std::io;

use rtnetlink::{
    packet_core::{
        NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage, NetlinkPayload,
    },
    packet_route::RouteNetlinkMessage,
    sys::{Socket, protocols::NETLINK_ROUTE},
};

pub const HEADER_LEN: usize = 16;
/// The kernel puts no more into one datagram of a dump.
const DATAGRAM_LEN: usize = 32 << 10;

/// It stays in the network namespace that it was opened in.
pub struct Netlink(Socket);

impl Netlink {
    pub fn route() -> io::Result<Self> {
        Self::open(NETLINK_ROUTE)
    }

    pub fn open(protocol: isize) -> io::Result<Self> {
        Socket::new(protocol).map(Self)
    }

    /// Sends one request, and returns the messages of its answer with their headers. An
    /// acknowledgement has none.
    pub fn exchange(&self, request: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.0.send(request, 0)?;
        let mut messages = Vec::new();
        loop {
            let mut datagram = Vec::with_capacity(DATAGRAM_LEN);
            self.0.recv(&mut datagram, 0)?;
            let mut rest = &datagram[..];
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                if [NLMSG_DONE, NLMSG_ERROR].contains(&message.message_type()) {
                    let code =
                        message.payload().first_chunk().copied().map_or(0, i32::from_ne_bytes);
                    return if code < 0 {
                        Err(io::Error::from_raw_os_error(-code))
                    } else {
                        Ok(messages)
                    };
                }
                let length = message.length() as usize;
                messages.push(rest[..length].to_vec());
                if message.flags() & libc::NLM_F_MULTI as u16 == 0 {
                    return Ok(messages);
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    /// A request that changes something needs `NLM_F_ACK`. A message of the answer that cannot be
    /// read is `None`.
    pub fn request(
        &self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<Option<RouteNetlinkMessage>>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        let read = |bytes: Vec<u8>| match NetlinkMessage::deserialize(&bytes).ok()?.payload {
            NetlinkPayload::InnerMessage(message) => Some(message),
            _ => None,
        };
        Ok(self.exchange(&bytes)?.into_iter().map(read).collect())
    }

    /// Asks for one object. `None` if the kernel has none.
    pub fn get(&self, message: RouteNetlinkMessage) -> Option<RouteNetlinkMessage> {
        self.request(message, 0).ok()?.pop()?
    }
}
