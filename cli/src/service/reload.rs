//! Reads a daemon's configuration again, and applies all of it that can change, or none.

use std::{collections::BTreeSet, io, os::unix::fs::FileTypeExt, path::PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{ArgMatches, CommandFactory};
use nix::errno::Errno;
use tokio::sync::{mpsc, oneshot};
use tracing_subscriber::EnvFilter;

use crate::{
    arguments::Cli,
    config::{self, Settings},
    daemons::{Daemon, Secrets},
    output::logging::{self, Log},
    text_file,
};

/// The flags that a reload applies in every daemon that has them.
const ALWAYS_RELOADED: [&str; 7] = [
    "log",
    "token-file",
    "translator-token-file",
    "context-token-file",
    "tls-certificate",
    "tls-key",
    "tls-ca",
];
/// Only the start reads this file, so its content counts as the setting.
const READ_ONCE: &str = "store-password-file";

/// A command line with all that it names, read and checked.
pub struct Configuration<D: Daemon> {
    setup: D::Setup,
    filter: EnvFilter,
    settings: Settings,
}

impl<D: Daemon> Configuration<D> {
    pub fn read(given: &ArgMatches) -> Result<Self> {
        let (_, own) = given.subcommand().context("no daemon is named")?;
        let settings = comparable(given);
        let filter = logging::filter(&settings.get::<String>("log").concat())?;
        Ok(Self { setup: D::from_arg_matches(own)?.set_up()?, filter, settings })
    }

    /// `files` are those that the daemon was started with.
    fn read_again(files: &[PathBuf]) -> Result<Self> {
        refuse_pipes(files)?;
        let given = config::parse(Cli::command(), std::env::args_os().collect())?;
        refuse_pipes(Settings::of(&given).files())?;
        Self::read(&given)
    }
}

/// One that was read to its end would now pass for an empty file.
fn refuse_pipes(files: &[PathBuf]) -> Result<()> {
    for path in files {
        let is_pipe = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
        ensure!(!is_pipe, "{} is a pipe, which cannot be read again", path.display());
    }
    Ok(())
}

/// Root may have read the file at the start only by a capability that it has given up since.
fn explain_denial(error: anyhow::Error) -> anyhow::Error {
    let cause = format!("{error:#}");
    if !cause.contains(&io::Error::from(Errno::EACCES).to_string()) {
        return error;
    }
    anyhow!(
        "{cause}; the modes of the file and its folders must admit the daemon's user, even if \
         that is root"
    )
}

fn comparable(given: &ArgMatches) -> Settings {
    let mut settings = Settings::of(given);
    let files = settings.get::<PathBuf>(READ_ONCE).into_iter().filter(|path| path.is_file());
    let content = files.filter_map(|path| text_file::read(&path).ok());
    settings.set(READ_ONCE, content.map(|text| text.trim().to_owned()).collect());
    settings
}

pub struct Reloader<D: Daemon> {
    at_start: Settings,
    secrets: Secrets,
    log: Log,
    /// It holds one message.
    daemon: mpsc::Sender<D::Reload>,
}

impl<D: Daemon> Reloader<D> {
    /// Also returns the daemon's end.
    pub fn new(
        given: &ArgMatches,
        setup: &D::Setup,
        log: Log,
    ) -> (Self, mpsc::Receiver<D::Reload>) {
        let (daemon, reloads) = mpsc::channel(1);
        (Self { at_start: comparable(given), secrets: D::secrets(setup), log, daemon }, reloads)
    }

    /// Returns the flags whose change needs a restart. After an error nothing has changed.
    pub async fn reload(&self) -> Result<BTreeSet<String>> {
        // A million users take seconds to read. The thread is not the runtime's, which would wait
        // for it at the end.
        let (sender, read) = oneshot::channel();
        let files = self.at_start.files().to_vec();
        std::thread::Builder::new()
            .spawn(move || drop(sender.send(Configuration::<D>::read_again(&files))))?;
        let new = read.await?.map_err(explain_denial)?;

        self.log.set_filter(new.filter)?;
        let mut pending = self.at_start.differences(&new.settings);
        pending.retain(|flag| {
            !ALWAYS_RELOADED.contains(&flag.as_str()) && !D::RELOADED.contains(&flag.as_str())
        });
        pending.extend(
            self.secrets.replace_with(&D::secrets(&new.setup)).into_iter().map(str::to_owned),
        );
        let stopped = || anyhow!("the daemon is stopping");
        self.daemon.send(D::reload(new.setup)).await.map_err(|_| stopped())?;
        // There is room again when the daemon has taken it.
        self.daemon.reserve().await.map_err(|_| stopped())?;
        Ok(pending)
    }
}
