//! The TC paths. They take every packet that a binding can carry: offloaded
//! checksums, segmentation, a change of family, fragments, an unknown neighbour.

use aya_ebpf::{
    bindings::{
        __sk_buff, BPF_F_INGRESS, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR, BPF_F_RECOMPUTE_CSUM,
    },
    helpers::{
        bpf_clone_redirect, bpf_l4_csum_replace, bpf_redirect, bpf_redirect_neigh,
        bpf_skb_change_head, bpf_skb_change_proto, bpf_skb_vlan_pop,
    },
    programs::TcContext,
};
use translator_common::{Address, Errand, LOOPBACK_IFINDEX, Leg, Marker, Reason, UDP};

use crate::{
    decide::{Bound, Entry, Translation},
    frame::{ETHERNET_LEN, Frame, store, succeeded},
    headers::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, Headers, Ipv4, Piece},
    icmp::Report,
    maps,
    next_hop::{Lookup, Outcome, Way, kernel_form},
    rewrite::port_word,
    rtp::Passing,
};

const TCP_MSS_OPTION: u16 = 0x0204_u16.to_be();

#[inline(always)]
pub fn from_wire<const IP_AT: usize>(context: &TcContext) -> Reason {
    if IP_AT == ETHERNET_LEN && Headers::is_plain(context) {
        plain_from_wire(context)
    } else {
        any_from_wire::<IP_AT>(context)
    }
}

#[inline(never)]
fn plain_from_wire(context: &TcContext) -> Reason {
    let Some(headers) = Headers::parse_plain(context) else { return Reason::NotBound };
    handle(context, ETHERNET_LEN, headers, Entry::Wire).unwrap_or_else(|reason| reason)
}

#[inline(never)]
pub fn any_from_wire<const IP_AT: usize>(context: &TcContext) -> Reason {
    arrive(context, IP_AT, Entry::Wire).unwrap_or_else(|reason| reason)
}

/// For what [`from_wire`] found no binding for.
#[inline(never)]
pub fn icmp_error<const IP_AT: usize>(context: &TcContext) -> Reason {
    match Report::parse(context, IP_AT, skb(context).protocol as u16) {
        None => Reason::NotBound,
        Some(Report { is_too_big: false, .. }) => Reason::IcmpError,
        Some(Report { ipv4, local_port, .. }) => make_plain_ethernet(context, IP_AT, ipv4)
            .and_then(|()| {
                to_daemon(
                    context,
                    Marker { errand: Errand::PathMtu, detail: local_port },
                    ipv4,
                    Reason::PathMtu,
                )
            })
            .unwrap_or_else(|reason| reason),
    }
}

/// `None` for frames on their way to the daemon, which cross this hook too.
#[inline(never)]
pub fn from_application(context: &TcContext) -> Option<Reason> {
    (marker(context)?.errand == Errand::FromApplication)
        .then(|| arrive(context, ETHERNET_LEN, Entry::Application).unwrap_or_else(|reason| reason))
}

/// `None` for frames on their way to the host's stack.
#[inline(never)]
pub fn from_daemon(context: &TcContext) -> Option<Reason> {
    let marker = marker(context)?;
    let outcome = match marker.errand {
        Errand::Release => release(context),
        Errand::Send => send_finished(context, marker.detail),
        Errand::Arrive => arrive(context, ETHERNET_LEN, Entry::Daemon),
        _ => return None,
    };
    Some(match outcome {
        // The host's own services are no destination for media.
        Err(Reason::NotBound) => Reason::NoRoute,
        Ok(reason) | Err(reason) => reason,
    })
}

#[inline(always)]
fn marker(context: &TcContext) -> Option<Marker> {
    Marker::from_source_mac(context.read(6)?)
}

#[inline(always)]
fn skb(context: &TcContext) -> &__sk_buff {
    // SAFETY: the kernel's context is valid for the whole run of the program.
    unsafe { &*context.skb.skb }
}

