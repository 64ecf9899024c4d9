//! What detectors report and what users are told. Its serialised form is the API's, and the
//! store's.

mod context;
mod detection;
mod device;
mod habit;
mod name;
mod preferences;
mod token;
mod trigger;

pub use context::{DeviceContext, SessionContext, UserContext, Verdict};
pub use detection::{Detection, Detections, Fact, Registered, Session};
pub use device::{Condition, Features, Link, Network, Presence};
pub use habit::{Habit, PartOfDay};
pub use name::{BadName, MAX_NAME_LEN, Name};
pub use preferences::{Mode, Preferences};
pub use token::{Grant, Issued};
pub use trigger::{Action, Failure, State, Trigger};

/// Most entries in any list of one user, such as devices, codecs or sessions.
pub const MAX_ENTRIES: usize = 64;
