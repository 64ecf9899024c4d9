//! Runs a daemon as a service: SIGHUP reloads it, SIGTERM and SIGINT stop it, and systemd hears how
//! it stands.

mod notify;
mod reload;

use anyhow::Result;
use clap::ArgMatches;
use daemon_support::{Supervisor, signals};
pub use reload::Configuration;
use reload::Reloader;
use tokio::{signal::unix::Signal, sync::oneshot};

use crate::{config::in_one_line, daemons::Daemon, output::logging::Log, runtime::block_on};

/// `given` is the command line that `arguments` came from.
pub fn run<D: Daemon>(arguments: D, given: &ArgMatches, log: Log) -> Result<()> {
    block_on(async {
        // One that comes during the start is served after it.
        let hangups = signals::reload_requests()?;
        let setup = arguments.set_up()?;
        let stop = signals::stop_request()?;
        let (reloader, reloads) = Reloader::<D>::new(given, &setup, log);
        let (ready, is_ready) = oneshot::channel();
        let (stopping, is_stopping) = oneshot::channel::<()>();
        tokio::spawn(async {
            tokio::select! {
                biased;
                _ = is_stopping => {}
                () = supervise(is_ready, hangups, reloader) => {}
            }
        });
        let stop = async {
            stop.await;
            drop(stopping);
            notify::stopping();
        };
        D::run(setup, Supervisor::new(ready, reloads), stop).await
    })
}

async fn supervise<D: Daemon>(
    is_ready: oneshot::Receiver<()>,
    mut hangups: Signal,
    reloader: Reloader<D>,
) {
    if is_ready.await.is_err() {
        return;
    }
    notify::ready("running");
    while hangups.recv().await.is_some() {
        notify::reloading();
        let status = match reloader.reload().await {
            Ok(pending) if pending.is_empty() => {
                tracing::info!("reloaded");
                "reloaded".to_owned()
            }
            Ok(pending) => {
                let status = format!(
                    "reloaded, but these need a restart: {}",
                    Vec::from_iter(pending).join(", ")
                );
                tracing::warn!("{status}");
                status
            }
            Err(error) => {
                let status =
                    format!("cannot reload, so the old settings stay: {}", in_one_line(&error));
                tracing::error!("{status}");
                status
            }
        };
        notify::ready(&status);
    }
}
