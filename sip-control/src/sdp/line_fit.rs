//! Fits one media line of another device to what the two ends of a call have agreed.

use super::{
    Adapter, Agreement, Direction, Format, Incompatibility, Sdp,
    parameters::Parameters,
    tailoring::{Extension, Kept, Tailoring},
};
use crate::syntax::number;

/// Most payload types that a translator changes in one direction.
const MAX_CHANGED_TYPES: usize = 4;
/// This header extension carries the value of `a=mid`.
const MID_EXTENSION: &str = "urn:ietf:params:rtp-hdrext:sdes:mid";
const BOTH_WAYS: Direction = Direction { sends: true, receives: true };

/// A format that both ends have, each as it describes it.
pub(super) struct Shared {
    near: Format,
    pub far: Format,
}

/// A media line that a device takes.
pub(super) struct LineFit<'a> {
    /// Of the far end's description, for the device.
    pub view: Tailoring<'a>,
    /// Of the near end's description, for the far end.
    pub proposal: Tailoring<'a>,
    /// Whether the far end must hear that proposal.
    pub needs_proposal: bool,
    pub adapter: Adapter,
    /// The device's stream must keep its own SSRC and sequence numbers.
    pub is_unspliced: bool,
}

/// `format` among another end's. Ends that have agreed against a codec's rules still mean it by its
/// number.
fn counterpart<'a>(format: &Format, others: &'a [Format]) -> Option<&'a Format> {
    let has_same_number = |other: &Format| other.payload_type == format.payload_type;
    let like = others
        .iter()
        .filter(|other| other.is_like(format))
        .min_by_key(|other| !has_same_number(other));
    like.or_else(|| {
        others.iter().find(|other| other.is_named_like(format) && has_same_number(other))
    })
}

/// The terms that hold between two ends, as the first describes them.
fn terms(own: &Format, other: &Format) -> Parameters {
    own.parameters
        .settled_with(&own.name, &other.parameters)
        .unwrap_or_else(|| own.parameters.clone())
}

fn kept(format: &Format, written_as: u8, parameters: Parameters) -> Kept {
    let parameters = Some(parameters).filter(|parameters| *parameters != format.parameters);
    Kept { payload_type: format.payload_type, written_as, parameters }
}

impl Shared {
    /// What the far end may send.
    fn near_terms(&self) -> Parameters {
        let is_asymmetric =
            self.near.parameters.allows_asymmetry() && self.far.parameters.allows_asymmetry();
        if is_asymmetric { self.near.parameters.clone() } else { terms(&self.near, &self.far) }
    }

    /// What the far end may send to a device with `format`, if that is less.
    fn narrowed_for(&self, format: &Format) -> Option<Parameters> {
        let before = self.near_terms();
        before.settled_with(&format.name, &format.parameters).filter(|after| *after != before)
    }

    /// Whether its packets hold payload types, which no translator changes there.
    fn quotes_payload_types(&self) -> bool {
        self.far.name == "red" || self.far.quotes_sequence_numbers() && self.far.name != "rtx"
    }

    /// Whether a device that lacks it loses media when the far end sends it.
    fn is_repair(&self) -> bool {
        self.far.name == "red" || self.far.quotes_sequence_numbers()
    }

    /// Whether each format that it repeats is among `shown`.
    fn builds_on(&self, shown: &[Kept]) -> bool {
        let is_shown = |wanted: u8| shown.iter().any(|kept| kept.payload_type == wanted);
        let redundant = if self.far.name == "red" { self.far.parameters.text() } else { "" };
        redundant.split('/').filter_map(number).chain(self.far.retransmitted_type()).all(is_shown)
    }
}

/// The formats of a line as they are fitted one after the other.
#[derive(Default)]
struct FormatFit {
    view: Vec<Kept>,
    proposal: Vec<Kept>,
    needs_proposal: bool,
    has_repair_stream: bool,
    adapter: Adapter,
    /// Each of the far end's payload types with the device's own.
    taken: Vec<[u8; 2]>,
}

