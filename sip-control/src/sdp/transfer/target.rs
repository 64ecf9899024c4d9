//! A device that has taken over one end of a session.

use serde::{Deserialize, Serialize};

use super::edit::{SectionEdit, edited};
use crate::sdp::description::Sdp;

/// Why a session cannot move to another device.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Incompatibility {
    /// The device lacks these codecs, which are in use.
    #[error("no common codec: the call uses {0}")]
    Codec(String),
    /// The device refuses the audio in the media line with this number, from 1.
    #[error("the device takes no audio in media line {0}")]
    NoAudio(usize),
    /// No media line can move.
    #[error("none of the call's media can move to the device")]
    Nothing,
    /// The media is SRTP, whose keys only the old device has.
    #[error("the media is encrypted, and its keys stay with the device that has the call")]
    Encrypted,
}

/// A device in the place of the one that the far end knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransferTarget {
    /// The device's own description.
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
    /// The clock rate of the codec in use. `None` for what is not RTP.
    pub clock_rate: Option<u32>,
    /// The payload types to change towards the far end, each as it comes and as it leaves.
    pub to_far: Vec<[u8; 2]>,
    /// The same towards the new device.
    pub to_guest: Vec<[u8; 2]>,
    /// The far end has RTCP on its RTP port, and the new device does not.
    pub splits_rtcp: bool,
}

impl TransferTarget {
    pub(super) fn new(
        sdp: Sdp,
        view: Sdp,
        lines: Vec<Option<Adapter>>,
        unspliced: Vec<usize>,
        proposal: Option<Sdp>,
    ) -> Self {
        Self { sdp, view, lines, unspliced, proposal, is_misinformed: false }
    }

    /// What must be changed on a media line. `None` for one that the device does not take.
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
            Some(far.media().get(line).filter(|_| self.line(line).is_some())?.direction)
        };
        let section = |line| {
            Some(SectionEdit { direction: Some(direction(line)?), ..SectionEdit::default() })
        };
        let sections: Vec<_> = (0..self.view.media().len()).map(section).collect();
        let view = edited(&self.view, &self.view, &sections);
        let differs = self.view.media().iter().zip(self.sdp.media()).enumerate().any(
            |(line, (told, own))| {
                direction(line).is_some_and(|now| {
                    now.towards(own.direction) != told.direction.towards(own.direction)
                })
            },
        );
        self.is_misinformed = differs || has_other_addresses;
        self.proposal = None;
        if let Some(view) = view {
            self.view = view;
        }
    }
}
