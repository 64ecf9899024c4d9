//! A back-to-back user agent that keeps media flowing while addresses change.
//!
//! The AS and the device's agent both run it. A call has two legs, and a binding for each media
//! line. Requests pass from leg to leg, except an offer that changes only addresses: that one is
//! answered here. After every input a call compares what each leg has been told with what it should
//! know, and sends an offer of its own where the two differ. Handover, route optimization and the
//! return to the anchor are all just changes to what a leg should know.

// Each of these uses only those above it.
mod types;

mod crossing;

mod session;

mod procedures;

mod admin;
mod device;

mod call;

mod dispatcher;

#[cfg(test)]
mod testing;

pub use crossing::TrustBoundary;
pub use dispatcher::{ALLOWED_METHODS, B2bua, SavedCall, Snapshot};
pub use procedures::transfer::PROGRESS_TYPE;
pub use types::{
    Attachment, CallEvent, CallKey, CallRecord, CallSetup, CallSummary, Config, Destination,
    DialogHolder, Handover, Happening, Incoming, LegOwner, MAX_HANDOVERS, MediaRequest,
    MediaTicket, Order, OrderError, Party, Policy, Role, Side, StreamSummary,
};
