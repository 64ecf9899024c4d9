//! The `trim` command.

mod access;
mod arguments;
mod config_file;
mod context;
mod ctl;
mod daemons;
mod doctor;
mod roaming;
mod text_file;
mod values;

use std::{
    io::{IsTerminal, Write},
    process::ExitCode,
};

use anyhow::{Context, Result};
use arguments::{Cli, Command, LogFormat};
use clap::CommandFactory;
use tracing_subscriber::EnvFilter;

/// At thousands of calls a second, the C library's allocator takes a sixth of the AS's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match config_file::parse_arguments().and_then(run) {
        Ok(code) => code,
        Err(error) => {
            eprintln!("trim: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<ExitCode> {
    // These crates warn of kernel attributes that are newer than they are, and of BTF for types that we do not share.
    let filter =
        EnvFilter::try_new(format!("{},netlink_packet_route=error,netlink_proto=error,aya_obj=error", cli.log))?;
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    // On a full disk the complaint would fail too, and that panics.
    let log = log.log_internal_errors(false);
    match cli.log_format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    let passed = match cli.command {
        Command::Translator(arguments) => daemons::translator(arguments).map(|()| true),
        Command::As(arguments) => daemons::application_server(arguments).map(|()| true),
        Command::Ue(arguments) => daemons::agent(arguments).map(|()| true),
        Command::Context(arguments) => context::run(arguments).map(|()| true),
        Command::AccessRouter(arguments) => roaming::run_router(arguments).map(|()| true),
        Command::Ctl(arguments) => ctl::run(arguments).map(|()| true),
        Command::Reset { state_dir } => daemons::reset(&state_dir).map(|()| true),
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder).map(|()| true))
            .with_context(|| format!("cannot write to {}", folder.display())),
        Command::Doctor(arguments) => doctor::run(&arguments),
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
