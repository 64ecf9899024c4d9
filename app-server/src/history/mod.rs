//! What the AS remembers and tells of its calls: counts, the latest records and handovers, live
//! events, and the file of call records.

mod record_file;
mod rotated_file;

use std::{collections::VecDeque, path::Path, sync::Arc};

use record_file::RecordFile;
use sip_control::{
    b2bua::{CallEvent, CallRecord, Happening},
    time::Time,
};
use state_store::{Kind, Record, Store};
use tokio::sync::broadcast;

use crate::{api::model::HandoverEntry, error::Error};

/// Most call records, and most handovers, that are kept for the API.
const MAX_REMEMBERED: usize = 10_000;
/// A subscriber that is further behind misses events, and is told so.
const MAX_EVENTS_BEHIND: usize = 32_768;

/// Totals since the start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub established: u64,
    pub ended: u64,
    pub handovers: u64,
    pub reanchored: u64,
}

/// Takes each event of a call once, and gives it to all that want it.
pub(crate) struct CallHistory {
    counts: Counts,
    records: VecDeque<CallRecord>,
    handovers: VecDeque<HandoverEntry>,
    subscribers: broadcast::Sender<Arc<CallEvent>>,
    file: Option<RecordFile>,
}

fn remember<T>(latest: &mut VecDeque<T>, entry: T) {
    latest.truncate(MAX_REMEMBERED - 1);
    latest.push_front(entry);
}

impl CallHistory {
    /// `file` gets a line for each finished call.
    pub fn open(file: Option<&Path>) -> Result<Self, Error> {
        let open = |path: &Path| {
            RecordFile::open(path).map_err(|cause| Error::Records { path: path.to_owned(), cause })
        };
        Ok(Self {
            counts: Counts::default(),
            records: VecDeque::new(),
            handovers: VecDeque::new(),
            subscribers: broadcast::Sender::new(MAX_EVENTS_BEHIND),
            file: file.map(open).transpose()?,
        })
    }

    pub fn note(&mut self, event: CallEvent) {
        event.log();
        if self.subscribers.receiver_count() > 0 {
            let _ = self.subscribers.send(Arc::new(event.clone()));
        }
        match event.happening {
            Happening::Established { .. } => self.counts.established += 1,
            Happening::Reanchored { .. } => self.counts.reanchored += 1,
            Happening::Handover(handover) => {
                self.counts.handovers += 1;
                let entry =
                    HandoverEntry { session: event.session, call_id: event.call_id, handover };
                remember(&mut self.handovers, entry);
            }
            Happening::Ended { record } => {
                self.counts.ended += 1;
                if let Some(file) = &mut self.file {
                    file.add(&record);
                }
                remember(&mut self.records, *record);
            }
            _ => {}
        }
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Newest first.
    pub fn records(&self) -> impl Iterator<Item = &CallRecord> {
        self.records.iter()
    }

    /// Newest first.
    pub fn handovers(&self) -> impl Iterator<Item = &HandoverEntry> {
        self.handovers.iter()
    }

    /// The events from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<CallEvent>> {
        self.subscribers.subscribe()
    }

    /// Why the file takes no records.
    pub fn file_fault(&self) -> Option<&str> {
        self.file.as_ref()?.fault()
    }

    /// How many records the file will never get.
    pub fn records_dropped(&self) -> u64 {
        self.file.as_ref().map_or(0, RecordFile::dropped)
    }

    /// When [`Self::write_records`] should try again.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.file.as_ref()?.poll_timeout()
    }

    /// See [`RecordFile::write`].
    pub fn write_records(&mut self, now: Time, is_last: bool) {
        if let Some(file) = &mut self.file {
            file.write(now, is_last);
        }
    }

    /// See [`RecordFile::restore`].
    pub fn restore(&mut self, store: &Store) -> Result<(), state_store::Error> {
        self.file.as_mut().map_or(Ok(()), |file| file.restore(store))
    }

    /// See [`RecordFile::take_changes`].
    pub fn take_changes(&mut self, take: impl FnMut(Kind, String, Option<Record>)) {
        if let Some(file) = &mut self.file {
            file.take_changes(take);
        }
    }

    /// See [`RecordFile::close`].
    pub fn close(self, has_store: bool) -> Result<(), Error> {
        self.file.map_or(Ok(()), |file| file.close(has_store))
    }
}

#[cfg(test)]
mod tests {
    use sip_control::{
        b2bua::{Handover, Side},
        time::Timestamp,
    };

    use super::*;

    #[test]
    fn every_handover_is_counted_and_published_but_only_the_latest_are_kept() {
        let mut history = CallHistory::open(None).unwrap();
        let events = history.subscribe();
        let time = Timestamp(Time::ZERO);
        for number in 0..=MAX_REMEMBERED {
            let handover = Handover { at: time, leg: Side::A, from: None, to: None, held_ms: None };
            history.note(CallEvent {
                time,
                session: "00000000000000aa".parse().unwrap(),
                call_id: number.to_string(),
                happening: Happening::Handover(handover),
            });
        }
        assert_eq!(history.counts().handovers, 10_001);
        assert_eq!(events.len(), 10_001);
        let kept: Vec<&str> = history.handovers().map(|entry| &*entry.call_id).collect();
        assert_eq!((kept.len(), kept[0]), (MAX_REMEMBERED, "10000"));
    }
}
