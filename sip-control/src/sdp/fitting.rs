//! Fits another device into a running session, without a word to the far end if that can be.
//!
//! The far end goes on sending what it agreed with the old device. So the new one must take those
//! codecs, and gets a description with only them. What it does otherwise within those codecs makes
//! a proposal for the far end.

use serde::{Deserialize, Serialize};

use super::{
    Sdp, lines,
    tailoring::{Tailoring, push, push_disabled},
};
use crate::media::Protocol;

const USUAL_KBIT: [(&str, u32); 2] = [("audio", 80), ("video", 1000)];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Incompatibility {
    #[error("no common codec: the call uses {0}")]
    Codec(String),
    #[error("the device takes no audio in media line {0}")]
    NoAudio(usize),
    #[error("none of the call's media can move to the device")]
    Nothing,
    #[error("the media is encrypted, and its keys stay with the device that has the call")]
    Encrypted,
}

/// A session as its two ends agreed on it.
pub struct Agreement<'a> {
    /// Of the end that is replaced.
    pub near: &'a Sdp,
    pub far: &'a Sdp,
    /// For each media line.
    pub is_active: Vec<bool>,
}

/// What calls need of an access network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    pub kbit: u32,
    /// In lower case.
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

/// A device in the place of the one that the far end knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransferTarget {
    pub sdp: Sdp,
    /// The far end's description, as this device must see it.
    pub view: Sdp,
    /// `None` for a media line that it does not take.
    lines: Vec<Option<Adapter>>,
    /// The media lines on which its stream keeps its own SSRC and sequence numbers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unspliced: Vec<usize>,
    /// The old device's description as the far end must still be offered it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    proposal: Option<Sdp>,
    /// `view` has changed since the device was sent it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_misinformed: bool,
}

/// What a translator must change on one media line.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Adapter {
    /// Of the codec in use; `None` for what is not RTP.
    pub clock_rate: Option<u32>,
    /// Payload types, each as it comes and as it leaves.
    pub to_far: Vec<[u8; 2]>,
    pub to_guest: Vec<[u8; 2]>,
    /// The far end has RTCP on its RTP port, and the target does not.
    pub splits_rtcp: bool,
}

impl TransferTarget {
    pub fn line(&self, line: usize) -> Option<&Adapter> {
        self.lines.get(line)?.as_ref()
    }

    pub(crate) fn is_unspliced(&self, line: usize) -> bool {
        self.unspliced.contains(&line)
    }

    pub(crate) fn proposal(&self) -> Option<&Sdp> {
        self.proposal.as_ref()
    }

    pub(crate) fn is_misinformed(&self) -> bool {
        self.is_misinformed
    }

    pub(crate) fn note_informed(&mut self) {
        self.is_misinformed = false;
    }

    /// The far end has taken or refused the proposal, and `far` is its description now.
    pub(crate) fn settle(&mut self, far: &Sdp, has_other_addresses: bool) {
        let direction = |line: usize| {
            Some(far.media.get(line).filter(|_| self.line(line).is_some())?.direction)
        };
        let section =
            |line| Some(Tailoring { direction: Some(direction(line)?), ..Tailoring::default() });
        let sections: Vec<_> = (0..self.view.media.len()).map(section).collect();
        let view = self.view.tailored(&self.view, &sections);
        let differs =
            self.view.media.iter().zip(&self.sdp.media).enumerate().any(|(line, (told, own))| {
                direction(line).is_some_and(|now| {
                    now.towards(own.direction) != told.direction.towards(own.direction)
                })
            });
        self.is_misinformed = differs || has_other_addresses;
        self.proposal = None;
        if let Some(view) = view {
            self.view = view;
        }
    }
}

