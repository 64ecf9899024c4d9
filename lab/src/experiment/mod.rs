//! The experiments of the papers, with the real daemons.

mod commute;
mod download;
mod fast_handover;
mod outage;
mod paths;

use std::{fs, path::PathBuf};

use anyhow::Result;
use clap::ValueEnum;

use crate::{Progress, output::Folder, plot};

/// Independent networks that run at once. Each carries a few Mbit/s, so they do not disturb each
/// other.
const PARALLEL: usize = 8;

#[derive(clap::Args)]
pub struct Arguments {
    name: Name,
    /// Repeats of each measurement [default: 3, 10 for transfer-time, 30 for commute]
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
    /// CATMISS: context moves a call from a PC to a phone, to cellular, and to a TV
    Commute,
    /// Media disruption and loss of four ways to switch a single radio, by refusal and access delay
    FastHandover,
}

enum Plot {
    Panels(Vec<plot::Panel>),
    Bars { title: &'static str, unit: &'static str, bars: Vec<plot::Bar> },
}

/// What an experiment found.
struct Findings {
    /// Lines of CSV, the first with the column names.
    data: Vec<String>,
    /// Each with the name of its file.
    plots: Vec<(&'static str, Plot)>,
    figures: Vec<String>,
    /// Each with whether it held.
    claims: Vec<(String, bool)>,
}

/// Returns whether every claim held.
pub fn run(arguments: &Arguments) -> Result<bool> {
    let runs = |default| arguments.runs.map_or(default, usize::from);
    let folder = Folder::new(&arguments.out)?;
    let (name, findings) = match arguments.name {
        Name::Paths => ("paths", paths::run(runs(3))?),
        Name::Buffering => ("buffering", outage::buffering(runs(3))?),
        Name::TransferTime => ("transfer-time", outage::transfer_time(runs(10))?),
        Name::Commute => ("commute", commute::run(runs(30))?),
        Name::FastHandover => ("fast-handover", fast_handover::run(runs(3))?),
    };
    findings.figures.iter().for_each(|line| println!("{line}"));
    findings
        .claims
        .iter()
        .for_each(|(claim, held)| println!("{}  {claim}", if *held { "holds" } else { "FAILS" }));
    folder.write(&format!("{name}.csv"), |path| {
        Ok(fs::write(path, findings.data.join("\n") + "\n")?)
    })?;
    for (name, plot) in &findings.plots {
        folder.write(&format!("{name}.svg"), |path| match plot {
            Plot::Panels(panels) => plot::draw(path, panels),
            Plot::Bars { title, unit, bars } => plot::draw_bars(path, title, unit, bars),
        })?;
    }
    Ok(findings.claims.iter().all(|(_, held)| *held))
}

/// Measures each case `runs` times. The results are by case, then by run.
fn repeat<C: Sync, R: Send>(
    cases: &[C],
    runs: usize,
    measure: impl Fn(&C) -> Result<R> + Sync,
) -> Result<Vec<Vec<R>>> {
    let jobs: Vec<usize> = (0..runs).flat_map(|_| 0..cases.len()).collect();
    let (progress, mut results): (_, Vec<Vec<R>>) =
        (Progress::new("measurement", jobs.len())?, cases.iter().map(|_| Vec::new()).collect());
    for batch in jobs.chunks(PARALLEL) {
        std::thread::scope(|scope| {
            let measure = &measure;
            let threads: Vec<_> = batch
                .iter()
                .map(|&case| (case, scope.spawn(move || measure(&cases[case]))))
                .collect();
            threads.into_iter().try_for_each(|(case, thread)| {
                results[case]
                    .push(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
                progress.step();
                anyhow::Ok(())
            })
        })?;
    }
    Ok(results)
}