impl FormatFit {
    /// Returns whether the device takes the format.
    fn add(&mut self, shared: &Shared, offered: &[Format], is_offer: bool) -> bool {
        let Shared { near, far } = shared;
        let far_terms = terms(far, near);
        let repeated =
            far.retransmitted_type().and_then(|far| self.taken.iter().find(|pair| pair[0] == far));
        let fitting = offered.iter().filter(|own| own.is_named_like(far));
        let fitting =
            fitting.filter(|own| own.retransmitted_type() == repeated.map(|pair| pair[1]));
        let fitting = fitting
            .filter_map(|own| Some((own, far_terms.settled_with(&own.name, &own.parameters)?)));
        let best = fitting.min_by_key(|(own, _)| {
            (shared.narrowed_for(own).is_some(), own.payload_type != far.payload_type)
        });
        let Some((own, mut parameters)) = best.filter(|_| shared.builds_on(&self.view)) else {
            return false;
        };

        // An answer keeps the offer's numbers.
        let sent = if is_offer { own.payload_type } else { far.payload_type };
        let to_far = (sent != far.payload_type).then_some([sent, far.payload_type]);
        let to_guest = (near.payload_type != own.payload_type)
            .then_some([near.payload_type, own.payload_type]);
        let changes = (self.adapter.to_far.len() + usize::from(to_far.is_some()))
            .max(self.adapter.to_guest.len() + usize::from(to_guest.is_some()));
        if changes > MAX_CHANGED_TYPES || changes > 0 && shared.quotes_payload_types() {
            return false;
        }
        if let Some([_, repeated]) = repeated.filter(|pair| is_offer && pair[0] != pair[1]) {
            parameters.set("apt", &repeated.to_string());
        }
        let narrowed = shared.narrowed_for(own);
        self.needs_proposal |= narrowed.is_some();
        self.has_repair_stream |= far.quotes_sequence_numbers();
        self.proposal.push(kept(
            near,
            near.payload_type,
            narrowed.unwrap_or_else(|| near.parameters.clone()),
        ));
        self.view.push(kept(far, sent, parameters));
        self.taken.push([far.payload_type, own.payload_type]);
        self.adapter.clock_rate.get_or_insert(far.clock_rate);
        self.adapter.to_far.extend(to_far);
        self.adapter.to_guest.extend(to_guest);
        true
    }

    /// A device may do without key presses and comfort noise, but the far end must stop sending
    /// repair packets.
    fn leave_out(&mut self, shared: &Shared) {
        if shared.is_repair() {
            self.needs_proposal = true;
        } else {
            self.proposal.push(kept(
                &shared.near,
                shared.near.payload_type,
                shared.near.parameters.clone(),
            ));
        }
    }
}

