//! A user's calls, as their ASs report them, and how well each is received.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use trim_core::{media::Reception, time::Time};

use crate::{
    engine::{environment::Environment, fault::Fault, validation::check_session},
    model::{MAX_ENTRIES, Name, Session},
};

/// A report that tells of loss is repeated, so an older one no longer holds.
const QUALITY_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub struct Call {
    session: Session,
    /// The AS that reports it.
    source: u64,
    is_pinned: bool,
    #[serde(skip)]
    quality: Quality,
}

/// The latest RTCP reports of one call.
#[derive(Default)]
struct Quality {
    downlink: Option<Report>,
    uplink: Option<Report>,
    /// The first report after a move still covers the time before it.
    ignored_until: Time,
}

#[derive(Clone, Copy)]
struct Report {
    reception: Reception,
    at: Time,
}

/// A call has gone from one of the user's devices to another.
#[derive(Debug, PartialEq)]
pub struct Transfer {
    pub session: Name,
    pub peer_uri: String,
    pub from: Name,
    pub to: Name,
}

impl Quality {
    fn after_move(environment: Environment<'_>) -> Self {
        Self { ignored_until: environment.now + environment.pace.dwell / 2, ..Self::default() }
    }
}

fn if_recent(report: Option<Report>, now: Time) -> Option<Reception> {
    report.filter(|report| now - report.at < QUALITY_LIFETIME).map(|report| report.reception)
}

impl Call {
    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn source(&self) -> u64 {
        self.source
    }

    /// Whether the user has put it where it is. It then stays until the user moves.
    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    pub fn downlink(&self, now: Time) -> Option<Reception> {
        if_recent(self.quality.downlink, now)
    }

    pub fn uplink(&self, now: Time) -> Option<Reception> {
        if_recent(self.quality.uplink, now)
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Calls(BTreeMap<Name, Call>);

impl Calls {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Call> {
        self.0.values()
    }

    pub fn get(&self, id: &Name) -> Option<&Call> {
        self.0.get(id)
    }

    /// Adds or updates a call. Returns its transfer, if it is now on another device.
    pub fn report(
        &mut self,
        environment: Environment<'_>,
        source: u64,
        session: Session,
    ) -> Result<Option<Transfer>, Fault> {
        check_session(&session)?;
        let Some(call) = self.0.get_mut(&session.id) else {
            return self.add(source, session).map(|()| None);
        };
        let old = std::mem::replace(&mut call.session, session);
        call.source = source;
        match (old.device, &call.session.device) {
            (Some(from), Some(to)) if from != *to => {
                call.quality = Quality::after_move(environment);
                Ok(Some(Transfer { session: old.id, peer_uri: old.peer_uri, from, to: to.clone() }))
            }
            _ => Ok(None),
        }
    }

    fn add(&mut self, source: u64, session: Session) -> Result<(), Fault> {
        if self.0.len() >= MAX_ENTRIES {
            return Err(Fault::TooMany("sessions", MAX_ENTRIES));
        }
        let call = Call { session, source, is_pinned: false, quality: Quality::default() };
        self.0.insert(call.session.id.clone(), call);
        Ok(())
    }

    pub fn end(&mut self, id: &Name) {
        self.0.remove(id);
    }

    pub fn end_all_of(&mut self, source: u64) {
        self.0.retain(|_, call| call.source != source);
    }

    pub fn note_reception(&mut self, now: Time, id: &Name, is_uplink: bool, reception: Reception) {
        let Some(Call { quality, .. }) = self.0.get_mut(id) else { return };
        if quality.ignored_until <= now {
            let latest = if is_uplink { &mut quality.uplink } else { &mut quality.downlink };
            *latest = Some(Report { reception, at: now });
        }
    }

    /// The reports of the device's calls were about the link that it has left.
    pub fn note_handover(&mut self, environment: Environment<'_>, device: &Name) {
        for call in self.0.values_mut() {
            if call.session.device.as_ref() == Some(device) {
                call.quality = Quality::after_move(environment);
            }
        }
    }

    pub fn set_pinned(&mut self, id: &Name, is_pinned: bool) {
        if let Some(call) = self.0.get_mut(id) {
            call.is_pinned = is_pinned;
        }
    }

    pub fn unpin_all(&mut self) {
        for call in self.0.values_mut() {
            call.is_pinned = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::examples::{at, call_on, name, second};

    #[test]
    fn a_report_counts_for_a_while_and_not_around_a_transfer() {
        let mut calls = Calls::default();
        let id = name("call");
        let lossy = Reception { loss: 0.5, jitter_ms: 0 };
        let uplink = |calls: &Calls, seconds| calls.get(&id).unwrap().uplink(second(seconds));
        assert_eq!(calls.report(at(0), 1, call_on("pc")), Ok(None));
        calls.note_reception(second(0), &id, true, lossy);
        assert_eq!([uplink(&calls, 29), uplink(&calls, 30)], [Some(lossy), None]);

        let transfer = calls.report(at(10), 1, call_on("tv")).unwrap().unwrap();
        assert_eq!([transfer.from, transfer.to], [name("pc"), name("tv")]);
        calls.note_reception(second(14), &id, true, lossy);
        assert_eq!(uplink(&calls, 14), None);
        calls.note_reception(second(15), &id, true, lossy);
        assert_eq!(uplink(&calls, 15), Some(lossy));
    }

    #[test]
    fn a_call_belongs_to_the_source_that_reported_it_last() {
        let mut calls = Calls::default();
        for source in [1, 2] {
            assert_eq!(calls.report(at(0), source, call_on("pc")), Ok(None));
        }
        calls.end_all_of(1);
        assert!(!calls.is_empty());
        calls.end_all_of(2);
        assert!(calls.is_empty());
    }
}
