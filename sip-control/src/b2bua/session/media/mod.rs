//! A call's bindings on the translator, and whether its media passes them.

mod bindings;
mod media_path;
mod revision;
mod stream;

pub use bindings::{BindingRef, Bindings, OldBinding, ReplyOutcome};
pub use media_path::{MediaPath, Path};
pub use stream::{BindingUpdate, Stream};
