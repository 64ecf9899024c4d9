//! All links that are usable now, and the back-off of those that have failed.

use std::time::Duration;

use sip_control::time::Time;

use crate::model::{CommandError, Link};

/// How long a link that has failed is tried last.
const BACK_OFF: Duration = Duration::from_secs(30);

/// How one list of links differs from the one before.
#[derive(Debug, PartialEq)]
pub struct Changes {
    pub has_lost_link: bool,
    /// The interface of the most preferred link that is new.
    pub best_new: Option<String>,
    /// No link had been usable since the agent started.
    pub is_first: bool,
}

pub struct Links {
    /// The configured interfaces, in order of preference.
    interfaces: Vec<String>,
    /// In order of preference.
    usable: Vec<Link>,
    /// Each link that has failed, with the end of its back-off.
    failed: Vec<(Link, Time)>,
    has_been_up: bool,
}

impl Links {
    pub fn new(interfaces: Vec<String>) -> Self {
        Self { interfaces, usable: Vec::new(), failed: Vec::new(), has_been_up: false }
    }

    /// Takes the links that are usable now. One that has gone loses its back-off.
    pub fn replace(&mut self, usable: Vec<Link>) -> Changes {
        let best_new = usable.iter().find(|link| !self.contains(link));
        let changes = Changes {
            has_lost_link: self.usable.iter().any(|known| !usable.contains(known)),
            best_new: best_new.map(|link| link.name.clone()),
            is_first: !self.has_been_up,
        };
        self.has_been_up |= !usable.is_empty();
        self.failed.retain(|(link, _)| usable.contains(link));
        self.usable = usable;
        changes
    }

    pub fn all(&self) -> &[Link] {
        &self.usable
    }

    pub fn contains(&self, link: &Link) -> bool {
        self.usable.contains(link)
    }

    /// An interface's place in the order of preference, from 0.
    pub fn rank(&self, interface: &str) -> Option<usize> {
        self.interfaces.iter().position(|known| known == interface)
    }

    pub fn check_configured(&self, interface: &str) -> Result<(), CommandError> {
        self.rank(interface).map(drop).ok_or_else(|| CommandError::UnknownInterface {
            name: interface.to_owned(),
            known: self.interfaces.join(", "),
        })
    }

    /// Whether an interface has any usable link.
    pub fn is_up(&self, interface: &str) -> bool {
        self.usable.iter().any(|link| link.name == interface)
    }

    /// Whether an interface has a usable link that has not failed lately.
    pub fn is_healthy(&self, interface: &str) -> bool {
        self.usable.iter().any(|link| link.name == interface && !self.has_failed(link))
    }

    /// The links other than `tried` that have not failed lately.
    pub fn alternatives(&self, tried: &Link) -> impl Iterator<Item = &Link> {
        self.usable.iter().filter(move |link| *link != tried && !self.has_failed(link))
    }

    pub fn has_alternative(&self, tried: &Link) -> bool {
        self.alternatives(tried).next().is_some()
    }

    pub fn has_failed(&self, link: &Link) -> bool {
        self.back_off_end(link).is_some()
    }

    pub fn back_off_end(&self, link: &Link) -> Option<Time> {
        self.failed.iter().find(|(known, _)| known == link).map(|(_, end)| *end)
    }

    pub fn note_failure(&mut self, now: Time, link: &Link) {
        self.failed.retain(|(known, _)| known != link);
        self.failed.push((link.clone(), now + BACK_OFF));
    }

    /// Ends the back-off on an interface whose links have all failed, so that each is tried anew.
    pub fn retry(&mut self, interface: &str) {
        if !self.is_healthy(interface) {
            self.failed.retain(|(link, _)| link.name != interface);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.failed.iter().map(|(_, end)| *end).min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.failed.retain(|(_, end)| *end > now);
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::testing::{at, cell, config, wlan, wlan_backup};

    pub fn links_of(usable: &[Link]) -> Links {
        let mut links = Links::new(config().interfaces);
        links.replace(usable.to_vec());
        links
    }

    #[test]
    fn changes_name_the_best_new_link_and_the_first_list_that_has_any() {
        let mut links = links_of(&[]);
        assert!(links.replace(vec![cell()]).is_first);
        let best_new = Some("wlan0".to_owned());
        let expected = Changes { has_lost_link: true, best_new, is_first: false };
        assert_eq!(links.replace(vec![wlan()]), expected);
    }

    #[test]
    fn a_back_off_ends_after_30_s_or_when_the_link_goes() {
        let mut links = links_of(&[wlan(), cell()]);
        links.note_failure(at(0), &wlan());
        links.note_failure(at(10), &cell());
        assert_eq!(links.poll_timeout(), Some(at(30)));
        links.handle_timeout(at(30));
        assert!(links.is_healthy("wlan0") && !links.has_alternative(&wlan()));
        links.replace(vec![wlan()]);
        links.replace(vec![wlan(), cell()]);
        assert!(links.is_healthy("cell0"));
    }

    #[test]
    fn a_retry_spares_a_failed_proxy_while_its_interface_has_another() {
        let mut links = links_of(&[wlan(), wlan_backup()]);
        links.note_failure(at(0), &wlan());
        links.retry("wlan0");
        assert!(links.has_failed(&wlan()));
        links.note_failure(at(0), &wlan_backup());
        links.retry("wlan0");
        assert_eq!(links.poll_timeout(), None);
    }
}
