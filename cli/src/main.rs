//! The `trim` command.

mod arguments;
mod config;
mod ctl;
mod daemons;
mod doctor;
mod flags;
mod output;
mod runtime;
mod service;
mod text_file;

use std::{io::Write, process::ExitCode};

use anyhow::{Context, Result};
use arguments::{Cli, Command};
use clap::{ArgMatches, CommandFactory, FromArgMatches};
use output::logging::Log;

/// At thousands of calls a second, the C library's allocator takes a sixth of the AS's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match config::parse(Cli::command(), std::env::args_os().collect()).and_then(|given| run(&given))
    {
        Ok(code) => code,
        Err(error) => {
            if let Some(usage) = error.downcast_ref::<clap::Error>() {
                usage.exit();
            }
            eprintln!("trim: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(given: &ArgMatches) -> Result<ExitCode> {
    let cli = Cli::from_arg_matches(given)?;
    let log = Log::start(&cli.log, cli.log_format)?;
    let passed = match cli.command {
        Command::Translator(arguments) => service::run(arguments, given, log).map(|()| true),
        Command::As(arguments) => service::run(arguments, given, log).map(|()| true),
        Command::Ue(arguments) => service::run(arguments, given, log).map(|()| true),
        Command::Context(arguments) => service::run(arguments, given, log).map(|()| true),
        Command::AccessRouter(arguments) => service::run(arguments, given, log).map(|()| true),
        Command::Ctl(arguments) => ctl::run(arguments).map(|()| true),
        Command::Reset { state_dir } => daemons::reset(&state_dir).map(|()| true),
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder).map(|()| true))
            .with_context(|| format!("cannot write to {}", folder.display())),
        Command::Doctor(arguments) => doctor::run(&arguments, cli.config.as_deref()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "trim", &mut script);
            Ok(std::io::stdout().write_all(&script).is_ok())
        }
        Command::Demo(arguments) => {
            translator_user::preflight::kernel()?;
            testbed::demo::run(&std::env::current_exe()?, arguments.attach.into())
        }
    }?;
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
