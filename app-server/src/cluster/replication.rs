//! How far Redis and this AS agree on its calls.

use sip_control::b2bua::CallKey;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Activity {
    /// It waits for a connection, or reads what Redis has.
    #[default]
    Synchronizing,
    Adopting,
    Idle,
}

/// Lets one write and one adoption be under way at a time, and remembers what a lost connection
/// leaves open.
#[derive(Default)]
pub struct Replication {
    activity: Activity,
    has_synchronized: bool,
    has_lost_data: bool,
    is_writing: bool,
    /// Calls that Redis has and we have not.
    stale: Vec<CallKey>,
    /// Calls whose adoption has had no reply.
    in_doubt: Vec<String>,
}

impl Replication {
    /// For an AS that joins anew while it runs.
    pub fn after_replacement() -> Self {
        Self { has_synchronized: true, ..Self::default() }
    }

    /// Whether it has ever read all that Redis has.
    pub fn has_synchronized(&self) -> bool {
        self.has_synchronized
    }

    pub fn is_writing(&self) -> bool {
        self.is_writing
    }

    /// No reply to what is under way will come.
    pub fn note_disconnected(&mut self) {
        self.activity = Activity::Synchronizing;
        self.is_writing = false;
    }

    /// Returns the calls of which Redis must now be asked whether they have become ours.
    pub fn note_connected(&mut self, has_lost_data: bool) -> Vec<String> {
        self.has_lost_data |= has_lost_data;
        self.in_doubt.clone()
    }

    pub fn note_stale(&mut self, keys: impl Iterator<Item = CallKey>) {
        self.stale.extend(keys);
    }

    /// The calls that the next write must remove.
    pub fn take_stale(&mut self) -> impl Iterator<Item = CallKey> {
        self.stale.drain(..)
    }

    /// Returns whether Redis has lost its data since the last time.
    pub fn finish_synchronizing(&mut self) -> bool {
        self.activity = Activity::Idle;
        self.has_synchronized = true;
        std::mem::take(&mut self.has_lost_data)
    }

    pub fn start_write(&mut self) {
        self.is_writing = true;
    }

    pub fn finish_write(&mut self) {
        self.is_writing = false;
    }

    /// False while it synchronizes or adopts already.
    pub fn try_start_adoption(&mut self) -> bool {
        let is_idle = self.activity == Activity::Idle;
        if is_idle {
            self.activity = Activity::Adopting;
        }
        is_idle
    }

    pub fn note_adopting(&mut self, keys: Vec<String>) {
        self.in_doubt = keys;
    }

    pub fn note_adopted(&mut self) {
        self.in_doubt.clear();
    }

    pub fn finish_adoption(&mut self) {
        if self.activity == Activity::Adopting {
            self.activity = Activity::Idle;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_adoption_that_a_lost_connection_cut_short_is_asked_about_before_the_next() {
        let mut replication = Replication::default();
        assert!(!replication.try_start_adoption());
        replication.finish_synchronizing();
        assert!(replication.try_start_adoption());
        assert!(!replication.try_start_adoption());
        replication.note_adopting(vec!["1".to_owned()]);

        replication.note_disconnected();
        replication.finish_adoption();
        assert!(!replication.try_start_adoption());
        assert_eq!(replication.note_connected(false), ["1"]);
        replication.note_adopted();
        assert!(replication.note_connected(false).is_empty());
    }

    #[test]
    fn a_loss_of_data_is_remembered_until_a_synchronization_completes() {
        let mut replication = Replication::default();
        replication.note_connected(true);
        replication.note_disconnected();
        replication.note_connected(false);
        assert!(replication.finish_synchronizing());
        assert!(!replication.finish_synchronizing());
    }
}
