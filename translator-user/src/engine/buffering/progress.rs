//! Keeps a stream in order between the datapath and the daemon.
//!
//! The datapath counts the packets that it hands over, and keeps handing over until the daemon's
//! count of finished ones has caught up. So no live packet overtakes a waiting one, and none is
//! sent by both.

use std::time::Duration;

use translator_common::PortState;
use trim_core::time::Time;

/// A packet that was handed over this long ago and has not come, never will.
const ARRIVAL_TIMEOUT: Duration = Duration::from_millis(500);

/// The packets that the datapath has handed over, and that the daemon has not read.
#[derive(Debug, PartialEq)]
pub enum Missing {
    None,
    /// They may still come. Look again at this time, or soon if it has passed.
    Awaited(Time),
    /// So many never came.
    Lost(u32),
}

/// The daemon's side of one port's counts. Like the datapath's, they wrap.
#[derive(Default)]
pub struct Progress {
    received: u32,
    /// The datapath's count when it was ahead of ours, and until when we wait to reach it.
    awaited: Option<(u32, Time)>,
}

fn is_ahead(count: u32, other: u32) -> bool {
    count.wrapping_sub(other).cast_signed() > 0
}

impl Progress {
    /// A slot's counts go on from its last binding, whose packets may still be on their way.
    pub fn start(state: &PortState) -> Self {
        let handed = state.handed.get();
        state.done.set(handed);
        Self { received: handed, awaited: None }
    }

    pub fn note_received(&mut self) {
        self.received = self.received.wrapping_add(1);
    }

    /// Tells the datapath that all but `unfinished` of the received packets are done.
    pub fn report(&mut self, state: &PortState, unfinished: u32) {
        let handed = state.handed.get();
        if is_ahead(self.received, handed) {
            self.received = handed;
        }
        state.done.set(self.received.wrapping_sub(unfinished));
    }

    /// The TAP device drops frames when its queue is full, and the counts must not stay apart for
    /// that. No packet is given up while frames are left to read.
    pub fn look_for_missing(
        &mut self,
        state: &PortState,
        now: Time,
        has_read_all: bool,
    ) -> Missing {
        let handed = state.handed.get();
        self.awaited.take_if(|(count, _)| !is_ahead(*count, self.received));
        let (count, deadline) = self.awaited.unwrap_or((handed, now + ARRIVAL_TIMEOUT));
        if !is_ahead(count, self.received) {
            return Missing::None;
        }
        if now < deadline || !has_read_all {
            self.awaited = Some((count, deadline));
            return Missing::Awaited(deadline);
        }
        let lost = count.wrapping_sub(self.received);
        self.received = count;
        Missing::Lost(lost)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::engine::testing::at;

    #[test]
    fn a_packet_that_never_comes_is_given_up_once_all_frames_are_read() {
        let state = PortState::default();
        let mut progress = Progress::start(&state);
        state.handed.set(3);
        progress.note_received();
        assert_eq!(progress.look_for_missing(&state, at(0), true), Missing::Awaited(at(500)));
        state.handed.set(4);
        assert_eq!(progress.look_for_missing(&state, at(500), false), Missing::Awaited(at(500)));
        assert_eq!(progress.look_for_missing(&state, at(500), true), Missing::Lost(2));
        assert_eq!(progress.look_for_missing(&state, at(500), true), Missing::Awaited(at(1000)));
        progress.note_received();
        assert_eq!(progress.look_for_missing(&state, at(600), true), Missing::None);
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn the_datapath_sees_a_backlog_exactly_while_a_packet_is_unfinished(steps: Vec<u8>) {
            let state = PortState::default();
            state.handed.set(u32::MAX - 5);
            let mut progress = Progress::start(&state);
            let mut on_the_way = 0;
            let mut waiting = 0;
            for step in steps {
                match step % 3 {
                    0 => {
                        state.handed.set(state.handed.get().wrapping_add(1));
                        on_the_way += 1;
                    }
                    1 if on_the_way > 0 => {
                        progress.note_received();
                        on_the_way -= 1;
                        waiting += 1;
                    }
                    _ => waiting -= u32::from(waiting > 0),
                }
                progress.report(&state, waiting);
                prop_assert_eq!(state.has_backlog(), on_the_way + waiting > 0);
            }
        }
    }
}