impl Agreement<'_> {
    fn active(&self) -> impl Iterator<Item = usize> {
        let known = self.near.media.len().min(self.far.media.len());
        (0..known).filter(|line| self.is_active.get(*line) == Some(&true))
    }

    pub fn is_encrypted(&self) -> bool {
        self.active()
            .any(|line| self.far.media[line].is_encrypted && self.near.media[line].is_encrypted)
    }

    pub(super) fn is_multiplexed(&self, line: usize) -> bool {
        self.near.media[line].is_multiplexed && self.far.media[line].is_multiplexed
    }

    /// A TCP connection has its end in the old device.
    fn can_move(&self, line: usize) -> bool {
        self.active().any(|active| active == line) && self.far.media[line].protocol == Protocol::Udp
    }

    /// The names of the codecs that another device must have for a media line.
    fn codecs(&self, line: usize) -> Vec<String> {
        let codecs = self.in_use(line).into_iter().filter(|format| !format.far.is_auxiliary());
        codecs.map(|format| format.far.name).collect()
    }

    /// A media line that states no bandwidth is taken to need the usual for its kind.
    pub fn kbit(&self) -> u32 {
        let of_line = |line: usize| {
            let kind = self.far.kinds_and_formats().nth(line)?.0;
            let usual =
                USUAL_KBIT.into_iter().find(|(known, _)| *known == kind).map(|(_, kbit)| kbit);
            self.near.bandwidth(line).max(self.far.bandwidth(line)).or(usual)
        };
        self.active().filter_map(of_line).fold(0, u32::saturating_add)
    }

    pub fn demand(&self) -> Demand {
        Demand {
            kbit: self.kbit(),
            codecs: self.active().flat_map(|line| self.codecs(line)).collect(),
        }
    }

    /// The far end's description with the media lines of `shape`, and those that are not shown
    /// disabled.
    fn view(&self, shape: &Sdp, shown: &[Option<Tailoring<'_>>]) -> Result<Sdp, Incompatibility> {
        self.far
            .tailored(shape, shown)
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
        let shown: Vec<_> = (0..self.far.media.len()).map(show).collect();
        self.view(self.far, &shown)
    }

    /// Takes a device's offer, or its answer to [`Self::offer`]. It must take all audio, and may
    /// leave the rest.
    ///
    /// # Errors
    ///
    /// When the device does not fit.
    pub fn admit(&self, sdp: Sdp, is_offer: bool) -> Result<TransferTarget, Incompatibility> {
        if self.is_encrypted() {
            return Err(Incompatibility::Encrypted);
        }
        let mut fits = Vec::new();
        let mut fault = None;
        for (line, (kind, _)) in self.far.kinds_and_formats().enumerate() {
            let fitted = match self.can_move(line).then(|| self.fit_line(line, &sdp, is_offer)) {
                Some(Err(mismatch)) if kind == "audio" => return Err(mismatch),
                Some(Err(mismatch @ Incompatibility::Codec(_))) => {
                    fault = Some(mismatch);
                    None
                }
                other => other.and_then(Result::ok),
            };
            fits.push(fitted);
        }
        let needs_proposal = fits.iter().flatten().any(|fit| fit.needs_proposal);
        let unspliced = (0..fits.len())
            .filter(|&line| fits[line].as_ref().is_some_and(|fit| fit.is_unspliced))
            .collect();
        let lines = fits.iter().map(|fit| Some(fit.as_ref()?.adapter.clone())).collect();
        // A line that the device leaves stays as the far end knows it.
        let (shown, proposed): (Vec<_>, Vec<_>) = (fits.into_iter())
            .map(|fit| {
                fit.map_or((None, Some(Tailoring::default())), |fit| {
                    (Some(fit.view), Some(fit.proposal))
                })
            })
            .unzip();
        let view = self
            .view(if is_offer { &sdp } else { self.far }, &shown)
            .map_err(|none| fault.unwrap_or(none))?;
        let proposal = needs_proposal.then(|| self.near.tailored(self.near, &proposed)).flatten();
        Ok(TransferTarget { sdp, view, lines, unspliced, proposal, is_misinformed: false })
    }
}

impl Sdp {
    /// The same with as many media lines as `peer` has, as far as disabled ones can make up the
    /// difference.
    pub fn in_shape_of(&self, peer: &Self) -> Self {
        let needed =
            self.media.iter().rposition(|media| media.address.is_some()).map_or(0, |last| last + 1);
        let count = needed.max(peer.media.len());
        if count == self.media.len() {
            return self.clone();
        }
        let mut text = Vec::new();
        let mut begun = 0;
        for line in lines(&self.text).filter(|line| !line.bytes.is_empty()) {
            begun += usize::from(line.after("m=").is_some());
            if begun <= count {
                push(&mut text, line.bytes);
            }
        }
        peer.kinds_and_formats()
            .skip(self.media.len())
            .for_each(|missing| push_disabled(&mut text, missing));
        Self::parse(text).unwrap_or_else(|_| self.clone())
    }

    /// Whether both are descriptions of one party's session, by their `o=` lines.
    pub fn has_origin_of(&self, other: &Self) -> bool {
        fn name(sdp: &Sdp) -> impl Iterator<Item = &str> {
            lines(&sdp.text)
                .find_map(|line| line.after("o="))
                .unwrap_or_default()
                .split_ascii_whitespace()
                .take(2)
        }
        name(self).eq(name(other))
    }
}
