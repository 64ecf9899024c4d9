//! Peers on the translator's own host.
//!
//! A description may name any socket of the host, so a socket gets media only once it has sent to
//! the binding. Only a packet that came over the loopback interface shows that: from the wire,
//! anyone can give the host's address.

use aya_ebpf::programs::TcContext;
use translator_common::UDP;

use crate::{
    decide::{Bound, Entry},
    frame::{ETHERNET_LEN, Frame},
    headers::Headers,
};

/// Every SIP message is longer.
const SHORTEST_SIP: u32 = 64;

/// Notes the sender of a packet that has come over the loopback interface.
#[inline(never)]
pub fn note_sender(context: &TcContext) {
    let Some(headers) = Headers::parse(context, ETHERNET_LEN, context.read(12).unwrap_or(0)) else {
        return;
    };
    if let Some(bound) = Bound::of(&headers, Entry::Wire)
        && !may_be_sip(context, &headers)
    {
        bound.note_local_sender(headers.source.port);
    }
}

/// A caller can make a SIP server on this host send to any port. No media begins with a printable
/// character.
#[inline(always)]
fn may_be_sip(context: &TcContext, headers: &Headers) -> bool {
    let [first, _] =
        context.read::<[u8; 2]>(headers.transport_at(ETHERNET_LEN) + 8).unwrap_or([0; 2]);
    headers.protocol == UDP && headers.payload_len() >= SHORTEST_SIP && first.is_ascii_graphic()
}
