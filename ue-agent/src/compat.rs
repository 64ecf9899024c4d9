//! Released names that have been replaced. Each forwards to its successor.

use sip_control::{mobility::Mac, time::Time};

use crate::roaming::Trigger;

impl Trigger {
    /// The former name of [`Self::back_off`].
    #[deprecated(note = "use `back_off`")]
    pub fn rest(&mut self, now: Time, point: Mac) {
        self.back_off(now, point);
    }
}
