//! Builds the fuzz targets with coverage, on stable Rust, and runs one.

use std::{fs, process::Command};

use anyhow::{Context, Result};

use crate::{
    checkout::{cargo, target_folder, workspace},
    host::{self, Tool, as_root, become_program, install, output},
};

const COVERAGE: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
                        -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
                        -Cllvm-args=-sanitizer-coverage-pc-table \
                        -Cllvm-args=-sanitizer-coverage-trace-compares";

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(value_parser = ["sip", "sdp", "control", "ng", "roaming"])]
    target: String,
    #[arg(long, default_value_t = 600)]
    seconds: u32,
}

pub fn run(Arguments { target, seconds }: &Arguments) -> Result<()> {
    install(&[Tool::CPP, Tool::IP])?;
    // Naming the host as the target keeps the flags from build scripts. This profile checks for
    // overflow.
    let host = output(Command::new("rustc").args(["--print", "host-tuple"]))
        .context("rustc does not run")?;
    host::run(cargo().env("RUSTFLAGS", COVERAGE).args([
        "build",
        "-p",
        "trim-fuzz",
        "--features=libfuzzer",
        "--target",
        &host,
    ]))?;
    let corpus = target_folder()?.join("fuzz").join(target);
    fs::create_dir_all(&corpus)?;
    let mut command = if ["control", "ng"].contains(&target.as_str()) {
        as_root("env")?
    } else {
        Command::new("env")
    };
    command
        .arg(format!("TRIM_FUZZ_TARGET={target}"))
        .arg(target_folder()?.join(host).join("debug/trim-fuzz"));
    command.arg(&corpus).arg(workspace().join("fuzz/seeds").join(target));
    command.args([
        format!("-max_total_time={seconds}"),
        format!("-artifact_prefix={}-", corpus.display()),
    ]);
    become_program(command.args(["-timeout=10", "-max_len=8192", "-print_final_stats=1"]))
}
