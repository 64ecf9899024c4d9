//! Matches one media line of another device to what the two ends of a call have agreed.

use super::{
    agreement::Agreement,
    edit::SectionEdit,
    format_match::{CommonFormat, FormatMatch, counterpart, describe_codecs, kept, terms},
    target::{Adapter, Incompatibility},
};
use crate::sdp::{
    description::Sdp,
    direction::Direction,
    formats::{Extension, Format},
    media::Media,
};

/// This header extension carries the value of `a=mid`.
const MID_EXTENSION: &str = "urn:ietf:params:rtp-hdrext:sdes:mid";
const BOTH_WAYS: Direction = Direction { sends: true, receives: true };

/// A media line that a device takes.
pub(super) struct LineMatch<'a> {
    /// Of the far end's description, for the device.
    pub view: SectionEdit<'a>,
    /// Of the near end's description, for the far end.
    pub proposal: SectionEdit<'a>,
    /// Whether the far end must hear that proposal.
    pub needs_proposal: bool,
    pub adapter: Adapter,
    /// The device's stream must keep its own SSRC and sequence numbers.
    pub is_unspliced: bool,
}

impl<'a> Agreement<'a> {
    /// Each end's first choice, since the far end may send either, and then what goes along with
    /// those.
    pub(super) fn in_use(&self, line: usize) -> Vec<CommonFormat> {
        let near = self.near.formats(line);
        let far = self.far.formats(line);
        let of_near = |own: &Format| {
            Some(CommonFormat { near: own.clone(), far: counterpart(own, &far)?.clone() })
        };
        let of_far = |own: &Format| {
            Some(CommonFormat { near: counterpart(own, &near)?.clone(), far: own.clone() })
        };
        let is_codec = |format: &&Format| !format.is_auxiliary();
        let firsts = [
            near.iter().filter(is_codec).find_map(of_near),
            far.iter().filter(is_codec).find_map(of_far),
        ];
        let mut used: Vec<CommonFormat> = firsts.into_iter().flatten().collect();
        used.dedup_by(|one, other| {
            one.near.payload_type == other.near.payload_type
                || one.far.payload_type == other.far.payload_type
        });
        let clock_rate = used.first().map(|format| format.far.clock_rate);
        for name in ["telephone-event", "cn", "red", "ulpfec", "parityfec", "flexfec", "flexfec-03"]
        {
            let shared = far.iter().filter(|format| format.name == name).filter_map(of_far);
            used.extend(shared.min_by_key(|shared| Some(shared.far.clock_rate) != clock_rate));
        }
        let repeating = |formats: &[Format], repeated: &Format| {
            formats
                .iter()
                .find(|format| format.retransmitted_type() == Some(repeated.payload_type))
                .cloned()
        };
        let retransmission = |shared: &CommonFormat| {
            Some(CommonFormat {
                near: repeating(&near, &shared.near)?,
                far: repeating(&far, &shared.far)?,
            })
        };
        used.extend(used.iter().filter_map(retransmission).collect::<Vec<_>>());
        used
    }

    /// Whether a line has retransmissions or FEC, whose packets name the sequence numbers of
    /// others.
    pub(crate) fn has_repair_stream(&self, line: usize) -> bool {
        self.in_use(line).iter().any(|shared| shared.far.quotes_sequence_numbers())
    }

    /// The header extensions that both ends have, as `own` numbers them.
    fn shared_extensions(own: &'a Sdp, other: &Sdp, line: usize) -> Vec<Extension<'a>> {
        let mut extensions = own.extensions(line);
        let others = other.extensions(line);
        extensions.retain(|extension| others.iter().any(|other| other.uri == extension.uri));
        extensions
    }

    /// Whether the near end has put the line on hold. The next device could not resume it, so the
    /// move does.
    fn is_held_by_near_end(&self, line: usize) -> bool {
        let media = &self.near.media()[line];
        !media.direction.receives
            || media.address.is_some_and(|media| media.address.is_unspecified())
    }

    /// How the far end's media line is offered to a device.
    pub(super) fn offer_line(&self, line: usize) -> SectionEdit<'a> {
        let mut formats = Vec::new();
        for shared in self.in_use(line) {
            if shared.builds_on(&formats) {
                formats.push(kept(
                    &shared.far,
                    shared.far.payload_type,
                    terms(&shared.far, &shared.near),
                ));
            }
        }
        SectionEdit {
            formats: Some(formats).filter(|formats| !formats.is_empty()),
            extensions: Some(Self::shared_extensions(self.far, self.near, line)),
            direction: self.is_held_by_near_end(line).then_some(BOTH_WAYS),
            drops_source_groups: !self.has_repair_stream(line),
            drops_rtcp_mux: !self.is_multiplexed(line),
            ..SectionEdit::default()
        }
    }

