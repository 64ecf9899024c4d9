//! Checks of the sources that run no product code.

mod dependencies;
mod layout;

use anyhow::Result;

use crate::{
    checkout::cargo,
    ebpf,
    host::{Tool, install, run},
};

pub fn check() -> Result<()> {
    install(&[Tool::CPP])?;
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args(["fmt", "--check", "--manifest-path", "translator-ebpf/Cargo.toml"]))?;
    layout::check()?;
    dependencies::check()?;
    run(cargo()
        .args(["clippy", "--workspace", "--all-targets", "--all-features"])
        .args(["--", "-D", "warnings"]))?;
    run(cargo()
        .args(["doc", "--workspace", "--lib", "--no-deps"])
        .env("RUSTDOCFLAGS", "-D warnings"))?;
    ebpf::clippy()
}
