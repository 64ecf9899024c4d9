//! Numbers the places of a peer, so that a call from a store that is behind cannot take its media
//! back to an old one.

use serde::{Deserialize, Serialize};

use crate::media::{LegSignalling, LegSpec, MediaAddress};

/// For one leg of one binding.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Revision {
    number: u32,
    remote: Option<MediaAddress>,
    serial: u32,
    /// Whether this process has had the place from the peer or the operator.
    #[serde(skip)]
    is_current: bool,
}

impl Revision {
    /// The peer has named its place, whether that is a new one or not.
    pub fn confirm(&mut self) {
        self.is_current = true;
    }

    /// Takes note of what the translator is about to be told, and adds the revision to it.
    pub fn stamp(&mut self, spec: &LegSpec, signalling: &mut LegSignalling) {
        if (self.remote, self.serial) != (spec.remote, spec.serial) {
            let number = self.number.saturating_add(1);
            *self = Self { number, remote: spec.remote, serial: spec.serial, is_current: true };
        }
        signalling.revision = self.number;
        signalling.restored = !self.is_current && self.number > 0;
    }
}
