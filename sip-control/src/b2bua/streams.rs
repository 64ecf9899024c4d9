//! Keeps a call's bindings in step with its descriptions.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    MediaRequest, MediaTicket, Side, StreamSummary,
    call::{Call, Context, Path, State},
    leg::{Addresses, Description},
    reanchoring::Standing,
    revision::Revision,
};
use crate::{
    media::{
        Anchor, BindingId, LegSignalling, LegSpec, MediaAddress, MediaCommand, MediaReply,
        Negotiation, Probe, Protocol, Rtp, SourcePort, forbidden_kind,
    },
    message::{Response, Status},
    sdp::{Adapter, Purpose, Sdp, Setup},
    time::Time,
};

/// The port of a party that will connect from one that it does not know yet (RFC 4145).
pub(super) const DISCARD_PORT: u16 = 9;
/// The wait before a translator is asked again grows from the first to the second.
pub(super) const TRANSLATOR_RETRY: [Duration; 2] =
    [Duration::from_millis(250), Duration::from_secs(30)];
/// How long signalling waits for a translator that does not answer. It covers a restart.
const STALL_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stream {
    pub anchor: Anchor,
    /// Which of a pool has the binding.
    pub translator: Option<SocketAddr>,
    pub protocol: Protocol,
    #[serde(default)]
    pub negotiation: Negotiation,
    /// The translator has seen the two ends turn to ZRTP.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub carries_zrtp: bool,
    /// For leg A and leg B.
    #[serde(default)]
    revisions: [Revision; 2],
    /// What the translator was last asked for.
    #[serde(skip)]
    pub applied: Option<Box<Update>>,
    #[serde(skip)]
    pub standing: Standing,
    /// When they were last counted.
    #[serde(skip)]
    pub packets: Option<u64>,
}

/// All that a translator is told about a binding.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Update {
    protocol: Protocol,
    legs: [LegSpec; 2],
    signalling: [LegSignalling; 2],
}

impl Call {
    pub fn stream(&self, line: usize) -> Option<&Stream> {
        self.streams.get(line)?.as_ref()
    }

    pub fn uses(&self, binding: BindingId) -> bool {
        self.streams.iter().flatten().any(|stream| stream.anchor.id == binding)
    }

    fn command(&mut self, cx: &mut Context<'_>, request: MediaRequest) {
        self.media_replies_due += 1;
        cx.media_commands.push_back(request);
    }

    pub fn create_binding(&mut self, cx: &mut Context<'_>, line: usize, protocol: Protocol) {
        let ticket = MediaTicket { call: self.key, line, translator: None };
        self.command(
            cx,
            MediaRequest::new(
                ticket,
                MediaCommand::Create { label: self.call_id().to_owned(), protocol },
            ),
        );
    }

    pub fn stall_ends(&self) -> Option<Time> {
        self.stalled_since.map(|since| since + STALL_PATIENCE)
    }

    pub fn retry_media(&mut self, now: Time) {
        let stalled_for = now - *self.stalled_since.get_or_insert(now);
        self.media_retry_at =
            Some(now + stalled_for.clamp(TRANSLATOR_RETRY[0], TRANSLATOR_RETRY[1]));
    }

    /// Whether a description can be handled now. If not, the missing bindings have been asked for.
    pub fn has_streams_for(&mut self, cx: &mut Context<'_>, sdp: &Sdp) -> bool {
        if self.allocation_failure.is_some() || self.state == State::Ended {
            return true;
        }
        let lines = sdp.media().iter().enumerate();
        let missing: Vec<_> = lines
            .filter(|(line, media)| media.address.is_some() && self.stream(*line).is_none())
            .collect();
        // Otherwise the reply to an earlier update could be taken for the reply to this.
        if self.media_replies_due == 0 {
            for (line, media) in &missing {
                self.allocating[*line] = true;
                self.create_binding(cx, *line, media.protocol);
            }
        }
        missing.is_empty()
    }

