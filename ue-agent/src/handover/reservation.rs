//! The QoS reservation that calls wait for before their media moves to a link (RFC 3312).

use crate::model::{Link, Output};

/// At most one reservation is under way.
pub struct Reservation {
    is_required: bool,
    link: Option<Link>,
}

impl Reservation {
    pub fn new(is_required: bool) -> Self {
        Self { is_required, link: None }
    }

    pub fn is_required(&self) -> bool {
        self.is_required
    }

    /// Asks for resources on `link`, if a reservation may start and `calls_wait` for one.
    pub fn start(&mut self, link: &Link, calls_wait: impl FnOnce() -> bool) -> Option<Output> {
        if !self.is_required || self.link.is_some() || !calls_wait() {
            return None;
        }
        self.link = Some(link.clone());
        Some(Output::Reserve { interface: link.name.clone(), address: link.access.address })
    }

    /// Ends the reservation. Returns its link, unless the device has left that meanwhile.
    pub fn finish(&mut self, current: Option<&Link>) -> Option<Link> {
        self.link.take().filter(|link| current == Some(link))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{cell, wlan};

    #[test]
    fn one_runs_at_a_time_and_counts_only_for_its_own_link() {
        assert!(Reservation::new(false).start(&wlan(), || true).is_none());
        let mut reservation = Reservation::new(true);
        assert!(reservation.start(&wlan(), || true).is_some());
        assert!(reservation.start(&cell(), || true).is_none());
        assert_eq!(reservation.finish(Some(&cell())), None);
        assert!(reservation.start(&cell(), || true).is_some());
        assert_eq!(reservation.finish(Some(&cell())), Some(cell()));
    }
}
