//! What the two ends of a session have agreed, and whether another device can take one end over.

use super::{
    edit::{SectionEdit, edited},
    target::{Incompatibility, TransferTarget},
};
use crate::{media::Protocol, sdp::description::Sdp};

const USUAL_KBIT: [(&str, u32); 2] = [("audio", 80), ("video", 1000)];

/// A session as its two ends agreed on it.
pub struct Agreement<'a> {
    /// The description of the end that is replaced.
    pub near: &'a Sdp,
    /// The description of the end that stays.
    pub far: &'a Sdp,
    /// Whether each media line is in use.
    pub is_active: Vec<bool>,
}

/// What calls need of an access network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// The bandwidth, in kbit/s.
    pub kbit: u32,
    /// The names of the codecs, in lower case.
    pub codecs: Vec<String>,
}

impl std::iter::Sum for Demand {
    fn sum<I: Iterator<Item = Self>>(demands: I) -> Self {
        demands.fold(Self::default(), |mut sum, more| {
            sum.kbit = sum.kbit.saturating_add(more.kbit);
            sum.codecs.extend(more.codecs);
            sum.codecs.sort();
            sum.codecs.dedup();
            sum
        })
    }
}

impl Agreement<'_> {
    fn active(&self) -> impl Iterator<Item = usize> {
        let known = self.near.media().len().min(self.far.media().len());
        (0..known).filter(|line| self.is_active.get(*line) == Some(&true))
    }

    /// Whether both ends use SRTP on any active media line.
    pub fn is_encrypted(&self) -> bool {
        self.active()
            .any(|line| self.far.media()[line].is_encrypted && self.near.media()[line].is_encrypted)
    }

    pub(super) fn is_multiplexed(&self, line: usize) -> bool {
        self.near.media()[line].is_multiplexed && self.far.media()[line].is_multiplexed
    }

    /// A TCP connection has its end in the old device.
    fn can_move(&self, line: usize) -> bool {
        self.active().any(|active| active == line)
            && self.far.media()[line].protocol == Protocol::Udp
    }

    /// The names of the codecs that another device must have for a media line.
    fn codecs(&self, line: usize) -> Vec<String> {
        let codecs = self.in_use(line).into_iter().filter(|format| !format.far.is_auxiliary());
        codecs.map(|format| format.far.name).collect()
    }

    /// The bandwidth of the active media lines, in kbit/s. A media line that states no bandwidth is
    /// taken to need the usual for its kind.
    pub fn kbit(&self) -> u32 {
        let of_line = |line: usize| {
            let kind = self.far.kinds_and_formats().nth(line)?.0;
            let usual =
                USUAL_KBIT.into_iter().find(|(known, _)| *known == kind).map(|(_, kbit)| kbit);
            self.near.bandwidth(line).max(self.far.bandwidth(line)).or(usual)
        };
        self.active().filter_map(of_line).fold(0, u32::saturating_add)
    }

    /// The bandwidth and the codecs that the session needs.
    pub fn demand(&self) -> Demand {
        Demand {
            kbit: self.kbit(),
            codecs: self.active().flat_map(|line| self.codecs(line)).collect(),
        }
    }

    /// The far end's description with the media lines of `shape`, and those that are not shown
    /// disabled.
    fn view(&self, shape: &Sdp, shown: &[Option<SectionEdit<'_>>]) -> Result<Sdp, Incompatibility> {
        edited(self.far, shape, shown)
            .filter(|_| shown.iter().any(Option::is_some))
            .ok_or(Incompatibility::Nothing)
    }

    /// What to offer a device that should take the near end's place.
    ///
    /// # Errors
    ///
    /// When the session cannot move.
    pub fn offer(&self) -> Result<Sdp, Incompatibility> {
        if self.is_encrypted() {
            return Err(Incompatibility::Encrypted);
        }
        let show = |line: usize| self.can_move(line).then(|| self.offer_line(line));
        let shown: Vec<_> = (0..self.far.media().len()).map(show).collect();
        self.view(self.far, &shown)
    }

    /// Takes a device's offer, or its answer to [`Self::offer`]. It must take all audio, and may
    /// leave the rest.
    ///
    /// # Errors
    ///
    /// When the device is not compatible.
    pub fn admit(&self, sdp: Sdp, is_offer: bool) -> Result<TransferTarget, Incompatibility> {
        if self.is_encrypted() {
            return Err(Incompatibility::Encrypted);
        }
        let mut matches = Vec::new();
        let mut fault = None;
        for (line, (kind, _)) in self.far.kinds_and_formats().enumerate() {
            let matched = match self.can_move(line).then(|| self.match_line(line, &sdp, is_offer)) {
                Some(Err(mismatch)) if kind == "audio" => return Err(mismatch),
                Some(Err(mismatch @ Incompatibility::Codec(_))) => {
                    fault = Some(mismatch);
                    None
                }
                other => other.and_then(Result::ok),
            };
            matches.push(matched);
        }
        let needs_proposal = matches.iter().flatten().any(|matched| matched.needs_proposal);
        let unspliced = (0..matches.len())
            .filter(|&line| matches[line].as_ref().is_some_and(|matched| matched.is_unspliced))
            .collect();
        let lines = matches.iter().map(|matched| Some(matched.as_ref()?.adapter.clone())).collect();
        // A line that the device leaves stays as the far end knows it.
        let (shown, proposed): (Vec<_>, Vec<_>) = (matches.into_iter())
            .map(|matched| {
                matched.map_or((None, Some(SectionEdit::default())), |matched| {
                    (Some(matched.view), Some(matched.proposal))
                })
            })
            .unzip();
        let view = self
            .view(if is_offer { &sdp } else { self.far }, &shown)
            .map_err(|none| fault.unwrap_or(none))?;
        let proposal = needs_proposal.then(|| edited(self.near, self.near, &proposed)).flatten();
        Ok(TransferTarget::new(sdp, view, lines, unspliced, proposal))
    }
}
