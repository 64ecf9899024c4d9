//! What all calls of a B2BUA share: its settings and secrets, and the queues of its outputs.

use std::collections::VecDeque;

use rand::rngs::StdRng;

use crate::{
    admission::Admission,
    b2bua::{
        crossing::TrustBoundary,
        session::Context,
        types::{CallEvent, Config, MediaRequest},
    },
    digest::Credentials,
    time::{Time, WallClock},
};

/// The owner of what a [`Context`] lends to a call.
pub(super) struct Environment {
    pub config: Config,
    pub wall_clock: WallClock,
    pub admission: Admission,
    pub boundary: TrustBoundary,
    pub rng: StdRng,
    pub credentials: Option<Credentials>,
    pub media_commands: VecDeque<MediaRequest>,
    /// `None` when nobody wants them.
    pub events: Option<VecDeque<CallEvent>>,
}

impl Environment {
    pub fn new(config: Config, credentials: Option<Credentials>, rng: StdRng) -> Self {
        Self {
            config,
            wall_clock: WallClock::default(),
            admission: Admission::default(),
            boundary: TrustBoundary::default(),
            rng,
            credentials,
            media_commands: VecDeque::new(),
            events: None,
        }
    }

    pub fn context(&mut self, now: Time) -> Context<'_> {
        Context {
            now,
            wall_clock: self.wall_clock,
            config: &self.config,
            admission: &self.admission,
            boundary: &self.boundary,
            rng: &mut self.rng,
            credentials: self.credentials.as_mut(),
            media_commands: &mut self.media_commands,
            events: self.events.as_mut(),
            must_store: false,
        }
    }
}
