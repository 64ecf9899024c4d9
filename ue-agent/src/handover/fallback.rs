//! Where the calls return to if the handover that is under way fails.

use super::links::Links;
use crate::model::Link;

#[derive(Default)]
pub struct Fallback {
    /// The link that the calls last settled on.
    origin: Option<Link>,
    /// The interface that the radio command has taken down.
    switched_off: Option<String>,
    has_failed: bool,
}

impl Fallback {
    /// The calls have settled on `link`. Returns whether they have only come back after a failure.
    pub fn settle(&mut self, link: &Link) -> bool {
        let has_returned = self.has_failed && self.is_origin(link);
        *self = Self { origin: Some(link.clone()), ..Self::default() };
        has_returned
    }

    pub fn note_failure(&mut self) {
        self.has_failed = true;
    }

    pub fn note_switched_off(&mut self, link: &Link) {
        self.switched_off = Some(link.name.clone());
    }

    pub fn has_origin(&self) -> bool {
        self.origin.is_some()
    }

    pub fn is_origin(&self, link: &Link) -> bool {
        self.origin.as_ref() == Some(link)
    }

    /// The link that the calls came from, if it is still usable and is not `tried`.
    pub fn way_back(&self, tried: &Link, links: &Links) -> Option<&Link> {
        self.origin.as_ref().filter(|origin| *origin != tried && links.contains(origin))
    }

    /// The interface that the radio must switch back to. It is given only once.
    pub fn take_switched_off(&mut self, links: &Links) -> Option<String> {
        self.switched_off.take().filter(|interface| !links.is_up(interface))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        handover::links::tests::links_of,
        testing::{cell, wlan},
    };

    #[test]
    fn only_the_origin_after_a_failure_counts_as_a_return() {
        let mut fallback = Fallback::default();
        assert!(!fallback.settle(&wlan()));
        fallback.note_failure();
        assert!(fallback.settle(&wlan()));
        fallback.note_failure();
        assert!(!fallback.settle(&cell()));
    }

    #[test]
    fn an_origin_that_was_switched_off_is_no_way_back_but_is_switched_on_once() {
        let mut fallback = Fallback::default();
        fallback.settle(&wlan());
        assert_eq!(fallback.way_back(&cell(), &links_of(&[wlan(), cell()])), Some(&wlan()));
        fallback.note_switched_off(&wlan());
        let links = links_of(&[cell()]);
        assert_eq!(fallback.way_back(&cell(), &links), None);
        assert_eq!(fallback.take_switched_off(&links).unwrap(), "wlan0");
        assert_eq!(fallback.take_switched_off(&links), None);
    }
}
