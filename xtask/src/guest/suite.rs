//! Chooses the tests for a guest, builds them, and runs them there.

use std::{
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{
    image::Image,
    kernel::Kernel,
    machine::{Init, Machine},
};
use crate::{
    checkout::{Profile, build, cargo},
    host::output,
    package,
};

const TEST_PROGRAMS: [&str; 2] = ["fixtures", "scenarios"];
/// A filter is looked for in `program::module::test`.
const WHOLE: [&str; 3] =
    ["fixtures::", "scenarios::guest::", "scenarios::host::starting_running_and_stopping"];
const SHORT: [&str; 2] = ["guest::restarts::a_call_loses_nothing", "guest::nics::native_xdp"];
const NEEDS_SYSTEMD: &str = "guest::systemd::";
const NEEDS_OWN_CLOCK: &str = "guest::wifi::";

#[derive(clap::Args)]
pub struct Arguments {
    /// Only this kernel
    #[arg(long)]
    kernel: Option<Kernel>,
    /// Only the part that CI runs: a few tests, under the oldest kernel
    #[arg(long, conflicts_with = "filters")]
    short: bool,
    /// Only the tests whose names contain one of these. Any fixture or scenario can be named
    filters: Vec<String>,
}

impl Arguments {
    fn kernels(&self) -> Vec<Kernel> {
        let only = self.kernel.or(self.short.then_some(Kernel::Linux6_1));
        only.map_or(Kernel::ALL.to_vec(), |kernel| vec![kernel])
    }

    fn filters(&self) -> Vec<&str> {
        if !self.filters.is_empty() {
            return self.filters.iter().map(String::as_str).collect();
        }
        if self.short { SHORT.to_vec() } else { WHOLE.to_vec() }
    }
}

/// A test program, and the tests of it that are to run.
struct Selection {
    program: PathBuf,
    tests: Vec<String>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let selections = select(&arguments.filters())?;
    ensure!(
        selections.iter().any(|selection| !selection.tests.is_empty()),
        "no test has such a name"
    );
    if command(&selections, Init::Systemd).is_some() {
        package::make_for_guest()?;
    }
    let image = Image::get()?;
    let mut failures = Vec::new();
    for kernel in arguments.kernels() {
        for init in [Init::None, Init::NoneOnOwnClock, Init::Systemd] {
            let Some(command) = command(&selections, init) else { continue };
            eprintln!("xtask: booting Linux {}", kernel.series());
            failures.extend(
                Machine { image: &image, kernel, init }
                    .run(&command)
                    .err()
                    .map(|error| error.to_string()),
            );
        }
    }
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

fn select(filters: &[&str]) -> Result<Vec<Selection>> {
    build("trim", Profile::Debug)?;
    let mut selections = Vec::new();
    for name in TEST_PROGRAMS {
        let program = build_test_program(name)?;
        let listing =
            output(Command::new(&program).arg("--list")).context("cannot list the tests")?;
        let tests = listing.lines().filter_map(|line| line.strip_suffix(": test"));
        let is_chosen =
            |test: &&str| filters.iter().any(|filter| format!("{name}::{test}").contains(filter));
        selections.push(Selection {
            tests: tests.filter(is_chosen).map(String::from).collect(),
            program,
        });
    }
    Ok(selections)
}

fn build_test_program(name: &str) -> Result<PathBuf> {
    let mut build = cargo();
    build.args([
        "test",
        "--workspace",
        "--no-run",
        "--message-format=json-render-diagnostics",
        "--test",
        name,
    ]);
    let messages = output(build.stderr(Stdio::inherit()))
        .with_context(|| format!("cannot build the {name}"))?;
    let messages = messages.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let mut of_program = messages.filter(|message| message["target"]["name"] == name);
    let program = of_program.find_map(|message| message["executable"].as_str().map(PathBuf::from));
    program.with_context(|| format!("cargo did not say where the {name} are"))
}

fn init_for(test: &str) -> Init {
    match test {
        _ if test.starts_with(NEEDS_SYSTEMD) => Init::Systemd,
        _ if test.starts_with(NEEDS_OWN_CLOCK) => Init::NoneOnOwnClock,
        _ => Init::None,
    }
}

/// `None` if no test needs such a guest.
fn command(selections: &[Selection], init: Init) -> Option<String> {
    let mut runs = String::new();
    for Selection { program, tests } in selections {
        let belongs = |test: &&str| init_for(test) == init;
        let tests = tests.iter().map(String::as_str).filter(belongs).collect::<Vec<_>>().join(" ");
        if !tests.is_empty() {
            let program = program.display().to_string().replace('\'', r"'\''");
            runs += &format!(
                "'{program}' --include-ignored --test-threads=1 --exact {tests} || status=1\n"
            );
        }
    }
    (!runs.is_empty()).then(|| format!("status=0\n{runs}exit $status\n"))
}
