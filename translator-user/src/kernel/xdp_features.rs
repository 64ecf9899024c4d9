//! Asks the `netdev` generic netlink family what a driver can do with XDP.

use std::io;

use rtnetlink::{
    packet_core::NlasIterator,
    sys::{Socket, protocols::NETLINK_GENERIC},
};

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
/// A netlink header and a generic netlink header.
const HEADERS_LEN: usize = 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct XdpFeatures(u64);

impl XdpFeatures {
    /// None at all when the kernel does not say.
    pub fn of(ifindex: u32) -> Self {
        Self::query(ifindex)
            .inspect_err(|error| tracing::debug!(%error, "cannot read XDP features"))
            .unwrap_or_default()
    }

    fn query(ifindex: u32) -> io::Result<Self> {
        let socket = Socket::new(NETLINK_GENERIC)?;
        let (control, get_family) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let by_name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0\0"[..]);
        let family = u16::from_ne_bytes(ask(&socket, control, get_family, by_name, libc::CTRL_ATTR_FAMILY_ID as u16)?);
        let by_index = (NETDEV_A_DEV_IFINDEX, &ifindex.to_ne_bytes()[..]);
        Ok(Self(u64::from_ne_bytes(ask(&socket, family, NETDEV_CMD_DEV_GET, by_index, NETDEV_A_DEV_XDP_FEATURES)?)))
    }

    /// It runs XDP programs, and lets them redirect.
    pub fn can_redirect(self) -> bool {
        self.0 & 0b11 == 0b11
    }

    /// It sends frames that were redirected to it.
    pub fn can_transmit(self) -> bool {
        self.0 & 0b100 != 0
    }
}

/// Sends a command with one attribute, whose length is a multiple of four, and returns one attribute of the reply.
fn ask<const N: usize>(
    socket: &Socket,
    family: u16,
    command: u8,
    given: (u16, &[u8]),
    wanted: u16,
) -> io::Result<[u8; N]> {
    let (kind, value) = given;
    let request = [
        &((HEADERS_LEN + 4 + value.len()) as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &(4 + value.len() as u16).to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ];
    socket.send(&request.concat(), 0)?;
    let (reply, _) = socket.recv_from_full()?;
    let attributes = reply.get(HEADERS_LEN..).filter(|_| reply[4..6] == family.to_ne_bytes()).unwrap_or_default();
    let found = NlasIterator::new(attributes).map_while(Result::ok).find(|attribute| attribute.kind() == wanted);
    found.and_then(|attribute| attribute.value().try_into().ok()).ok_or_else(|| io::ErrorKind::Unsupported.into())
}