#[inline(always)]
fn parse(context: &TcContext, ip_at: usize) -> Result<Headers, Reason> {
    Headers::parse(context, ip_at, skb(context).protocol as u16).ok_or(Reason::NotBound)
}

#[inline(always)]
fn arrive(context: &TcContext, ip_at: usize, entry: Entry) -> Result<Reason, Reason> {
    handle(context, ip_at, parse(context, ip_at)?, entry)
}

#[inline(always)]
fn handle(
    context: &TcContext,
    ip_at: usize,
    headers: Headers,
    entry: Entry,
) -> Result<Reason, Reason> {
    if headers.piece == Piece::LaterFragment {
        return copy_fragment(context, ip_at, &headers, entry);
    }
    let bound = Bound::of(&headers, entry).ok_or(Reason::NotBound)?;
    if entry == Entry::Wire && bound.comes_through_host() {
        return Err(Reason::NotBound);
    }
    make_plain_ethernet(context, ip_at, headers.ipv4)?;
    if headers.piece == Piece::FirstFragment {
        return to_daemon(context, Marker::new(Errand::Arrive), headers.ipv4, Reason::Fragment);
    }
    let mut translation = Translation::EMPTY;
    let outcome = bound
        .decide(context, &headers, headers.is_probe(context, ETHERNET_LEN), &mut translation)
        .and_then(|()| forward::<false>(context, &headers, &bound, &translation));
    match outcome {
        Err(reason @ (Reason::Queued | Reason::Unconfirmed)) => {
            // The kernel segments the packet on its way to the daemon, which counts the segments.
            maps::add(&bound.state().handed, segments(context, &headers));
            to_daemon(context, Marker::new(Errand::Queue), headers.ipv4, reason)
        }
        Err(Reason::Probe) => {
            to_daemon(context, Marker::new(Errand::Probe), headers.ipv4, Reason::Probe)
        }
        outcome => outcome,
    }
}

/// A later fragment has no ports, so it may be the host's or a binding's. Both get it; only the
/// one that also gets the first fragment can finish the datagram.
#[inline(always)]
fn copy_fragment(
    context: &TcContext,
    ip_at: usize,
    headers: &Headers,
    entry: Entry,
) -> Result<Reason, Reason> {
    let ours =
        maps::lane(&headers.destination.address).is_some_and(|lane| entry.reaches(lane.role));
    // An application's packet reaches the daemon by just going on.
    if ours && entry == Entry::Wire && add_missing_link_header(context, ip_at, headers.ipv4).is_ok()
    {
        // SAFETY: the helper takes the context and integers.
        unsafe { bpf_clone_redirect(context.skb.skb, maps::settings().tap_ifindex, 0) };
    }
    Err(Reason::NotBound)
}

#[inline(always)]
fn release(context: &TcContext) -> Result<Reason, Reason> {
    let headers = parse(context, ETHERNET_LEN)?;
    let bound = Bound::of(&headers, Entry::Daemon).ok_or(Reason::NoPeer)?;
    let mut translation = Translation::EMPTY;
    let outcome = bound
        .translate(context, &headers, &mut translation)
        .and_then(|()| forward::<true>(context, &headers, &bound, &translation));
    // The daemon releases only what can leave, so there is no second round in its queue.
    outcome.map_err(|reason| if reason == Reason::Queued { Reason::NoPeer } else { reason })
}

/// Sends a fragment, a probe or an ICMP error that the daemon built.
#[inline(always)]
fn send_finished(context: &TcContext, local_port: u16) -> Result<Reason, Reason> {
    let headers = Headers::parse_ip(context, ETHERNET_LEN, skb(context).protocol as u16)
        .ok_or(Reason::NotBound)?;
    let bound =
        Bound::find(&headers.source.address, local_port, Entry::Daemon).ok_or(Reason::NoPeer)?;
    let length = u32::from(headers.ip_header_len) + u32::from(headers.transport_len);
    let source = &headers.source.address;
    let destination = &headers.destination.address;
    let may_deliver_locally = || bound.sends_to_local_sender(destination);
    send(context, bound.near_leg(), None, source, destination, length, may_deliver_locally)
}

