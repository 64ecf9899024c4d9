//! How every API is served.

mod browser;
mod paging;
mod problem;
mod server;

pub use paging::link_to_next;
pub use problem::Problem;
pub use server::serve;
