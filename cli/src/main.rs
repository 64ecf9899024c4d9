//! The `trim` command.

mod arguments;
mod config_file;
mod ctl;
mod daemons;
mod doctor;
mod text_file;

use std::{
    io::{IsTerminal, Write},
    process::ExitCode,
};

use anyhow::Result;
use arguments::{Cli, Command};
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
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .init();
    let passed = match cli.command {
        Command::Translator(arguments) => daemons::translator(arguments).map(|()| true),
        Command::As(arguments) => daemons::application_server(arguments).map(|()| true),
        Command::Ue(arguments) => daemons::agent(arguments).map(|()| true),
        Command::Ctl(arguments) => ctl::run(arguments).map(|()| true),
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
