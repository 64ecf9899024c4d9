//! What an operator can do to a call.

use crate::media::{BindingId, MediaAddress, Side};

/// An operator's change to one call.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// Hangs up on both peers.
    End,
    /// Buffers what is bound for a leg, or for both.
    Hold(Option<Side>),
    /// Sends what has been buffered for a leg, or for both, and stops buffering.
    Release(Option<Side>),
    /// Takes the translator out of the media path.
    Optimize,
    /// Takes the translator back into the path, until `Optimize`.
    Anchor,
    /// Sends a leg's media elsewhere, until its peer names a new address itself.
    Move {
        /// The binding of the media line.
        binding: BindingId,
        /// The leg whose media goes elsewhere.
        leg: Side,
        /// Where it goes.
        to: MediaAddress,
    },
}

/// Why an [`Order`] was not carried out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OrderError {
    /// The call, or the binding that the order names, does not exist.
    #[error("there is no such session")]
    Unknown,
    /// The call has not been answered, and only [`Order::End`] applies.
    #[error("the session still rings")]
    Ringing,
    /// The two ends cannot send to each other directly.
    #[error(
        "the session cannot be optimized: both ends must run trim, with no NAT, hold or moved \
         binding"
    )]
    NotOptimizable,
    /// The address of [`Order::Move`] is of this kind, to which media may not be sent.
    #[error("media cannot go there: it is {0}")]
    BadAddress(&'static str),
}
