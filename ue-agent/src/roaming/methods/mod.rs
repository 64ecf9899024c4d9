//! The ways to move the radio to another access point. Each is a procedure that lasts for one move.

mod fast;
mod retransmission;
mod transfer;
mod unprepared;

pub use fast::FastHandover;
pub use transfer::ContextTransfer;
pub use unprepared::UnpreparedMove;
