//! The machines that a call runs beside its session.

use crate::{
    b2bua::{
        device::Pull,
        procedures::{
            buffering::BufferingRequests, forking::Forking, hangup::Hangup,
            media_timeout::MediaTimeout, retry::Retry, session_timer::SessionTimer,
            transfer::Transfer,
        },
        types::Side,
    },
    flow::Flow,
    time::Time,
};

/// One of each procedure that has a state of its own. That state is private to its machine.
#[derive(Default)]
pub(super) struct Procedures {
    pub forking: Forking,
    pub retry: Retry,
    pub session_timer: SessionTimer,
    pub buffering_requests: BufferingRequests,
    pub transfer: Option<Box<Transfer>>,
    pub pull: Option<Pull>,
    pub media_timeout: MediaTimeout,
    pub hangup: Hangup,
}

impl Procedures {
    /// The leg that another device is about to take.
    pub fn transferring(&self) -> Option<Side> {
        self.transfer.as_ref().map(|transfer| transfer.side())
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Time> {
        let single = [
            self.forking.deadline(),
            self.retry.deadline(),
            self.session_timer.deadline(),
            self.hangup.deadline(),
        ];
        let of_transfer = self.transfer.iter().flat_map(|transfer| transfer.deadlines());
        single.into_iter().flatten().chain(of_transfer).chain(self.buffering_requests.deadlines())
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        let of_transfer = self.transfer.iter_mut().flat_map(|transfer| transfer.flows_mut());
        of_transfer.chain(self.forking.flows_mut())
    }
}
