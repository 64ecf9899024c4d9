//! What passes between a daemon and the program that runs it, besides the order to stop.

use tokio::sync::{mpsc, oneshot};

/// A daemon's end of that exchange. `S` is the settings that it can take while it runs.
///
/// With the default, nobody hears that it is ready, and no settings ever come.
#[non_exhaustive]
pub struct Supervisor<S> {
    ready: Option<oneshot::Sender<()>>,
    reloads: Option<mpsc::Receiver<S>>,
}

impl<S> Default for Supervisor<S> {
    fn default() -> Self {
        Self { ready: None, reloads: None }
    }
}

impl<S> Supervisor<S> {
    /// `ready` fires once the daemon serves. It applies each of `reloads` in the step in which it
    /// receives it.
    pub fn new(ready: oneshot::Sender<()>, reloads: mpsc::Receiver<S>) -> Self {
        Self { ready: Some(ready), reloads: Some(reloads) }
    }

    /// Says that the daemon has its sockets and its stored state.
    pub fn report_ready(&mut self) {
        if let Some(ready) = self.ready.take() {
            let _ = ready.send(());
        }
    }

    /// The next new settings, or `None` when no more can come. Cancel safe.
    pub async fn next_reload(&mut self) -> Option<S> {
        self.reloads.as_mut()?.recv().await
    }
}
