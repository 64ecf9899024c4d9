//! Other people's programs, set up as the scenarios need them.

pub mod baresip;
pub mod configured;
pub mod deployment;
pub mod disk;
pub mod handset;
pub mod host_settings;
pub mod http;
pub mod ims;
pub mod linphone;
pub mod listeners;
pub mod names;
pub mod redis;
pub mod relay;
pub mod relayed_call;
pub mod site;
pub mod tshark;

use std::path::{Path, PathBuf};

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

#[track_caller]
pub fn expect_error<T>(outcome: anyhow::Result<T>, part: &str) {
    let Err(error) = outcome else { panic!("it worked, and should have failed with {part:?}") };
    assert!(format!("{error:#}").contains(part), "no {part:?} in: {error:#}");
}
