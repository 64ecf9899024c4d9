//! What a media line's binding must be, as it follows from the session.

use crate::{
    b2bua::{
        session::{APPLICATION, BindingUpdate, DISCARD_PORT, Leg, Session, Stream},
        types::Side,
    },
    media::{LegSignalling, LegSpec, MediaAddress, Probe, Protocol, Rtp, SourcePort},
    sdp::{Adapter, Media, Setup},
};

/// The most payload types that a translator renumbers on one leg.
const MAX_PAYLOAD_TYPES: usize = 4;

/// All that the translator must know of `line`. `transferring` is the leg that another device is
/// about to take.
pub fn wanted(
    session: &Session,
    line: usize,
    stream: &Stream,
    transferring: Option<Side>,
) -> BindingUpdate {
    BindingUpdate {
        protocol: stream.protocol(),
        legs: Side::BOTH.map(|side| leg_spec(session, side, line, transferring == Some(side))),
        signalling: Side::BOTH.map(|side| leg_signalling(session, side, line, stream)),
    }
}

fn adapter(leg: &Leg, line: usize) -> Option<&Adapter> {
    leg.description()?.adapter(line)
}

fn leg_spec(session: &Session, side: Side, line: usize, is_transferring: bool) -> LegSpec {
    let leg = session.leg(side);
    let far = session.leg(side.other());
    let access = session.access(side);
    let mut spec = LegSpec {
        hold: leg.buffering().is_active(),
        // Media may outrun an answer, and a trim peer may be replaced by the one beyond it.
        expect_move: leg.address(line).is_none()
            || leg.supports_trim()
            || access.is_some()
            || is_transferring,
        rtp: rtp_spec(session, side, line),
        rtcp_mux: adapter(far, line).is_some_and(|adapter| adapter.splits_rtcp),
        subscriber: leg.identity().map(ToString::to_string),
        serial: leg.offers().moves().behind_nat,
        ..LegSpec::default()
    };
    if let Some(access) = access {
        let can_probe = leg.supports_trim() && far.address(line).is_some() && !spec.hold;
        let probe = if access.is_direct() { Probe::Watch } else { Probe::KeepAlive };
        spec.probe = can_probe.then_some(probe);
        spec.access = Some(access.sending());
        spec.settle_ms = access.settle().as_millis() as u32;
    }
    let description = leg.description().filter(|own| !own.is_idle(line));
    let Some(media) = description.and_then(|own| own.sdp().media().get(line)) else { return spec };
    let Some(described) = leg.address(line).filter(|it| !it.address.is_unspecified()) else {
        return spec;
    };
    // The AS takes the family of the device's address, and will name one of that family.
    if spec.access.is_some_and(|own| own.address.is_ipv4() != described.address.is_ipv4()) {
        return LegSpec { hold: true, probe: None, ..spec };
    }
    let is_application = session.is_on_device() && side == APPLICATION;
    let (remote, source_port) = remote_of(leg, described, media, is_application);
    LegSpec { remote: Some(leg.redirection(line).unwrap_or(remote)), source_port, ..spec }
}

/// Where to send to a peer that has named `described`, and from which ports it may send.
fn remote_of(
    leg: &Leg,
    described: MediaAddress,
    media: &Media,
    is_application: bool,
) -> (MediaAddress, SourcePort) {
    let mut remote = described;
    if is_application {
        // A phone may name any address of the host, but routing gives its packets the internal one.
        remote.address = leg.flow().local.ip();
    }
    let source_port = match media.protocol {
        Protocol::Tcp if media.setup == Some(Setup::Passive) => SourcePort::Exact,
        Protocol::Tcp => SourcePort::Latch,
        Protocol::Udp if is_application && remote.port == DISCARD_PORT => SourcePort::Follow,
        Protocol::Udp if is_application => SourcePort::Any,
        Protocol::Udp => SourcePort::Exact,
    };
    if remote.port == DISCARD_PORT && source_port != SourcePort::Exact {
        remote = MediaAddress::new(remote.address, 0);
    }
    let nat = leg.description().and_then(|description| description.nat());
    match nat.filter(|nat| nat.private == remote.address) {
        None => (remote, source_port),
        // An agent opens its NAT with a probe.
        Some(nat) if leg.supports_trim() => (MediaAddress::new(nat.public, 0), SourcePort::Latch),
        // A plain phone may only listen, so its port is worth a try.
        Some(nat) => (MediaAddress { address: nat.public, ..remote }, SourcePort::Latch),
    }
}

