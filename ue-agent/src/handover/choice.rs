//! Which of the usable links to be on.

use super::links::{Changes, Links};
use crate::model::Link;

/// The interface that has been asked for, which overrides the order of preference.
#[derive(Default)]
pub struct Choice {
    requested: Option<String>,
    /// What had been asked for before a request that has not worked yet.
    previous: Option<String>,
}

impl Choice {
    pub fn requested(&self) -> Option<&str> {
        self.requested.as_deref()
    }

    /// Asks for an interface on trial, until [`Self::confirm`] or [`Self::revert`].
    pub fn request(&mut self, interface: String) {
        self.previous = self.requested.replace(interface);
    }

    /// Asks for an interface, and leaves what [`Self::revert`] returns to as it is.
    pub fn impose(&mut self, interface: Option<String>) {
        self.requested = interface;
    }

    /// The calls have arrived where the last request sent them.
    pub fn confirm(&mut self) {
        self.previous = None;
    }

    /// An interface has failed, so the earlier request holds again if it can still be met.
    pub fn revert(&mut self, links: &Links) {
        self.requested = self.previous.take().filter(|previous| links.is_healthy(previous));
    }

    /// A request ends when the link in use on its interface goes.
    pub fn note_loss(&mut self, lost: &Link) {
        self.requested.take_if(|requested| *requested == lost.name);
    }

    /// A request ends when a more preferred link appears. After a restart every link is new, so
    /// the first ones do not count.
    pub fn note_changes(&mut self, changes: &Changes, links: &Links) {
        if let Some(new) = changes.best_new.as_ref().filter(|_| !changes.is_first) {
            self.requested.take_if(|requested| links.rank(new) < links.rank(requested));
        }
    }

    /// The best link: one of the requested interface, then one that has not failed or else failed
    /// longest ago, then the most preferred. Among those of one interface, `current` stays.
    pub fn select<'a>(&self, links: &'a Links, current: Option<&Link>) -> Option<&'a Link> {
        links.all().iter().min_by_key(|link| {
            let is_requested = self.requested() == Some(&link.name);
            let is_current = current == Some(link);
            (!is_requested, links.back_off_end(link), links.rank(&link.name), !is_current)
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{
        handover::links::tests::links_of,
        testing::{at, cell, wlan, wlan_backup},
    };

    #[test]
    fn a_restored_request_outlives_the_first_links_but_not_a_better_one_that_appears() {
        let mut links = links_of(&[]);
        let mut choice = Choice::default();
        choice.impose(Some("cell0".to_owned()));
        for usable in [vec![wlan(), cell()], vec![cell()]] {
            choice.note_changes(&links.replace(usable), &links);
            assert_eq!(choice.select(&links, None), Some(&cell()));
        }
        choice.note_changes(&links.replace(vec![wlan(), cell()]), &links);
        assert_eq!(choice.select(&links, None), Some(&wlan()));
    }

    #[test]
    fn a_request_that_fails_gives_way_to_the_one_before() {
        let links = links_of(&[wlan(), cell()]);
        let mut choice = Choice::default();
        choice.request("cell0".to_owned());
        choice.confirm();
        choice.request("wlan0".to_owned());
        choice.revert(&links);
        assert_eq!(choice.requested(), Some("cell0"));
    }

    #[test]
    fn the_selection_is_stable_and_avoids_failed_links() {
        let all = [wlan(), wlan_backup(), cell()];
        let mut rng = StdRng::seed_from_u64(1);
        let mut links = links_of(&all);
        let choice = Choice::default();
        let mut current = None;
        for step in 0..1000 {
            links.handle_timeout(at(step * 7));
            if rng.random() {
                links.replace(all.iter().filter(|_| rng.random_bool(0.8)).cloned().collect());
            } else {
                links.note_failure(at(step * 7), &all[rng.random_range(0..all.len())]);
            }
            current = choice.select(&links, current.as_ref()).cloned();
            assert_eq!(current.is_none(), links.all().is_empty());
            assert_eq!(choice.select(&links, current.as_ref()), current.as_ref());
            if let Some(link) = &current {
                assert!(!links.has_failed(link) || !links.has_alternative(link), "step {step}");
            }
        }
    }
}
