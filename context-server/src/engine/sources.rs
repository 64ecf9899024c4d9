//! The ASs that report calls, and whether each of them still does.

use std::{collections::BTreeSet, time::Duration};

use trim_core::time::{Time, Timers};

use super::fault::Fault;

const MAX_SOURCES: usize = 1024;
/// An AS that has not reported for this long has lost its sessions.
const REPORT_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct Sources {
    /// Those whose first report this process has had.
    known: BTreeSet<u64>,
    deadlines: Timers<u64>,
}

impl Sources {
    /// Takes note of a report, unless it continues ones that we have not had.
    pub fn note_report(&mut self, now: Time, source: u64, is_first: bool) -> Result<(), Fault> {
        if !self.known.contains(&source) {
            if !is_first {
                return Err(Fault::UnknownSource);
            }
            if self.known.len() >= MAX_SOURCES {
                return Err(Fault::TooMany("sources", MAX_SOURCES));
            }
            self.known.insert(source);
        }
        self.await_report(now, source);
        Ok(())
    }

    /// Lets the source expire unless it reports in time.
    pub fn await_report(&mut self, now: Time, source: u64) {
        self.deadlines.set(source, Some(now + REPORT_TIMEOUT));
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.deadlines.next()
    }

    /// Forgets and returns a source that has not reported in time.
    pub fn pop_expired(&mut self, now: Time) -> Option<u64> {
        let source = self.deadlines.pop_due(now)?;
        self.known.remove(&source);
        Some(source)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::examples::second, *};

    #[test]
    fn a_source_must_begin_anew_after_a_restart_and_after_it_has_expired() {
        let mut sources = Sources::default();
        sources.await_report(second(0), 7);
        assert_eq!(sources.note_report(second(1), 7, false), Err(Fault::UnknownSource));
        assert_eq!(sources.note_report(second(1), 7, true), Ok(()));
        assert_eq!(sources.note_report(second(10), 7, false), Ok(()));
        assert_eq!(sources.pop_expired(second(29)), None);
        assert_eq!(sources.pop_expired(second(30)), Some(7));
        assert_eq!(sources.note_report(second(30), 7, false), Err(Fault::UnknownSource));
    }
}
