//! The experiments of the TRIM+ paper, with the real daemons and iperf.

mod download;
mod outage;
mod paths;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::{Progress, plot};

/// Independent networks that run at once. Each carries a few Mbit/s, so they do not disturb each other.
const PARALLEL: usize = 8;

#[derive(clap::Args)]
pub struct Arguments {
    name: Name,
    /// Repeats of each measurement [default: 3, or 10 for transfer-time]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1000))]
    runs: Option<u16>,
    /// The folder for data and plots
    #[arg(long, default_value = "target/experiments")]
    out: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Name {
    /// UDP and TCP over paths A to D: two optimizations and a handover (figures 11 and 12)
    Paths,
    /// An outage of one second, with discarding and with buffering (figures 13 and 14)
    Buffering,
    /// The time to fetch 2 MB against the length of an outage (figure 15)
    TransferTime,
}

/// What an experiment found.
struct Findings {
    /// Lines of CSV, the first with the column names.
    data: Vec<String>,
    /// Each with the name of its file.
    plots: Vec<(&'static str, Vec<plot::Panel>)>,
    figures: Vec<String>,
    /// Each with whether it held.
    claims: Vec<(String, bool)>,
}

/// Returns whether every claim held.
pub fn run(arguments: &Arguments) -> Result<bool> {
    let runs = |default| arguments.runs.map_or(default, usize::from);
    let created: Vec<&Path> =
        arguments.out.ancestors().take_while(|folder| !folder.as_os_str().is_empty() && !folder.exists()).collect();
    fs::create_dir_all(&arguments.out).with_context(|| format!("cannot make {}", arguments.out.display()))?;
    let (name, findings) = match arguments.name {
        Name::Paths => ("paths", paths::run(runs(3))?),
        Name::Buffering => ("buffering", outage::buffering(runs(3))?),
        Name::TransferTime => ("transfer-time", outage::transfer_time(runs(10))?),
    };
    let mut written = vec![arguments.out.join(format!("{name}.csv"))];
    fs::write(&written[0], findings.data.join("\n") + "\n")?;
    for (name, panels) in &findings.plots {
        let path = arguments.out.join(format!("{name}.svg"));
        plot::draw(&path, panels)?;
        written.push(path);
    }
    written.iter().map(PathBuf::as_path).chain(created).try_for_each(give_to_user)?;

    findings.figures.iter().for_each(|line| println!("{line}"));
    findings.claims.iter().for_each(|(claim, held)| println!("{}  {claim}", if *held { "holds" } else { "FAILS" }));
    written.iter().for_each(|path| println!("wrote  {}", path.display()));
    Ok(findings.claims.iter().all(|(_, held)| *held))
}

/// Under sudo, so that `cargo clean` can still remove it.
fn give_to_user(path: &Path) -> std::io::Result<()> {
    let [user, group] = ["SUDO_UID", "SUDO_GID"].map(|name| std::env::var(name).ok().and_then(|id| id.parse().ok()));
    std::os::unix::fs::chown(path, user, group)
}

/// Measures each case `runs` times. The results are by case, then by run.
fn repeat<C: Sync, R: Send>(cases: &[C], runs: usize, measure: impl Fn(&C) -> Result<R> + Sync) -> Result<Vec<Vec<R>>> {
    let jobs: Vec<usize> = (0..runs).flat_map(|_| 0..cases.len()).collect();
    let (progress, mut results): (_, Vec<Vec<R>>) =
        (Progress::new("measurement", jobs.len())?, cases.iter().map(|_| Vec::new()).collect());
    for batch in jobs.chunks(PARALLEL) {
        std::thread::scope(|scope| {
            let measure = &measure;
            let threads: Vec<_> =
                batch.iter().map(|&case| (case, scope.spawn(move || measure(&cases[case])))).collect();
            threads.into_iter().try_for_each(|(case, thread)| {
                results[case].push(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
                progress.step();
                anyhow::Ok(())
            })
        })?;
    }
    Ok(results)
}
