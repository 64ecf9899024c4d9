//! The generic netlink family `netdev`, which Linux has from 6.3 on.

use std::{io, sync::LazyLock};

use daemon_support::netlink::Netlink;
use netlink_packet_generic::{
    GenlFamily, GenlHeader, GenlMessage,
    ctrl::{GenlCtrl, GenlCtrlCmd, nlas::GenlCtrlAttrs},
};
use rtnetlink::{
    packet_core::{
        DecodeError, DefaultNla, Emitable, NlasIterator, ParseableParametrized, parse_u64,
    },
    sys::protocols::NETLINK_GENERIC,
};

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;

/// The request for one interface.
#[derive(Debug)]
struct GetDevice {
    ifindex: u32,
}

/// What we read of the answer.
#[derive(Debug)]
struct Device {
    xdp_features: Option<u64>,
}

impl GetDevice {
    fn attribute(&self) -> DefaultNla {
        DefaultNla::new(NETDEV_A_DEV_IFINDEX, self.ifindex.to_ne_bytes().into())
    }
}

impl GenlFamily for GetDevice {
    fn family_name() -> &'static str {
        "netdev"
    }

    fn command(&self) -> u8 {
        NETDEV_CMD_DEV_GET
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for GetDevice {
    fn buffer_len(&self) -> usize {
        self.attribute().buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.attribute().emit(buffer);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Device {
    fn parse_with_param(attributes: &[u8], _: GenlHeader) -> Result<Self, DecodeError> {
        let features = NlasIterator::new(attributes)
            .map_while(Result::ok)
            .find(|attribute| attribute.kind() == NETDEV_A_DEV_XDP_FEATURES);
        let xdp_features = features.map(|attribute| parse_u64(attribute.value())).transpose()?;
        Ok(Self { xdp_features })
    }
}

/// The bits of the kernel's `enum netdev_xdp_act` that an interface has.
pub(super) fn xdp_features(ifindex: u32) -> io::Result<u64> {
    // Each question for a family that is not there would make the kernel run modprobe.
    static FAMILY: LazyLock<Option<u16>> = LazyLock::new(|| family_id(GetDevice::family_name()));
    let mut request = GenlMessage::from_payload(GetDevice { ifindex });
    request.set_resolved_family_id(FAMILY.ok_or(io::ErrorKind::Unsupported)?);
    let answer: Option<GenlMessage<Device>> =
        Netlink::open(NETLINK_GENERIC)?.ask(request, 0)?.pop().flatten();
    answer.and_then(|device| device.payload.xdp_features).ok_or(io::ErrorKind::Unsupported.into())
}

fn family_id(name: &str) -> Option<u16> {
    let request = GenlMessage::from_payload(GenlCtrl {
        cmd: GenlCtrlCmd::GetFamily,
        nlas: vec![GenlCtrlAttrs::FamilyName(name.to_owned())],
    });
    let family = Netlink::open(NETLINK_GENERIC).ok()?.get(request)?;
    family.payload.nlas.into_iter().find_map(|attribute| match attribute {
        GenlCtrlAttrs::FamilyId(id) => Some(id),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_found_by_name_and_loopback_has_no_xdp() {
        assert_eq!(family_id("nlctrl"), Some(libc::GENL_ID_CTRL as u16));
        assert_eq!(xdp_features(1).ok(), family_id("netdev").map(|_| 0));
    }
}
