//! Session descriptions. Addresses and ports are spliced and ICE is left out; every other byte
//! stays.

mod body;
mod description;
mod direction;
mod error;
mod formats;
mod line;
mod media;
mod parameters;
mod preconditions;
mod rewrite;
mod transfer;

pub use body::{CONTENT_TYPE, SdpBody};
pub use description::Sdp;
pub use direction::Direction;
pub use error::{MAX_MEDIA_LINES, SdpError};
pub use formats::Format;
pub use media::{Media, Setup};
pub use rewrite::{Origin, Proxying, Purpose};
pub use transfer::{Adapter, Agreement, Demand, Incompatibility, TransferTarget};

#[allow(deprecated, reason = "the released paths must stay")]
pub use crate::compat::{Guest, Unfit};