    pub fn handle_media_reply(
        &mut self,
        cx: &mut Context<'_>,
        ticket: MediaTicket,
        reply: MediaReply,
    ) {
        if let MediaReply::Deleted(traffic) = reply {
            return self.note_deletion(ticket.translator, traffic);
        }
        let line = ticket.line;
        self.media_replies_due = self.media_replies_due.saturating_sub(1);
        if self.streams.len() <= line {
            self.streams.resize(line + 1, None);
        }
        let was_allocating = std::mem::take(&mut self.allocating[line]);
        match (reply, &mut self.streams[line]) {
            (MediaReply::Created(anchor), stream) => {
                let translator = ticket.translator;
                let new = Stream {
                    anchor,
                    translator,
                    protocol: stream.as_ref().map_or(Protocol::Udp, |old| old.protocol),
                    negotiation: stream.as_ref().map(|old| old.negotiation).unwrap_or_default(),
                    carries_zrtp: stream.as_ref().is_some_and(|old| old.carries_zrtp),
                    revisions: Default::default(),
                    applied: None,
                    standing: Standing::Bound,
                    packets: None,
                };
                if let Some(old) = stream.replace(new) {
                    self.retire(cx, &old, translator);
                }
            }
            (_, Some(stream)) if stream.standing.is_being_replaced() => {
                self.replacement_failed(cx.now, line)
            }
            (MediaReply::Updated { backlog }, _) => {
                self.stalled_since.take_if(|_| self.media_retry_at.is_none());
                self.postpone_optimization(cx.now, backlog);
            }
            (MediaReply::Gone, Some(_)) => self.lose_binding(line),
            (MediaReply::Refused(cause), _) if was_allocating => {
                self.allocation_failure = Some(cause)
            }
            (MediaReply::Unreachable, _) if was_allocating => {
                self.allocation_failure = Some("the media translator does not answer".to_owned());
            }
            (MediaReply::Refused(cause), Some(_)) => {
                tracing::warn!(
                    call_id = self.call_id(),
                    cause,
                    "the translator refused a change, so the call ends"
                );
                self.end_with("no binding", &Response::refusal(Status::NOT_ACCEPTABLE_HERE, cause));
                self.withdraw_unsent_invite();
            }
            (MediaReply::Unreachable, Some(stream)) => {
                stream.applied = None;
                self.retry_media(cx.now);
            }
            (_, None) | (MediaReply::Deleted(_), _) => {}
        }
        if self.media_replies_due == 0 {
            self.drain_inbox(cx);
        }
    }

    pub fn set_description(&mut self, side: Side, description: Option<Description>) {
        let media = description.iter().flat_map(|description| description.sdp.media());
        for (stream, media) in self.streams.iter_mut().zip(media) {
            if let Some(stream) = stream {
                stream.protocol = media.protocol;
            }
        }
        self.leg_mut(side).description = description;
        self.count_description(side);
    }

    /// Each offer and each answer opens the latches of both legs.
    pub fn count_description(&mut self, from: Side) {
        for stream in self.streams.iter_mut().flatten() {
            stream.negotiation.note_description(self.state == State::Confirmed);
            stream.revisions[from as usize].confirm();
        }
    }

    pub fn free_stream(&mut self, cx: &mut Context<'_>, line: usize) {
        if let Some(stream) = self.streams.get_mut(line).and_then(Option::take) {
            self.delete_binding(cx, stream.translator, stream.anchor.id);
        }
    }

    /// A media line that either side has refused is off for both.
    pub fn free_disabled_streams(&mut self, cx: &mut Context<'_>) {
        for line in 0..self.streams.len() {
            if self.is_negotiating() || self.legs.iter().all(|leg| leg.address(line).is_some()) {
                continue;
            }
            self.free_stream(cx, line);
            for leg in &mut self.legs {
                let known = [
                    leg.description.as_mut().map(|description| &mut description.addresses),
                    leg.told.as_mut(),
                ];
                known
                    .into_iter()
                    .flatten()
                    .filter_map(|addresses| addresses.get_mut(line))
                    .for_each(|at| *at = None);
            }
        }
    }

    pub fn is_direct_for(&self, side: Side) -> bool {
        self.path == Path::Direct || self.path == Path::Trying(side)
    }

    /// Where the peer on `side` should send each media line.
    pub fn addresses_for(&self, side: Side) -> Addresses {
        let own = self.leg(side).description.as_ref();
        let mut addresses =
            self.addresses_toward(side, own.map(|description| &description.addresses));
        own.iter().for_each(|own| own.leave_out_idle(&mut addresses));
        addresses
    }

    /// As [`Self::addresses_for`], for a peer that receives at `near`.
    pub fn addresses_toward(&self, side: Side, near: Option<&Addresses>) -> Addresses {
        let far = self
            .leg(side.other())
            .description
            .iter()
            .flat_map(|description| &description.addresses);
        let near = |line: usize| *near?.get(line)?;
        far.enumerate()
            .map(|(line, far)| self.address_for(side, line, near(line), (*far)?))
            .collect()
    }

