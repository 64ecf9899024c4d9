//! The AS's present connection to Redis, and the tasks that use it.

use redis::RedisResult;
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    report::{Report, Reporter},
    store::Connection,
    tasks::Heartbeat,
};

/// Runs work over the present connection, and collects its reports. Dropping it ends every task.
pub struct Link {
    /// `None` while Redis is away.
    connection: Option<Connection>,
    fault: Option<String>,
    tasks: JoinSet<()>,
    reporter: Reporter,
    reports: mpsc::UnboundedReceiver<Report>,
}

impl Link {
    pub fn start(heartbeat: Heartbeat) -> Self {
        let (reporter, reports) = Reporter::channel();
        let mut tasks = JoinSet::new();
        tasks.spawn(heartbeat.run(reporter.clone()));
        Self { connection: None, fault: None, tasks, reporter, reports }
    }

    /// Cancel safe.
    pub async fn next_report(&mut self) -> Option<Report> {
        self.reports.recv().await
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// Whether the connection with this number is the one in use.
    pub fn is_current(&self, number: u64) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.number() == number)
    }

    /// Why Redis is away.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    /// How many tasks are under way; `None` while Redis is away.
    pub fn load(&self) -> Option<usize> {
        self.is_connected().then(|| self.tasks.len())
    }

    pub fn note_connected(&mut self, connection: Connection) {
        self.connection = Some(connection);
        self.fault = None;
    }

    pub fn note_failure(&mut self, fault: String) {
        self.connection = None;
        self.fault = Some(fault);
    }

    /// Starts a task, whose failure is reported. It does nothing while Redis is away.
    pub fn spawn<F>(&mut self, work: impl FnOnce(Connection, Reporter) -> F)
    where
        F: Future<Output = RedisResult<()>> + Send + 'static,
    {
        while self.tasks.try_join_next().is_some() {}
        let Some(connection) = self.connection.clone() else { return };
        let number = connection.number();
        let reporter = self.reporter.clone();
        let work = work(connection, reporter.clone());
        self.tasks.spawn(async move {
            if let Err(error) = work.await {
                reporter.send(Report::Failed(number, error));
            }
        });
    }

    /// Ends the tasks and gives up the lease. False if Redis could not be told.
    pub async fn leave(mut self) -> bool {
        self.tasks.shutdown().await;
        let Some(connection) = self.connection else { return false };
        connection.leave().await.is_ok()
    }
}
