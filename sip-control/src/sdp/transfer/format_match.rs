//! Matches another device's RTP formats to those that the two ends have in common.

use super::{edit::KeptFormat, target::Adapter};
use crate::{
    sdp::{formats::Format, parameters::Parameters},
    syntax::number,
};

/// Most payload types that a translator changes in one direction.
const MAX_CHANGED_TYPES: usize = 4;

/// A format that both ends have, each as it describes it.
pub(super) struct CommonFormat {
    pub(super) near: Format,
    pub far: Format,
}

/// `format` among another end's. Ends that have agreed against a codec's rules still mean it by its
/// number.
pub(super) fn counterpart<'a>(format: &Format, others: &'a [Format]) -> Option<&'a Format> {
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
pub(super) fn terms(own: &Format, other: &Format) -> Parameters {
    own.parameters
        .settled_with(&own.name, &other.parameters)
        .unwrap_or_else(|| own.parameters.clone())
}

pub(super) fn kept(format: &Format, written_as: u8, parameters: Parameters) -> KeptFormat {
    let parameters = Some(parameters).filter(|parameters| *parameters != format.parameters);
    KeptFormat { payload_type: format.payload_type, written_as, parameters }
}

impl CommonFormat {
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
    pub(super) fn builds_on(&self, shown: &[KeptFormat]) -> bool {
        let is_shown = |wanted: u8| shown.iter().any(|kept| kept.payload_type == wanted);
        let redundant = if self.far.name == "red" { self.far.parameters.text() } else { "" };
        redundant.split('/').filter_map(number).chain(self.far.retransmitted_type()).all(is_shown)
    }
}

/// The formats of a line as they are matched one after the other.
#[derive(Default)]
pub(super) struct FormatMatch {
    pub(super) view: Vec<KeptFormat>,
    pub(super) proposal: Vec<KeptFormat>,
    pub(super) needs_proposal: bool,
    pub(super) has_repair_stream: bool,
    pub(super) adapter: Adapter,
    /// Each of the far end's payload types with the device's own.
    taken: Vec<[u8; 2]>,
}

impl FormatMatch {
    /// Returns whether the device takes the format.
    pub(super) fn add(
        &mut self,
        shared: &CommonFormat,
        offered: &[Format],
        is_offer: bool,
    ) -> bool {
        let CommonFormat { near, far } = shared;
        let far_terms = terms(far, near);
        let repeated =
            far.retransmitted_type().and_then(|far| self.taken.iter().find(|pair| pair[0] == far));
        let usable = offered.iter().filter(|own| own.is_named_like(far));
        let usable = usable.filter(|own| own.retransmitted_type() == repeated.map(|pair| pair[1]));
        let usable = usable
            .filter_map(|own| Some((own, far_terms.settled_with(&own.name, &own.parameters)?)));
        let best = usable.min_by_key(|(own, _)| {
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
    pub(super) fn leave_out(&mut self, shared: &CommonFormat) {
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

/// For a refusal: the codecs in use, with the parameters that a device may differ in.
pub(super) fn describe_codecs(used: &[CommonFormat]) -> String {
    let codecs = used.iter().filter(|shared| !shared.far.is_auxiliary());
    let described =
        codecs.map(|shared| match terms(&shared.far, &shared.near).deciding(&shared.far.name) {
            deciding if deciding.is_empty() => shared.far.name.clone(),
            deciding => format!("{} ({deciding})", shared.far.name),
        });
    described.collect::<Vec<_>>().join(" and ")
}