/// What the translator needs to find a peer that is not where its description says.
fn leg_signalling(session: &Session, side: Side, line: usize, stream: &Stream) -> LegSignalling {
    let mut signalling = LegSignalling::default();
    if session.is_on_device() {
        return signalling;
    }
    let leg = session.leg(side);
    let nat = leg.description().and_then(|description| description.nat());
    // An agent knows of its NAT, and an operator's order is meant exactly.
    let is_exact = leg.supports_trim() && nat.is_none() || leg.redirection(line).is_some();
    let owes_ack = leg.owes_answer() || session.acks().is_due_from(side);
    signalling.unacknowledged = owes_ack && stream.negotiation().renegotiated;
    if let Some(described) = leg.address(line).filter(|_| !is_exact) {
        signalling.described = Some(described.address);
        signalling.sip_source =
            nat.map(|nat| nat.public).or_else(|| leg.signalling().peer_address());
        signalling.behind_nat = nat.is_some();
        signalling.negotiation = stream.negotiation();
    }
    signalling
}

/// Whether a device that has taken the leg keeps its own RTP numbers, because repair packets quote
/// them.
fn keeps_own_numbers(session: &Session, side: Side, line: usize) -> bool {
    let leg = session.leg(side);
    match leg.description().and_then(|description| description.transfer_target()) {
        Some(target) => target.is_unspliced(line),
        None if leg.offers().moves().to_other_device == 0 => false,
        None => session.agreement(side).is_some_and(|agreed| agreed.has_repair_stream(line)),
    }
}

/// How the translator makes one RTP stream of those of a leg's successive devices.
fn rtp_spec(session: &Session, side: Side, line: usize) -> Option<Rtp> {
    let media = |side: Side| session.leg(side).description()?.sdp().media().get(line);
    let offer = media(session.caller())?;
    let answer = media(session.callee())?;
    let is_encrypted = offer.is_encrypted && answer.is_encrypted
        || session.bindings().stream(line)?.carries_zrtp();
    if session.is_on_device() || is_encrypted || answer.protocol != Protocol::Udp {
        return None;
    }
    let own = adapter(session.leg(side), line);
    let far = adapter(session.leg(side.other()), line);
    let keeps_own_numbers = keeps_own_numbers(session, side, line);
    // This ends the renumbering that an earlier transfer has set up.
    if keeps_own_numbers && own.or(far).is_none() {
        return None;
    }
    let device = session.leg(side).offers().moves().to_other_device;
    Some(Rtp {
        clock_rate: own.or(far).and_then(|adapter| adapter.clock_rate).or(answer.clock_rate)?,
        device: if keeps_own_numbers { 0 } else { device },
        payload_types: chain_payload_types(
            own.map_or(&[], |own| &own.to_far),
            far.map_or(&[], |far| &far.to_guest),
        ),
    })
}

/// Where both ends have moved to other devices, both changes of payload types apply in turn.
fn chain_payload_types(first: &[[u8; 2]], second: &[[u8; 2]]) -> Vec<[u8; 2]> {
    let changed = |pairs: &[[u8; 2]], kind| {
        pairs.iter().find(|pair| pair[0] == kind).map_or(kind, |pair| pair[1])
    };
    let kinds = first.iter().chain(second).map(|pair| pair[0]);
    kinds
        .map(|kind| [kind, changed(second, changed(first, kind))])
        .take(MAX_PAYLOAD_TYPES)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::{
            session::{Description, testing::Bench},
            testing::{ALICE, ELSEWHERE, audio, media_at},
        },
        flow::Nat,
    };

    #[test]
    fn an_agent_behind_nat_is_sent_nothing_until_its_port_is_known() {
        let mut session = Bench::new().established();
        assert_eq!(leg_spec(&session, Side::A, 0, false).remote, Some(media_at(ALICE)));
        let nat = Nat { private: ALICE.parse().unwrap(), public: ELSEWHERE.parse().unwrap() };
        let behind_nat = Description::new(audio(ALICE, 1), Some(nat));
        session.leg_mut(Side::A).offers_mut().replace_description(Some(behind_nat));
        let spec = leg_spec(&session, Side::A, 0, false);
        assert_eq!(spec.remote, Some(MediaAddress::new(nat.public, 0)));
        assert_eq!(spec.source_port, SourcePort::Latch);
    }

    #[test]
    fn two_changes_of_a_payload_type_become_one() {
        assert_eq!(chain_payload_types(&[[96, 97]], &[[97, 110]]), [[96, 110], [97, 110]]);
    }
}
