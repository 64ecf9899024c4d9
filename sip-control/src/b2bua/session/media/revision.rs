//! Numbers the media addresses that a peer has had.
//!
//! A call that is restored from an outdated store has a lower number than the translator, which
//! then keeps its newer address.

use serde::{Deserialize, Serialize};

use crate::media::{LegSignalling, LegSpec, MediaAddress};

/// The number of the present address on one leg of one binding.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Revision {
    number: u32,
    remote: Option<MediaAddress>,
    serial: u32,
    /// Whether this process has had the address from the peer or the operator.
    #[serde(skip)]
    is_current: bool,
}

impl Revision {
    /// The peer has named its address, whether that is a new one or not.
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

#[cfg(test)]
mod tests {
    use super::*;

    fn stamped(revision: &mut Revision, port: u16) -> LegSignalling {
        let remote = Some(MediaAddress::new([192, 0, 2, 1].into(), port));
        let mut signalling = LegSignalling::default();
        revision.stamp(&LegSpec { remote, ..LegSpec::default() }, &mut signalling);
        signalling
    }

    #[test]
    fn the_number_rises_only_with_a_new_address() {
        let mut revision = Revision::default();
        let numbers = [4000, 4000, 4002].map(|port| stamped(&mut revision, port).revision);
        assert_eq!(numbers, [1, 1, 2]);
    }

    #[test]
    fn a_stored_address_is_marked_until_the_peer_names_it_again() {
        let mut revision = Revision::default();
        stamped(&mut revision, 4000);
        let stored = serde_json::to_string(&revision).unwrap();
        let mut restored: Revision = serde_json::from_str(&stored).unwrap();
        assert!(stamped(&mut restored, 4000).restored);
        restored.confirm();
        assert!(!stamped(&mut restored, 4000).restored);
    }
}