    fn address_for(
        &self,
        side: Side,
        line: usize,
        near: Option<MediaAddress>,
        far: MediaAddress,
    ) -> Option<MediaAddress> {
        let leg = self.leg(side);
        let anchor = &self.stream(line)?.anchor;
        if self.is_direct_for(side) {
            return Some(far);
        }
        let address = match &leg.radio {
            Some(radio) => radio.announced.access.address,
            None => anchor.address_for(near.map_or(leg.flow.local.ip(), |near| near.address))?,
        };
        let address = match address {
            _ if !far.address.is_unspecified() => address,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Some(MediaAddress::new(address, anchor.ports[side as usize]))
    }

    /// The other leg's description, as the peer on `side` should know it.
    pub fn render(&mut self, side: Side, addresses: &Addresses, purpose: Purpose<'_>) -> Bytes {
        let [own, far] = [side, side.other()].map(|side| self.leg(side).description.as_ref());
        let content = far.map(|far| match own {
            Some(Description { guest: Some(guest), .. }) if !matches!(purpose, Purpose::Relay) => {
                guest.view.clone()
            }
            // The two ends have never agreed on the number of media lines.
            Some(own) if self.was_transferred => far.sdp.in_shape_of(own.own_sdp()),
            _ => far.sdp.clone(),
        });
        content
            .map(|content| self.leg_mut(side).render(&content, addresses, purpose))
            .unwrap_or_default()
    }

    /// As [`Self::render`], for a description that takes effect as it is sent.
    pub fn tell(&mut self, side: Side, purpose: Purpose<'_>) -> Bytes {
        let addresses = self.addresses_for(side);
        let text = self.render(side, &addresses, purpose);
        let leg = self.leg_mut(side);
        leg.told = Some(addresses);
        if let Some(radio) = &mut leg.radio {
            radio.sending = radio.announced.access;
        }
        text
    }

    pub fn update_bindings(&mut self, cx: &mut Context<'_>) {
        // Out of the path, the binding stays as it was, for the packets that are still on their way
        // to it.
        if self.path == Path::Direct || self.media_retry_at.is_some() {
            return;
        }
        for line in 0..self.streams.len() {
            let Some(stream) = self.stream(line).filter(|stream| stream.standing.takes_updates())
            else {
                continue;
            };
            let mut wanted = Update {
                protocol: stream.protocol,
                legs: Side::BOTH.map(|side| self.leg_spec(side, line)),
                signalling: Side::BOTH.map(|side| self.leg_signalling(side, line, stream)),
            };
            let mut revisions = stream.revisions;
            if !self.is_on_device() {
                (0..2).for_each(|leg| {
                    revisions[leg].stamp(&wanted.legs[leg], &mut wanted.signalling[leg])
                });
            }
            if stream.applied.as_deref() != Some(&wanted)
                && !self.can_wait(line, stream, &wanted.legs)
            {
                let ticket = MediaTicket { call: self.key, line, translator: stream.translator };
                let legs = Box::new(wanted.legs.clone());
                let command =
                    MediaCommand::Update { id: stream.anchor.id, protocol: wanted.protocol, legs };
                self.command(cx, MediaRequest { ticket, command, signalling: wanted.signalling });
                if let Some(stream) = &mut self.streams[line] {
                    stream.applied = Some(Box::new(wanted));
                    stream.revisions = revisions;
                }
            }
        }
    }

    /// A new binding keeps what outruns the answer, so an offer alone needs no trip to the
    /// translator, unless that might refuse it.
    fn can_wait(&self, line: usize, stream: &Stream, legs: &[LegSpec; 2]) -> bool {
        let is_unanswered = self.state != State::Confirmed
            && self.legs.iter().any(|leg| leg.address(line).is_none());
        let is_fit = |remote: MediaAddress| {
            forbidden_kind(remote.address).is_none()
                && stream
                    .anchor
                    .addresses
                    .iter()
                    .any(|own| own.is_ipv4() == remote.address.is_ipv4())
        };
        let is_plain =
            |leg: &LegSpec| !leg.hold && leg.access.is_none() && leg.remote.is_none_or(is_fit);
        legs.iter().all(|leg| leg.remote.is_none())
            || stream.applied.is_none() && is_unanswered && legs.iter().all(is_plain)
    }

    fn leg_spec(&self, side: Side, line: usize) -> LegSpec {
        let leg = self.leg(side);
        let mut spec = LegSpec {
            hold: leg.is_held(),
            // Media may outrun an answer, and a trim peer may be replaced by the one beyond it.
            expect_move: leg.address(line).is_none()
                || leg.supports_trim
                || leg.radio.is_some()
                || self.transfer.as_ref().is_some_and(|transfer| transfer.side == side),
            rtp: self.rtp_spec(side, line),
            rtcp_mux: self.adapter(side.other(), line).is_some_and(|adapter| adapter.splits_rtcp),
            subscriber: leg.subscriber.as_ref().map(ToString::to_string),
            serial: leg.moves,
            ..LegSpec::default()
        };
        if let Some(radio) = &leg.radio {
            let answered = self.leg(side.other()).address(line).is_some();
            let probe = if radio.direct { Probe::Watch } else { Probe::KeepAlive };
            spec.probe = Some(probe).filter(|_| leg.supports_trim && answered && !spec.hold);
            spec.access = Some(radio.sending);
            spec.settle_ms = radio.settle.as_millis() as u32;
        }
        let media = leg
            .description
            .as_ref()
            .filter(|own| !own.is_idle(line))
            .and_then(|own| own.sdp.media().get(line));
        let Some((mut remote, media)) =
            leg.address(line).filter(|remote| !remote.address.is_unspecified()).zip(media)
        else {
            return spec;
        };
        // The AS takes the family of the device's address, and will name one of that family.
        if spec.access.is_some_and(|access| access.address.is_ipv4() != remote.address.is_ipv4()) {
            return LegSpec { hold: true, probe: None, ..spec };
        }
        let is_application = self.is_on_device() && side == Side::A;
        if is_application {
            // A phone may name any address of the host, but routing gives its packets the internal
            // one.
            remote.address = leg.flow.local.ip();
        }
        spec.source_port = match media.protocol {
            Protocol::Tcp if media.setup == Some(Setup::Passive) => SourcePort::Exact,
            Protocol::Tcp => SourcePort::Latch,
            Protocol::Udp if is_application && remote.port == DISCARD_PORT => SourcePort::Follow,
            Protocol::Udp if is_application => SourcePort::Any,
            Protocol::Udp => SourcePort::Exact,
        };
        if remote.port == DISCARD_PORT && spec.source_port != SourcePort::Exact {
            remote = MediaAddress::new(remote.address, 0);
        }
        let nat = leg.description.as_ref().and_then(|description| description.nat);
        if let Some(nat) = nat.filter(|nat| nat.private == remote.address) {
            // An agent opens its NAT with a probe. A plain phone may only listen, so its port is
            // worth a try.
            remote = if leg.supports_trim {
                MediaAddress::new(nat.public, 0)
            } else {
                MediaAddress { address: nat.public, ..remote }
            };
            spec.source_port = SourcePort::Latch;
        }
        LegSpec { remote: leg.redirection(line).or(Some(remote)), ..spec }
    }

    fn adapter(&self, side: Side, line: usize) -> Option<&Adapter> {
        self.leg(side).description.as_ref()?.guest.as_ref()?.line(line)
    }

    fn rtp_spec(&self, side: Side, line: usize) -> Option<Rtp> {
        let media = |side: Side| self.leg(side).description.as_ref()?.sdp.media().get(line);
        let offer = media(self.caller)?;
        let answer = media(self.caller.other())?;
        let is_encrypted =
            offer.is_encrypted && answer.is_encrypted || self.stream(line)?.carries_zrtp;
        if self.is_on_device() || is_encrypted || answer.protocol != Protocol::Udp {
            return None;
        }
        let own = self.adapter(side, line);
        let far = self.adapter(side.other(), line);
        let is_unspliced = self.is_unspliced(side, line);
        // This ends the renumbering that an earlier transfer has set up.
        if is_unspliced && own.or(far).is_none() {
            return None;
        }
        // Between two guests, both changes apply in turn.
        let first = own.map_or(&[][..], |own| &own.to_far);
        let second = far.map_or(&[][..], |far| &far.to_guest);
        let changed = |pairs: &[[u8; 2]], kind| {
            pairs.iter().find(|pair| pair[0] == kind).map_or(kind, |pair| pair[1])
        };
        let kinds = first.iter().chain(second).map(|pair| pair[0]);
        Some(Rtp {
            clock_rate: own.or(far).and_then(|adapter| adapter.clock_rate).or(answer.clock_rate)?,
            device: if is_unspliced { 0 } else { self.leg(side).device },
            payload_types: kinds
                .map(|kind| [kind, changed(second, changed(first, kind))])
                .take(4)
                .collect(),
        })
    }

    pub fn stream_summaries(&self) -> Vec<StreamSummary> {
        let summary = |(line, stream): (usize, &Option<Stream>)| {
            let Stream { anchor, protocol, translator, .. } = stream.clone()?;
            let remotes =
                self.legs.each_ref().map(|leg| leg.redirection(line).or(leg.address(line)));
            Some(StreamSummary { protocol, anchor, translator, remotes })
        };
        self.streams.iter().enumerate().filter_map(summary).collect()
    }
}
