//! The plain data that the program around the B2BUA gives it and gets back.

mod config;
mod events;
mod media_request;
mod order;
mod setup;
mod summary;

pub use config::{Config, Policy, Role};
pub use events::{CallEvent, CallRecord, Handover, Happening, MAX_HANDOVERS};
pub use media_request::{MediaRequest, MediaTicket};
pub use order::{Order, OrderError};
pub use setup::{Attachment, CallSetup, Destination, DialogHolder, Incoming, LegOwner};
pub use summary::{CallSummary, Party, StreamSummary};

pub use crate::{handover::call_key::CallKey, media::Side};
