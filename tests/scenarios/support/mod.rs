//! Other people's programs, set up as the scenarios need them.

pub mod baresip;
pub mod ims;
pub mod names;
pub mod relay;
pub mod tshark;

use std::path::{Path, PathBuf};

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