#[inline(always)]
fn add_missing_link_header(context: &TcContext, ip_at: usize, ipv4: bool) -> Result<(), Reason> {
    if ip_at == ETHERNET_LEN {
        return Ok(());
    }
    // SAFETY: the helper takes the context and integers.
    succeeded(unsafe { bpf_skb_change_head(context.skb.skb, ETHERNET_LEN as u32, 0) })?;
    context.write(0, &Marker::new(Errand::Arrive).ethernet_header(ipv4))
}

/// Redirection needs a link header, and the VLAN of the way in says nothing about the way out.
#[inline(always)]
fn make_plain_ethernet(context: &TcContext, ip_at: usize, ipv4: bool) -> Result<(), Reason> {
    if skb(context).vlan_present != 0 {
        // SAFETY: the helper takes only the context.
        succeeded(unsafe { bpf_skb_vlan_pop(context.skb.skb) })?;
    }
    add_missing_link_header(context, ip_at, ipv4)
}

#[inline(always)]
fn segments(context: &TcContext, headers: &Headers) -> u32 {
    match skb(context).gso_size {
        0 => 1,
        size => headers.payload_len().div_ceil(size).max(1),
    }
}

/// Keeps the highest end of a segment, as a NAT drops what acknowledges more than it has been
/// shown.
#[inline(always)]
fn note_tcp_numbers(context: &TcContext, headers: &Headers, bound: &Bound) {
    let numbers = u64::from_be(context.read(headers.transport_at(ETHERNET_LEN) + 4).unwrap_or(0));
    let end = ((numbers >> 32) as u32).wrapping_add(headers.sequence_len());
    let noted = u64::from_be(bound.state().tcp_numbers.get());
    let highest = (noted >> 32) as u32;
    let is_repeated = noted != 0 && !headers.is_syn() && (end.wrapping_sub(highest) as i32) < 0;
    let next = if is_repeated { highest } else { end };
    bound.state().tcp_numbers.set((u64::from(next) << 32 | numbers & 0xffff_ffff).to_be());
}

#[inline(always)]
fn forward<const IS_RELEASED: bool>(
    context: &TcContext,
    headers: &Headers,
    bound: &Bound,
    translation: &Translation,
) -> Result<Reason, Reason> {
    if maps::settings().mss_limit != 0 && headers.protocol != UDP {
        note_tcp_numbers(context, headers, bound);
    }
    let changes_family = headers.ipv4 != translation.is_ipv4();
    if changes_family {
        change_family(context, headers)?;
    }
    rewrite(context, headers, translation, changes_family)?;
    let segments = segments(context, headers);
    let transport_at = ETHERNET_LEN + translation.ip_header_len(headers) as usize;
    bound.count_forwarded(headers, segments);
    let packet =
        Passing { payload_len: headers.payload_len(), segments, is_renumbered: IS_RELEASED };
    if let Some(change) = bound.pass_rtp(context, (transport_at & 0x7e) + 8, packet)? {
        let at = transport_at as u32 + 6;
        let flags = BPF_F_MARK_MANGLED_0.into();
        // SAFETY: the helper takes the context and integers, and checks the packet's bounds.
        succeeded(unsafe {
            bpf_l4_csum_replace(context.skb.skb, at, 0, change.fold().into(), flags)
        })?;
    }

    let payload_len = match skb(context).gso_size {
        0 => headers.payload_len(),
        size => size.min(headers.payload_len()),
    };
    let length =
        translation.ip_header_len(headers) + u32::from(headers.transport_header_len) + payload_len;
    send(
        context,
        bound.far_leg(),
        Some(bound.way_to_far_leg()),
        &translation.source.address,
        &translation.destination.address,
        length,
        || bound.has_far_local_sender(translation.destination.port),
    )
}