    pub(super) fn match_line(
        &self,
        line: usize,
        target: &'a Sdp,
        is_offer: bool,
    ) -> Result<LineMatch<'a>, Incompatibility> {
        let [own, theirs] =
            [target, self.far].map(|sdp| sdp.kinds_and_formats().nth(line).unwrap_or_default());
        let media =
            target.media().get(line).filter(|media| media.address.is_some() && own.0 == theirs.0);
        let media = media.ok_or(Incompatibility::NoAudio(line + 1))?;
        let used = self.in_use(line);
        if used.is_empty() && own != theirs {
            return Err(Incompatibility::Codec(theirs.1.to_owned()));
        }
        let offered = if target.transport(line).starts_with("RTP/AVP") {
            target.formats(line)
        } else {
            Vec::new()
        };
        let mut formats = FormatMatch::default();
        for shared in &used {
            match formats.add(shared, &offered, is_offer) {
                true => {}
                false if shared.far.is_auxiliary() => formats.leave_out(shared),
                false => return Err(Incompatibility::Codec(describe_codecs(&used))),
            }
        }
        let is_multiplexed = self.is_multiplexed(line) && media.is_multiplexed;
        let is_rtp = !used.is_empty();
        let mut matched = LineMatch {
            view: SectionEdit {
                transport: Some(target.transport(line)),
                formats: is_rtp.then_some(formats.view),
                drops_source_groups: !formats.has_repair_stream,
                drops_rtcp_mux: !is_multiplexed,
                ..SectionEdit::default()
            },
            proposal: SectionEdit {
                formats: is_rtp.then_some(formats.proposal),
                drops_source_groups: !formats.has_repair_stream,
                drops_rtcp_mux: !self.is_multiplexed(line),
                ..SectionEdit::default()
            },
            needs_proposal: formats.needs_proposal,
            adapter: Adapter {
                splits_rtcp: self.is_multiplexed(line) && !is_multiplexed,
                ..formats.adapter
            },
            // Even for a device without a repair stream: the old one's last packet may have been of
            // that.
            is_unspliced: used.iter().any(|shared| shared.far.quotes_sequence_numbers()),
        };
        if matched.is_unspliced && !self.near.sources(line).is_empty() {
            matched.proposal.sources = Some(target.sources(line));
            matched.needs_proposal = true;
        }
        self.match_extensions(line, target, &mut matched);
        self.match_direction(line, target, &mut matched);
        Ok(matched)
    }

    /// No translator renumbers header extensions, and a session may not (RFC 8285, 7). So one that
    /// differs is removed.
    fn match_extensions(&self, line: usize, target: &Sdp, matched: &mut LineMatch<'a>) {
        let numberings = [self.near, self.far, target].map(|sdp| sdp.extensions(line));
        let is_carried = |extension: &Extension<'_>| {
            let is_same =
                |other: &Extension<'_>| other.id == extension.id && other.uri == extension.uri;
            numberings.iter().all(|numbering| numbering.iter().any(is_same))
                && (extension.uri != MID_EXTENSION || target.mid(line) == self.near.mid(line))
        };
        let of_near = Self::shared_extensions(self.near, self.far, line);
        let of_far = Self::shared_extensions(self.far, self.near, line);
        matched.needs_proposal |= !of_near.iter().all(is_carried);
        matched.proposal.extensions = Some(of_near.into_iter().filter(is_carried).collect());
        matched.view.extensions = Some(of_far.into_iter().filter(is_carried).collect());
    }

    /// The far end must hear of it when the device takes a line off hold, or puts it on hold.
    fn match_direction(&self, line: usize, target: &Sdp, matched: &mut LineMatch<'a>) {
        let near = &self.near.media()[line];
        let far = &self.far.media()[line];
        let own = &target.media()[line];
        let host = |media: &Media| {
            media.address.map(|media| media.address).filter(|ip| !ip.is_unspecified())
        };
        let differs = if self.is_held_by_near_end(line) {
            matched.view.direction = Some(BOTH_WAYS);
            matched.proposal.connection = host(own).filter(|_| host(near).is_none());
            own.direction != near.direction || matched.proposal.connection.is_some()
        } else {
            far.direction.sends && !own.direction.receives
        };
        matched.proposal.direction = differs.then_some(own.direction);
        matched.needs_proposal |= differs;
    }
}
