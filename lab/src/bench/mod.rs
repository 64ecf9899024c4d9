//! Benchmarks. Within each, all systems run in turns, so that a busy moment hits them alike.

mod baselines;
mod burst;
mod calls;
mod packets;
mod rig;
mod sipp;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use testbed::quantile;

use crate::{
    Progress,
    output::Folder,
    plot::{Bar, draw_bars},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// With none, all of them
    names: Vec<Name>,
    /// Rounds for each system; the call benchmarks take a fifth as many
    #[arg(long, default_value_t = 25, value_parser = clap::value_parser!(u16).range(1..=1000))]
    runs: u16,
    /// The folder for plots
    #[arg(long, default_value = "target/bench")]
    out: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Name {
    /// The cost of a packet between ordinary sockets, with 1,000 calls
    Sockets,
    /// The cost of a packet from a GSO sender to an XDP sink
    Xdp,
    /// The cost of a packet with one call and with 50,000
    Scale,
    /// The time that a single packet takes
    Latency,
    /// Bulk TCP, and packets on one core and on two
    Throughput,
    /// CPU for each call, at 400 calls a second
    CallCost,
    /// 3,000 calls a second
    CallRate,
    /// More new calls than can be served, beside running ones
    Overload,
    /// The AS's memory for each call, and over 100,000 calls
    Memory,
    /// 10,000 handovers at once
    Handovers,
}

struct Bench {
    runs: usize,
    folder: Folder,
}

/// The samples of one system.
struct Row {
    name: String,
    samples: Vec<f64>,
}

impl Row {
    fn median(&self) -> f64 {
        quantile(&self.samples, 0.5)
    }

    /// For a figure that has nothing to be compared with.
    fn print(&self) {
        let [least, most] = [0.0, 1.0].map(|fraction| quantile(&self.samples, fraction));
        println!("  {:<34}{:>8.2}   from {least:.2} to {most:.2}", self.name, self.median());
    }
}

impl Bench {
    fn long_runs(&self) -> usize {
        self.runs.div_ceil(5)
    }

    /// Measures each system once unrecorded, and then in turns. `measure` returns a sample for each
    /// of the system's rows.
    fn interleave<S>(
        &self,
        systems: &mut [S],
        runs: usize,
        mut measure: impl FnMut(&mut S) -> Result<Vec<(String, f64)>>,
    ) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        for system in &mut *systems {
            rows.extend(
                measure(system)?.into_iter().map(|(name, _)| Row { name, samples: Vec::new() }),
            );
        }
        let progress = Progress::new("round", runs)?;
        for _ in 0..runs {
            let samples = systems.iter_mut().map(&mut measure).collect::<Result<Vec<_>>>()?;
            rows.iter_mut()
                .zip(samples.concat())
                .for_each(|(row, (_, sample))| row.samples.push(sample));
            progress.step();
        }
        Ok(rows)
    }

    /// Prints and plots the rows. Each is compared with the first within every round, which cancels
    /// a slow spell.
    fn report(&self, file: &str, title: &str, unit: &str, rows: &[Row]) -> Result<()> {
        println!("\n{title}\n  {unit:<34}  median   quartiles   to the first");
        let mut bars = Vec::new();
        for row in rows {
            let quartiles @ [low, median, high] =
                [0.25, 0.5, 0.75].map(|fraction| quantile(&row.samples, fraction));
            let ratios: Vec<f64> =
                row.samples.iter().zip(&rows[0].samples).map(|(own, first)| own / first).collect();
            println!(
                "  {:<34}{median:>8.2}   {:<11} {:>6.2}",
                row.name,
                format!("{low:.2}-{high:.2}"),
                quantile(&ratios, 0.5)
            );
            bars.push(Bar {
                name: row.name.clone(),
                quartiles,
                is_ours: row.name.contains("trim"),
            });
        }
        self.folder.write(&format!("{file}.svg"), |path| draw_bars(path, title, unit, &bars))
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let bench = Bench { runs: arguments.runs.into(), folder: Folder::new(&arguments.out)? };
    for name in if arguments.names.is_empty() { Name::value_variants() } else { &arguments.names } {
        let measure = match name {
            Name::Sockets => packets::sockets,
            Name::Xdp => packets::xdp,
            Name::Scale => packets::scale,
            Name::Latency => packets::latency,
            Name::Throughput => packets::throughput,
            Name::CallCost => calls::cost,
            Name::CallRate => calls::rate,
            Name::Memory => calls::memory,
            Name::Overload => burst::overload,
            Name::Handovers => burst::handovers,
        };
        // A thread of its own, because a benchmark pins it.
        std::thread::scope(|scope| scope.spawn(|| measure(&bench)).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    }
    Ok(())
}