#[inline(always)]
fn change_family(context: &TcContext, headers: &Headers) -> Result<(), Reason> {
    if headers.ipv4 {
        // IPv6 needs the UDP checksum that IPv4 may leave out; the daemon computes it.
        if headers.protocol == UDP
            && context.read::<u16>(headers.checksum_at(ETHERNET_LEN)) == Some(0)
        {
            return Err(Reason::Queued);
        }
        if usize::from(headers.ip_header_len) != size_of::<Ipv4>() {
            return Err(Reason::RewriteFailed);
        }
    }
    let ethertype = if headers.ipv4 { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 };
    // SAFETY: the helper takes the context and integers.
    succeeded(unsafe { bpf_skb_change_proto(context.skb.skb, ethertype, 0) })?;
    context.write(12, &ethertype)
}

#[inline(always)]
fn rewrite(
    context: &TcContext,
    headers: &Headers,
    translation: &Translation,
    new_family: bool,
) -> Result<(), Reason> {
    // Keeps the sum that a NIC took over the whole packet right.
    let recompute = BPF_F_RECOMPUTE_CSUM.into();
    if !translation.is_ipv4() {
        store(context, ETHERNET_LEN, &translation.new_ipv6(headers), recompute)?;
    } else if new_family {
        store(context, ETHERNET_LEN, &translation.new_ipv4(headers), recompute)?;
    } else {
        let ip = context.read(ETHERNET_LEN).ok_or(Reason::RewriteFailed)?;
        context.write(ETHERNET_LEN, &translation.edit_ipv4(ip))?;
    }

    let transport_at = ETHERNET_LEN + translation.ip_header_len(headers) as usize;
    let (checksum_at, keep_zero) = match headers.protocol {
        UDP => (transport_at + 6, BPF_F_MARK_MANGLED_0),
        _ => (transport_at + 16, 0),
    };
    let update_checksum = |from: u32, to: u32, flags: u32| {
        let flags = u64::from(flags | keep_zero);
        // SAFETY: the helper takes the context and integers, and checks the packet's bounds.
        succeeded(unsafe {
            bpf_l4_csum_replace(context.skb.skb, checksum_at as u32, from.into(), to.into(), flags)
        })
    };
    context.write(transport_at, &translation.ports())?;
    update_checksum(0, translation.address_change(headers).fold().into(), BPF_F_PSEUDO_HDR)?;
    update_checksum(port_word(&headers.source, &headers.destination), translation.ports(), 4)?;

    // Every common stack puts the MSS option first.
    let limit = maps::settings().mss_limit;
    if limit != 0
        && headers.is_syn()
        && headers.transport_header_len >= 24
        && let Some([TCP_MSS_OPTION, mss]) = context.read::<[u16; 2]>(transport_at + 20)
        && u16::from_be(mss) > limit
    {
        context.write(transport_at + 22, &limit.to_be())?;
        update_checksum(mss.into(), limit.to_be().into(), 2)?;
    }
    Ok(())
}

/// The kernel's `struct bpf_redir_neigh`.
#[repr(C)]
struct Neighbour {
    family: u32,
    address: [u32; 4],
}

