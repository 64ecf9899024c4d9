//! The released commit, and the checks that what was written against it still compiles.

mod programs;
mod public_items;
mod rustdoc_json;
mod sources;

use anyhow::Result;
pub use sources::{build_program, sources};

/// Fails if a program that was written against the release's libraries could stop compiling.
pub fn check_api() -> Result<()> {
    public_items::compare()?;
    programs::type_check()
}
