//! `trim doctor`: the daemons' start-up checks, without starting one.

mod checks;
mod daemon;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use checks::{Protocol, Report};
use clap::CommandFactory;
use daemon_support::host::Network;
use translator_user::preflight;

use crate::{
    arguments::{Cli, DoctorArguments},
    config,
    runtime::block_on,
};

/// Returns whether every check passed.
pub fn run(arguments: &DoctorArguments, config: Option<&Path>) -> Result<bool> {
    let daemons = match (arguments.daemon, config) {
        (Some(daemon), _) => vec![daemon],
        (None, Some(path)) => config::daemons_of(path, &Cli::command())?,
        (None, None) => Vec::new(),
    };
    ensure!(!arguments.files || !daemons.is_empty(), "--files needs a daemon's file as --config");
    let mut report = Report::default();
    let network = if arguments.files {
        Network::default()
    } else {
        block_on(async { Ok(Network::read().await?) })?
    };
    if daemons.is_empty() {
        report.ebpf();
    }
    for name in daemons {
        let path = config.context("--daemon needs its file as --config")?;
        let settings = daemon::check_files(&mut report, name, path);
        if let Some(settings) = settings.filter(|_| !arguments.files) {
            daemon::check_host(&mut report, name, &settings, &network);
        }
    }
    if !arguments.files {
        for name in &arguments.interface {
            report.add(checks::interface(&network, name));
        }
        for &address in &arguments.address {
            report.add(preflight::address(address).map(|()| format!("address {address}")));
        }
        for &address in &arguments.listen {
            report.add(checks::port(address, Protocol::Both));
        }
    }
    Ok(report.has_passed())
}