/// `may_deliver_locally` says whether the packet may go to a socket of this host, should its
/// destination be there.
#[inline(always)]
fn send(
    context: &TcContext,
    leg: &Leg,
    way: Option<Way>,
    source: &Address,
    destination: &Address,
    length: u32,
    may_deliver_locally: impl FnOnce() -> bool,
) -> Result<Reason, Reason> {
    let ipv4 = destination.is_ipv4();
    if leg.has(Leg::THROUGH_HOST) {
        return to_daemon(context, Marker::new(Errand::Send), ipv4, Reason::ForwardedTc);
    }
    let exit = &leg.exit;
    let too_big = |mtu| {
        to_daemon(context, Marker { errand: Errand::TooBig, detail: mtu }, ipv4, Reason::TooBig)
    };
    let (ifindex, mut neighbour) = match exit.ifindex {
        _ if exit.is_too_small_for(length) => return too_big(exit.mtu as u16),
        0 => {
            if let Some(hop) = way.as_ref().and_then(|way| way.recall(length)) {
                context.write(0, &hop.macs)?;
                // SAFETY: the helper takes only integers.
                unsafe { bpf_redirect(hop.ifindex, 0) };
                return Ok(Reason::ForwardedTc);
            }
            let mut lookup = Lookup::new(source, destination, length);
            match lookup.run(context.skb.skb.cast(), source, destination) {
                // This packet still takes the kernel's way, which keeps the neighbour's entry
                // fresh.
                outcome @ (Outcome::Found | Outcome::NoNeighbour) => {
                    if let Some(way) = way.filter(|_| outcome == Outcome::Found) {
                        way.remember(&lookup);
                    }
                    (
                        lookup.ifindex,
                        Neighbour { family: lookup.family.into(), address: lookup.next_hop },
                    )
                }
                Outcome::TooBig => return too_big(lookup.length),
                Outcome::Failed if may_deliver_locally() => return Ok(to_local_socket()),
                Outcome::Failed if maps::lane(destination).is_some() => {
                    return to_host(context, Errand::Arrive, ipv4);
                }
                Outcome::Failed => return Err(Reason::NoRoute),
            }
        }
        ifindex if ifindex == maps::settings().tap_ifindex => {
            return to_host(context, Errand::Deliver, ipv4);
        }
        LOOPBACK_IFINDEX => return to_local_translator(context, ipv4),
        ifindex => {
            let (family, address) = kernel_form(&exit.next_hop);
            (ifindex, Neighbour { family: family.into(), address })
        }
    };
    // The kernel resolves the neighbour, and queues the packet while it does.
    // SAFETY: `Neighbour` has the layout and size that the helper expects.
    unsafe {
        bpf_redirect_neigh(ifindex, (&raw mut neighbour).cast(), size_of::<Neighbour>() as i32, 0)
    };
    Ok(Reason::ForwardedTc)
}

/// With no neighbour named, the kernel routes the packet as one of the host's own, whose source may
/// be local.
#[inline(always)]
fn to_local_socket() -> Reason {
    // SAFETY: the helper takes a null pointer with a length of 0.
    unsafe { bpf_redirect_neigh(LOOPBACK_IFINDEX, core::ptr::null_mut(), 0, 0) };
    Reason::ForwardedTc
}

/// The frame's destination is not the interface's, so the stack drops it unless a translator's
/// program takes it.
#[inline(always)]
fn to_local_translator(context: &TcContext, ipv4: bool) -> Result<Reason, Reason> {
    context.write(0, &Marker::new(Errand::Arrive).ethernet_header(ipv4))?;
    // SAFETY: the helper takes only integers.
    unsafe { bpf_redirect(LOOPBACK_IFINDEX, 0) };
    Ok(Reason::ForwardedTc)
}

#[inline(always)]
fn to_host(context: &TcContext, errand: Errand, ipv4: bool) -> Result<Reason, Reason> {
    through_tap(context, Marker::new(errand), ipv4, BPF_F_INGRESS).map(|()| Reason::ForwardedTc)
}

#[inline(always)]
fn to_daemon(
    context: &TcContext,
    marker: Marker,
    ipv4: bool,
    reason: Reason,
) -> Result<Reason, Reason> {
    through_tap(context, marker, ipv4, 0).map(|()| reason)
}

#[inline(always)]
fn through_tap(context: &TcContext, marker: Marker, ipv4: bool, flags: u32) -> Result<(), Reason> {
    context.write(0, &marker.ethernet_header(ipv4))?;
    // SAFETY: the helper takes only integers.
    unsafe { bpf_redirect(maps::settings().tap_ifindex, flags.into()) };
    Ok(())
}
