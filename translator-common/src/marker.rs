//! How the programs and the daemon tell each other what a frame on the TAP device is for.

/// Why a frame crosses the TAP device that joins the programs to the daemon.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    /// Sent by an application on this device. The marker is the TAP device's own address.
    FromApplication = 0,
    /// To the daemon, untranslated: keep it until it may go on. Counted in `PortState::handed`.
    Queue = 1,
    /// To the daemon, translated: fragment it. The detail is the MTU.
    TooBig = 2,
    /// To the daemon: a path probe or its answer.
    Probe = 3,
    /// To the host's stack, translated.
    Deliver = 4,
    /// From the daemon, untranslated and already admitted: translate it and send it on.
    Release = 5,
    /// From the daemon, ready to send. The detail is the local port whose leg it leaves by.
    /// To the daemon, translated: send it through the host's stack.
    Send = 6,
    /// To be treated as if it came from the wire: reassembled, or passed between two bindings.
    Arrive = 7,
    /// To the daemon: an ICMP error that names a path's MTU. The detail is the local port of the
    /// packet that it quotes.
    PathMtu = 8,
}

/// An [`Errand`] and its detail, carried in a frame's source MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marker {
    /// What the receiver is to do with the frame.
    pub errand: Errand,
    /// A port or an MTU, as the [`Errand`] says.
    pub detail: u16,
}

impl Marker {
    /// The TAP device's MAC address.
    pub const DEVICE_MAC: [u8; 6] = [0x02, b't', b'r', 0, 0, 0];

    /// A marker that needs no detail.
    #[inline(always)]
    pub const fn new(errand: Errand) -> Self {
        Self { errand, detail: 0 }
    }

    /// The Ethernet header of a frame with this marker.
    #[inline(always)]
    pub const fn ethernet_header(self, ipv4: bool) -> [u8; 14] {
        let [a, b, c, ..] = Self::DEVICE_MAC;
        let [high, low] = self.detail.to_be_bytes();
        let (kind_high, kind_low) = if ipv4 { (0x08, 0x00) } else { (0x86, 0xdd) };
        let errand = self.errand as u8;
        [a, b, c, 0, 0, 0, a, b, c, errand, high, low, kind_high, kind_low]
    }

    /// Reads the marker of a frame. A frame with any other source address has none.
    #[inline(always)]
    pub const fn from_source_mac(mac: [u8; 6]) -> Option<Self> {
        let [0x02, b't', b'r', errand, high, low] = mac else {
            return None;
        };
        let errand = match errand {
            0 => Errand::FromApplication,
            1 => Errand::Queue,
            2 => Errand::TooBig,
            3 => Errand::Probe,
            4 => Errand::Deliver,
            5 => Errand::Release,
            6 => Errand::Send,
            7 => Errand::Arrive,
            8 => Errand::PathMtu,
            _ => return None,
        };
        Some(Self { errand, detail: u16::from_be_bytes([high, low]) })
    }
}
