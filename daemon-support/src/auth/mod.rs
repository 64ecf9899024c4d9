//! Who may use an API or the control protocol.

mod access_control;
mod denial;
mod local_group;
mod token;
mod token_check;

pub use access_control::AccessControl;
pub use denial::Denial;
pub use token::{BadToken, ScopedToken, Token};
