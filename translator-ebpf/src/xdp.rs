//! The XDP path: the common case, at the driver. Whatever needs the network
//! stack's help is passed, unchanged, to the TC program on the same interface.

use aya_ebpf::{helpers::bpf_redirect, programs::XdpContext};
use translator_common::{Errand, Hop, Leg, Marker, Reason, UDP, checksum::Sum};

use crate::{
    decide::{Bound, Entry, Translation},
    frame::{ETHERNET_LEN, Frame},
    headers::{Headers, Piece},
    maps,
    next_hop::{Lookup, Outcome},
    rewrite::port_word,
    rtp::Passing,
};

/// It sets `turns_back` for a packet that leaves by the NIC that it came in on.
#[inline(always)]
pub fn translate<const ON_VETH: bool>(context: &XdpContext, turns_back: &mut bool) -> Reason {
    if Headers::is_plain(context) {
        translate_plain::<ON_VETH>(context, turns_back)
    } else {
        translate_any::<ON_VETH>(context, turns_back)
    }
}

#[inline(never)]
fn translate_plain<const ON_VETH: bool>(context: &XdpContext, turns_back: &mut bool) -> Reason {
    try_translate(context, Headers::parse_plain(context), ON_VETH, turns_back)
        .unwrap_or_else(|reason| reason)
}

#[inline(never)]
fn translate_any<const ON_VETH: bool>(context: &XdpContext, turns_back: &mut bool) -> Reason {
    let headers = Headers::parse(context, ETHERNET_LEN, context.read(12).unwrap_or(0));
    try_translate(context, headers, ON_VETH, turns_back).unwrap_or_else(|reason| reason)
}

#[inline(always)]
fn try_translate(
    context: &XdpContext,
    headers: Option<Headers>,
    on_veth: bool,
    turns_back: &mut bool,
) -> Result<Reason, Reason> {
    let headers = headers.ok_or(Reason::NotBound)?;
    let bound = Bound::of(&headers, Entry::Wire).ok_or(Reason::NotBound)?;
    let checksum: u16 = context.read(headers.checksum_at(ETHERNET_LEN)).ok_or(Reason::LeftToTc)?;
    let end = headers.transport_at(ETHERNET_LEN) + usize::from(headers.transport_len);
    let spans_buffers = end > context.data_end() - context.data();
    if headers.piece != Piece::Whole
        || spans_buffers
        || bound.comes_through_host()
        || headers.is_probe(context, ETHERNET_LEN)
        || on_veth && checksum == pseudo_header_sum(&headers)
    {
        return Err(Reason::LeftToTc);
    }
    let mut translation = Translation::EMPTY;
    match bound.decide(context, &headers, false, &mut translation) {
        Ok(()) => {
            let hop = next_hop(context, &headers, &bound, &translation).ok_or(Reason::LeftToTc)?;
            // Every driver can send back from the queue that has received. A veth can only if it
            // takes redirects too.
            let is_way_in = !on_veth && hop.ifindex == context.ingress_ifindex() as u32;
            if !is_way_in && !hop.takes_xdp {
                return Err(Reason::LeftToTc);
            }
            rewrite(context, &headers, &bound, &translation, checksum)?;
            context.write(0, &hop.macs)?;
            bound.count_forwarded(&headers, 1);
            if is_way_in {
                *turns_back = true;
            } else {
                redirect(hop.ifindex);
            }
            Ok(Reason::ForwardedXdp)
        }
        Err(reason @ (Reason::Queued | Reason::Unconfirmed)) => {
            context.write(0, &Marker::new(Errand::Queue).ethernet_header(headers.ipv4))?;
            maps::add(&bound.state().handed, 1);
            redirect(maps::settings().tap_ifindex);
            Ok(reason)
        }
        Err(reason) => Err(reason),
    }
}

/// What a sender leaves in the checksum field for its NIC to finish. Only TC can tell that it did.
#[inline(always)]
fn pseudo_header_sum(headers: &Headers) -> u16 {
    Sum::ZERO
        .plus_address(&headers.source.address)
        .plus_address(&headers.destination.address)
        .plus((u32::from(headers.protocol) << 16 | u32::from(headers.transport_len)).to_be())
        .fold()
}

/// `None` for a packet that only TC can send.
#[inline(always)]
fn next_hop(
    context: &XdpContext,
    headers: &Headers,
    bound: &Bound,
    translation: &Translation,
) -> Option<Hop> {
    let leg = bound.far_leg();
    let length = u32::from(headers.ip_header_len) + u32::from(headers.transport_len);
    if translation.is_ipv4() != headers.ipv4
        || leg.has(Leg::THROUGH_HOST)
        || leg.exit.ifindex != 0
        || leg.exit.is_too_small_for(length)
    {
        return None;
    }
    let way = bound.way_to_far_leg();
    if let Some(hop) = way.recall(length) {
        return Some(hop);
    }
    let source = &translation.source.address;
    let destination = &translation.destination.address;
    let mut lookup = Lookup::new(source, destination, length);
    if lookup.run(context.ctx.cast(), source, destination) != Outcome::Found {
        return None;
    }
    maps::note_hop_of_xdp(&lookup.neighbour());
    way.remember(&lookup)
}

#[inline(always)]
fn rewrite(
    context: &XdpContext,
    headers: &Headers,
    bound: &Bound,
    translation: &Translation,
    checksum: u16,
) -> Result<(), Reason> {
    if headers.ipv4 {
        let ip = context.read(ETHERNET_LEN).ok_or(Reason::RewriteFailed)?;
        context.write(ETHERNET_LEN, &translation.edit_ipv4(ip))?;
    } else {
        context.write(ETHERNET_LEN, &translation.new_ipv6(headers))?;
    }
    let old_ports = port_word(&headers.source, &headers.destination);
    let change = translation.address_change(headers).minus(old_ports).plus(translation.ports());
    let checksum =
        if headers.protocol == UDP { change.update_udp(checksum) } else { change.update(checksum) };
    context.write(headers.transport_at(ETHERNET_LEN), &translation.ports())?;
    context.write(headers.checksum_at(ETHERNET_LEN), &checksum)?;
    let packet = Passing { payload_len: headers.payload_len(), segments: 1, is_renumbered: false };
    if let Some(change) = bound.pass_rtp(context, headers.transport_at(ETHERNET_LEN) + 8, packet)? {
        context.write(headers.checksum_at(ETHERNET_LEN), &change.update_udp(checksum))?;
    }
    Ok(())
}

#[inline(always)]
fn redirect(ifindex: u32) {
    // SAFETY: the helper takes only integers.
    unsafe { bpf_redirect(ifindex, 0) };
}
