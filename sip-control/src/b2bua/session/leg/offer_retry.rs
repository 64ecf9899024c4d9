//! When an offer of our own that has failed is made again, and when it is given up.

use crate::time::Time;

/// So many offers in a row may fail, not counting those that met a 491.
const MAX_FAILURES: u8 = 5;
/// How often a handover is repeated after a 491 without RFC 3311's long wait.
const QUICK_RETRIES: u8 = 8;

/// The failures of our offers on one leg since the last one that was accepted.
#[derive(Clone, Copy, Debug, Default)]
pub struct OfferRetry {
    not_before: Option<Time>,
    failures: u8,
    /// The offers that crossed one of the peer's, and got 491.
    glares: u8,
}

impl OfferRetry {
    pub fn restored(not_before: Option<Time>, failures: u8, glares: u8) -> Self {
        Self { not_before, failures, glares }
    }

    /// Until when no offer may be made.
    pub fn not_before(self) -> Option<Time> {
        self.not_before
    }

    pub fn failures(self) -> u8 {
        self.failures
    }

    pub fn glares(self) -> u8 {
        self.glares
    }

    pub fn is_exhausted(self) -> bool {
        self.failures >= MAX_FAILURES
    }

    pub fn may_retry_quickly(self) -> bool {
        self.glares < QUICK_RETRIES
    }

    pub fn note_failure(&mut self) {
        self.failures = self.failures.saturating_add(1);
    }

    pub fn note_glare(&mut self) {
        self.glares = self.glares.saturating_add(1);
    }

    pub fn forget_failures(&mut self) {
        self.failures = 0;
    }

    pub fn forget_glares(&mut self) {
        self.glares = 0;
    }

    pub fn wait_until(&mut self, at: Time) {
        self.not_before = Some(at);
    }

    pub fn stop_waiting(&mut self) {
        self.not_before = None;
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.not_before.take_if(|at| *at <= now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::at;

    #[test]
    fn glare_slows_the_retries_down_but_never_ends_them() {
        let mut retry = OfferRetry::default();
        for _ in 0..1000 {
            retry.note_glare();
        }
        assert!(!retry.may_retry_quickly());
        assert!(!retry.is_exhausted());
    }

    #[test]
    fn the_fifth_failure_in_a_row_is_the_last() {
        let mut retry = OfferRetry::restored(None, 3, 0);
        retry.note_failure();
        assert!(!retry.is_exhausted());
        retry.note_failure();
        assert!(retry.is_exhausted());
    }

    #[test]
    fn the_wait_ends_at_its_time() {
        let mut retry = OfferRetry::default();
        retry.wait_until(at(2));
        retry.handle_timeout(at(1));
        assert_eq!(retry.not_before(), Some(at(2)));
        retry.handle_timeout(at(2));
        assert_eq!(retry.not_before(), None);
    }
}
