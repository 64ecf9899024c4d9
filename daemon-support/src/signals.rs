//! The signals with which an operator or a service manager controls a daemon.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Catches SIGINT and SIGTERM from now on, so that none is missed during start-up. The future ends
/// with the first of them.
///
/// # Errors
///
/// When a handler cannot be installed.
pub fn stop_request() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        tracing::info!("stopping");
    })
}

/// Catches SIGHUP from now on, which asks a daemon to read its settings again.
///
/// # Errors
///
/// When the handler cannot be installed.
pub fn reload_requests() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}
