//! The calls that proxies have made. A call has a dialog for each branch, and a dialog has two
//! parties.

mod bindings;
mod dialog;
mod party;
mod report;
mod state;
mod table;

pub use table::CallTable;
