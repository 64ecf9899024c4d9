//! What the code that runs a daemon needs to know of it.

use anyhow::Result;
use clap::FromArgMatches;
use daemon_support::Supervisor;

use super::secrets::Secrets;

/// Implemented by a daemon's arguments.
pub trait Daemon: FromArgMatches + 'static {
    /// The arguments, checked, with the content of the files that they name.
    type Setup: Send;
    /// What the running daemon takes from a new setup, besides its secrets.
    type Reload: Send;
    /// The flags that [`Self::Reload`] carries, and that the daemon applies.
    const RELOADED: &[&str];

    /// It changes nothing on the host.
    fn set_up(self) -> Result<Self::Setup>;
    fn secrets(setup: &Self::Setup) -> Secrets;
    fn reload(setup: Self::Setup) -> Self::Reload;
    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()>;
}
