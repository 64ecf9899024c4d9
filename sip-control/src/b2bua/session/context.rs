//! What a call may use of the B2BUA while it handles one input.

use std::collections::VecDeque;

use rand::{Rng, rngs::StdRng};

use crate::{
    admission::Admission,
    b2bua::{
        crossing::TrustBoundary,
        types::{CallEvent, Config, MediaRequest, Policy, Role},
    },
    digest::Credentials,
    time::{Time, WallClock},
};

/// The time, the settings and the output queues, lent to a call for one step.
pub struct Context<'a> {
    pub now: Time,
    pub wall_clock: WallClock,
    pub config: &'a Config,
    pub admission: &'a Admission,
    pub boundary: &'a TrustBoundary,
    pub rng: &'a mut StdRng,
    pub credentials: Option<&'a mut Credentials>,
    pub media_commands: &'a mut VecDeque<MediaRequest>,
    /// `None` when nobody wants them.
    pub events: Option<&'a mut VecDeque<CallEvent>>,
    /// Set by a step after which the call must be stored at once, even if it sends nothing.
    pub must_store: bool,
}

impl Context<'_> {
    /// `None` on a device.
    pub fn policy(&self) -> Option<Policy> {
        match self.config.role {
            Role::Anchor(policy) => Some(policy),
            Role::Device => None,
        }
    }
}

/// The Call-ID of a dialog that we start.
pub fn new_call_id(rng: &mut StdRng) -> String {
    format!("{:032x}", rng.random::<u128>())
}
