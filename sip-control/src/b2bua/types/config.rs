//! How a B2BUA is set up.

use std::time::Duration;

/// The settings of one B2BUA.
#[derive(Clone, Debug)]
pub struct Config {
    /// Whether it is the AS or a device's agent.
    pub role: Role,
    /// The user part of our Contact.
    pub contact_user: Option<String>,
    /// The most calls at once. A further one is refused with 503, unless it is an emergency call.
    pub max_calls: usize,
    /// On a device: the last measured round trip to the AS.
    pub round_trip: Duration,
}

/// Where a B2BUA runs.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// The AS. Leg A is the caller's.
    Anchor(Policy),
    /// A device's agent. Leg A is the application's, leg B the network's.
    Device,
}

/// The operator's choices for route optimization and buffering.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// When to take the translator out of a call between two trim peers; `None` is never.
    pub optimize_after: Option<Duration>,
    /// The terminating side waits up to this much longer, so that the two ASs seldom collide.
    pub optimize_jitter: Duration,
    /// The longest time for which media is buffered. A call whose device stays away longer ends.
    pub longest_hold: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            optimize_after: Some(Duration::ZERO),
            optimize_jitter: Duration::from_secs(1),
            longest_hold: Duration::from_secs(30),
        }
    }
}
