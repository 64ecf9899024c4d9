//! The tasks that wait for Redis and for the translators.

use std::time::Duration;

use futures_util::future::join_all;
use redis::RedisResult;
use sip_control::time::Clock;
use tokio::time::{MissedTickBehavior, timeout};
use translator_user::{
    Handle,
    control::{Reply, Request},
};

use super::{
    membership::{HEARTBEAT_INTERVAL, Members, Presence},
    report::{Report, Reporter},
    store::{Connection, RedisAddress},
};

const PRESENCE_TIMEOUT: Duration = Duration::from_millis(500);

/// Renews the lease in Redis and the presence at the translators, and connects to Redis as often as
/// it takes.
pub struct Heartbeat {
    redis: RedisAddress,
    name: String,
    translators: Vec<Handle>,
    clock: Clock,
    connection: Option<Connection>,
    /// How often it has tried to connect, which numbers the connections.
    attempts: u64,
}

impl Heartbeat {
    pub fn new(redis: RedisAddress, name: String, translators: Vec<Handle>, clock: Clock) -> Self {
        Self { redis, name, translators, clock, connection: None, attempts: 0 }
    }

    pub async fn run(mut self, reporter: Reporter) {
        let mut rounds = tokio::time::interval(HEARTBEAT_INTERVAL);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            rounds.tick().await;
            let asked = self.clock.now();
            let members = match self.renew_lease(&reporter).await {
                Ok(members) => Some(members),
                Err(error) => {
                    reporter.send(Report::Failed(self.attempts, error));
                    None
                }
            };
            reporter.send(Report::Heartbeat { asked, members });

            let asked = self.clock.now();
            reporter.send(Report::Presence { asked, presence: self.renew_presence().await });
        }
    }

    async fn renew_lease(&mut self, reporter: &Reporter) -> RedisResult<Members> {
        if let Some(connection) = &self.connection
            && !connection.is_broken()
        {
            return connection.heartbeat(self.clock).await;
        }
        self.attempts += 1;
        let of_messages = reporter.clone();
        let receive = move |message| of_messages.send(Report::Received(message));
        let (connection, is_new) =
            Connection::join(&self.redis, &self.name, self.attempts, receive).await?;
        reporter.send(Report::Connected { connection: connection.clone(), is_new });
        self.connection.insert(connection).heartbeat(self.clock).await
    }

    async fn renew_presence(&self) -> Presence {
        let ask = async |translator: &Handle| {
            let request = Request::Presence { name: self.name.clone() };
            match timeout(PRESENCE_TIMEOUT, translator.call(request)).await {
                Ok(Ok(Reply::Present(names))) => Some(names),
                _ => None,
            }
        };
        join_all(self.translators.iter().map(ask)).await
    }
}

/// Reads what Redis has, after a connection is made.
pub async fn synchronize(
    connection: Connection,
    reporter: Reporter,
    in_doubt: Vec<String>,
    gone: Vec<String>,
) -> RedisResult<()> {
    connection.forget(&gone).await?;
    if !in_doubt.is_empty() {
        reporter.send(Report::Adopted(connection.own_calls(&in_doubt).await?));
    }
    reporter.send(Report::OwnKeys(connection.own_keys().await?));
    connection.read_users(|users| reporter.send(Report::Users(users))).await?;
    reporter.send(Report::Synchronized(connection.number()));
    Ok(())
}

/// Takes calls in batches, so that all who survive get a share.
pub async fn adopt(connection: Connection, reporter: Reporter, gone: String) -> RedisResult<()> {
    loop {
        let keys = connection.some_calls_of(&gone).await?;
        reporter.send(Report::Adopting(keys.clone()));
        let calls = connection.adopt(&gone, &keys).await?;
        let count = calls.len();
        reporter.send(Report::Adopted(calls));
        if count == 0 {
            reporter.send(Report::AdoptionOver);
            return Ok(());
        }
        tracing::info!("took {count} calls of the AS {gone}");
    }
}
