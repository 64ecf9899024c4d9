//! Benchmarks and experiments. Run them through `cargo xtask`, which builds `trim` beside this
//! program.

mod bench;
mod experiment;
mod output;
mod plot;
mod statistics;

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Measure trim beside plain routing, nftables, rtpengine and Kamailio
    Bench(bench::Arguments),
    /// Repeat one of the papers' experiments; fails when its claim does not hold
    Experiment(experiment::Arguments),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Bench(arguments) => bench::run(&arguments).map(|()| true),
        Command::Experiment(arguments) => experiment::run(&arguments),
    };
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("trim-lab: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn trim() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("trim"))
}

/// A bar on a terminal, and a line for each step elsewhere.
struct Progress(ProgressBar);

impl Progress {
    fn new(what: &'static str, steps: usize) -> Result<Self> {
        let style = ProgressStyle::with_template("{prefix} [{bar:30}] {pos}/{len}, {eta} left")?
            .progress_chars("=> ");
        let bar = ProgressBar::new(steps as u64).with_style(style).with_prefix(what);
        bar.enable_steady_tick(std::time::Duration::from_secs(1));
        Ok(Self(bar))
    }

    fn step(&self) {
        self.0.inc(1);
        if self.0.is_hidden() {
            eprintln!("{} {}/{}", self.0.prefix(), self.0.position(), self.0.length().unwrap_or(0));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