impl<'a> Agreement<'a> {
    /// Each end's first choice, since the far end may send either, and then what goes along with
    /// those.
    pub(super) fn in_use(&self, line: usize) -> Vec<Shared> {
        let near = self.near.formats(line);
        let far = self.far.formats(line);
        let of_near =
            |own: &Format| Some(Shared { near: own.clone(), far: counterpart(own, &far)?.clone() });
        let of_far = |own: &Format| {
            Some(Shared { near: counterpart(own, &near)?.clone(), far: own.clone() })
        };
        let is_codec = |format: &&Format| !format.is_auxiliary();
        let firsts = [
            near.iter().filter(is_codec).find_map(of_near),
            far.iter().filter(is_codec).find_map(of_far),
        ];
        let mut used: Vec<Shared> = firsts.into_iter().flatten().collect();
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
        let retransmission = |shared: &Shared| {
            Some(Shared {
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
        let media = &self.near.media[line];
        !media.direction.receives
            || media.address.is_some_and(|media| media.address.is_unspecified())
    }

    /// How the far end's media line is offered to a device.
    pub(super) fn offer_line(&self, line: usize) -> Tailoring<'a> {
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
        Tailoring {
            formats: Some(formats).filter(|formats| !formats.is_empty()),
            extensions: Some(Self::shared_extensions(self.far, self.near, line)),
            direction: self.is_held_by_near_end(line).then_some(BOTH_WAYS),
            drops_source_groups: !self.has_repair_stream(line),
            drops_rtcp_mux: !self.is_multiplexed(line),
            ..Tailoring::default()
        }
    }

    pub(super) fn fit_line(
        &self,
        line: usize,
        target: &'a Sdp,
        is_offer: bool,
    ) -> Result<LineFit<'a>, Incompatibility> {
        let [own, theirs] =
            [target, self.far].map(|sdp| sdp.kinds_and_formats().nth(line).unwrap_or_default());
        let media =
            target.media.get(line).filter(|media| media.address.is_some() && own.0 == theirs.0);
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
        let mut formats = FormatFit::default();
        for shared in &used {
            match formats.add(shared, &offered, is_offer) {
                true => {}
                false if shared.far.is_auxiliary() => formats.leave_out(shared),
                false => return Err(Incompatibility::Codec(describe_codecs(&used))),
            }
        }
        let is_multiplexed = self.is_multiplexed(line) && media.is_multiplexed;
        let is_rtp = !used.is_empty();
        let mut fit = LineFit {
            view: Tailoring {
                transport: Some(target.transport(line)),
                formats: is_rtp.then_some(formats.view),
                drops_source_groups: !formats.has_repair_stream,
                drops_rtcp_mux: !is_multiplexed,
                ..Tailoring::default()
            },
            proposal: Tailoring {
                formats: is_rtp.then_some(formats.proposal),
                drops_source_groups: !formats.has_repair_stream,
                drops_rtcp_mux: !self.is_multiplexed(line),
                ..Tailoring::default()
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
        if fit.is_unspliced && !self.near.sources(line).is_empty() {
            fit.proposal.sources = Some(target.sources(line));
            fit.needs_proposal = true;
        }
        self.fit_extensions(line, target, &mut fit);
        self.fit_direction(line, target, &mut fit);
        Ok(fit)
    }

    /// No translator renumbers header extensions, and a session may not (RFC 8285, 7). So one that
    /// differs is removed.
    fn fit_extensions(&self, line: usize, target: &Sdp, fit: &mut LineFit<'a>) {
        let numberings = [self.near, self.far, target].map(|sdp| sdp.extensions(line));
        let is_carried = |extension: &Extension<'_>| {
            let is_same =
                |other: &Extension<'_>| other.id == extension.id && other.uri == extension.uri;
            numberings.iter().all(|numbering| numbering.iter().any(is_same))
                && (extension.uri != MID_EXTENSION || target.mid(line) == self.near.mid(line))
        };
        let of_near = Self::shared_extensions(self.near, self.far, line);
        let of_far = Self::shared_extensions(self.far, self.near, line);
        fit.needs_proposal |= !of_near.iter().all(is_carried);
        fit.proposal.extensions = Some(of_near.into_iter().filter(is_carried).collect());
        fit.view.extensions = Some(of_far.into_iter().filter(is_carried).collect());
    }

    /// The far end must hear of it when the device takes a line off hold, or puts it on hold.
    fn fit_direction(&self, line: usize, target: &Sdp, fit: &mut LineFit<'a>) {
        let near = &self.near.media[line];
        let far = &self.far.media[line];
        let own = &target.media[line];
        let host = |media: &super::Media| {
            media.address.map(|media| media.address).filter(|ip| !ip.is_unspecified())
        };
        let differs = if self.is_held_by_near_end(line) {
            fit.view.direction = Some(BOTH_WAYS);
            fit.proposal.connection = host(own).filter(|_| host(near).is_none());
            own.direction != near.direction || fit.proposal.connection.is_some()
        } else {
            far.direction.sends && !own.direction.receives
        };
        fit.proposal.direction = differs.then_some(own.direction);
        fit.needs_proposal |= differs;
    }
}

/// For a refusal: the codecs in use, with the parameters that a device may differ in.
fn describe_codecs(used: &[Shared]) -> String {
    let codecs = used.iter().filter(|shared| !shared.far.is_auxiliary());
    let described =
        codecs.map(|shared| match terms(&shared.far, &shared.near).deciding(&shared.far.name) {
            deciding if deciding.is_empty() => shared.far.name.clone(),
            deciding => format!("{} ({deciding})", shared.far.name),
        });
    described.collect::<Vec<_>>().join(" and ")
}
