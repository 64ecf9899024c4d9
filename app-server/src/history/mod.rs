//! What the AS remembers and tells of its calls: counts, the latest records and handovers, and live
//! events.

pub(crate) mod record_file;
pub(crate) mod rotated_file;

use std::{collections::VecDeque, sync::Arc};

use sip_control::b2bua::{CallEvent, CallRecord, Happening};
use tokio::sync::broadcast;

use crate::{api::HandoverEntry, history::record_file::RecordFile};

/// Most call records, and most handovers, that are kept for the API.
pub const MAX_REMEMBERED: usize = 10_000;
/// A follower that is further behind misses events, and is told so.
const MAX_EVENTS_BEHIND: usize = 32_768;

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub established: u64,
    pub ended: u64,
    pub handovers: u64,
    pub reanchored: u64,
}

pub(crate) struct Ledger {
    pub counts: Counts,
    pub records: VecDeque<CallRecord>,
    pub handovers: VecDeque<HandoverEntry>,
    pub followers: broadcast::Sender<Arc<CallEvent>>,
    pub file: Option<RecordFile>,
}

fn remember<T>(latest: &mut VecDeque<T>, entry: T) {
    latest.truncate(MAX_REMEMBERED - 1);
    latest.push_front(entry);
}

impl Ledger {
    pub fn new(file: Option<RecordFile>) -> Self {
        let followers = broadcast::Sender::new(MAX_EVENTS_BEHIND);
        Self {
            counts: Counts::default(),
            records: VecDeque::new(),
            handovers: VecDeque::new(),
            followers,
            file,
        }
    }

    pub fn note(&mut self, event: CallEvent) {
        event.log();
        if self.followers.receiver_count() > 0 {
            let _ = self.followers.send(Arc::new(event.clone()));
        }
        match event.happening {
            Happening::Established { .. } => self.counts.established += 1,
            Happening::Reanchored { .. } => self.counts.reanchored += 1,
            Happening::Handover(handover) => {
                self.counts.handovers += 1;
                remember(
                    &mut self.handovers,
                    HandoverEntry { session: event.session, call_id: event.call_id, handover },
                );
            }
            Happening::Ended { record } => {
                self.counts.ended += 1;
                self.file.iter_mut().for_each(|file| file.add(&record));
                remember(&mut self.records, *record);
            }
            _ => {}
        }
    }
}
