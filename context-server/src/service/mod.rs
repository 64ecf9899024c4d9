//! The running server's state, which all requests share.

mod shared;
mod state;
mod subscribers;
mod tokens;

pub use shared::Shared;
pub use state::State;
pub use subscribers::Subscriber;
