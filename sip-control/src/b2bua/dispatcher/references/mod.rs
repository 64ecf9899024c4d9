//! Messages that name another dialog. Each leg has a dialog of its own, so such a name is put in
//! the other leg's terms.

mod bodies;
mod directory;
mod mapper;

pub use directory::Directory;
pub use mapper::{Crossing, Mapper};
