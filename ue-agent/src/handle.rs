//! How other tasks reach the agent, which belongs to the daemon's loop.

use tokio::sync::{mpsc, oneshot};

use crate::{
    agent::Agent,
    model::{Command, CommandError, Outcome},
};

/// Most jobs that wait for the loop. Further senders wait.
const QUEUE_LEN: usize = 64;

pub type Reply = oneshot::Sender<Result<Outcome, CommandError>>;

/// Carried out on the task that owns the agent.
pub enum Job {
    Read(Box<dyn FnOnce(&Agent) + Send>),
    Command(Command, Reply),
}

/// Each of its calls gives `None` once the agent is stopping.
#[derive(Clone)]
pub struct AgentHandle(mpsc::Sender<Job>);

impl AgentHandle {
    pub fn channel() -> (Self, mpsc::Receiver<Job>) {
        let (sender, receiver) = mpsc::channel(QUEUE_LEN);
        (Self(sender), receiver)
    }

    pub async fn read<T: Send + 'static>(&self, read: fn(&Agent) -> T) -> Option<T> {
        let (reply, value) = oneshot::channel();
        let job = Job::Read(Box::new(move |agent| drop(reply.send(read(agent)))));
        self.0.send(job).await.ok()?;
        value.await.ok()
    }

    /// Returns when the command has ended.
    pub async fn command(&self, command: Command) -> Option<Result<Outcome, CommandError>> {
        let (reply, result) = oneshot::channel();
        self.0.send(Job::Command(command, reply)).await.ok()?;
        result.await.ok()
    }
}
