//! One connection to Redis, and all that is asked over it.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, Msg, PushInfo, RedisResult, Script,
    ScriptInvocation, aio::MultiplexedConnection, cmd,
};
use sip_control::{
    b2bua::CallKey,
    time::{Clock, Time},
};
use state_store::Record;

use super::{
    address::RedisAddress,
    scripts::{ADOPT, FORGET, FORWARD, HEARTBEAT, JOIN, LEAVE, WRITE},
};
use crate::cluster::{
    forwarding::Forwarded,
    membership::{LEASE, Members, Standing},
    message::{Message, Version},
    users::{Entry, VERSION_LIFETIME, Write},
};

/// For connecting, and for each reply.
const REDIS_TIMEOUT: Duration = Duration::from_secs(1);
/// Most calls or users that one command reads.
const BATCH: usize = 500;
const USER_PREFIX: &str = "trim:user:";
const VERSION_PREFIX: &str = "trim:version:";

pub(super) fn connection_config() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new()
        .set_connection_timeout(Some(REDIS_TIMEOUT))
        .set_response_timeout(Some(REDIS_TIMEOUT))
}

/// The changes of one write. A call without a record is removed.
#[derive(Default)]
pub struct Batch {
    pub calls: HashMap<CallKey, Option<Record>>,
    pub users: Vec<Write>,
}

pub type Calls = Vec<(CallKey, Record)>;

#[derive(Clone)]
pub struct Connection {
    redis: MultiplexedConnection,
    name: Arc<str>,
    /// Counts the connections that this AS has made under its name.
    number: u64,
    /// Starts the name of each channel. It has the number of the database, since databases share
    /// channels.
    channel_prefix: Arc<str>,
    /// After any failure, Redis may lack a change.
    is_broken: Arc<AtomicBool>,
}

fn bytes(record: Option<&Record>) -> &[u8] {
    record.map_or(&[], |record| &record.0)
}

fn calls_of(records: impl IntoIterator<Item = (String, Vec<u8>)>) -> Calls {
    records
        .into_iter()
        .filter_map(|(key, record)| Some((key.parse().ok()?, Record(record))))
        .collect()
}

impl Connection {
    /// Connects, takes a lease, and passes the other ASs' messages to `receive`. Also returns
    /// whether Redis did not know the name.
    pub async fn join(
        address: &RedisAddress,
        name: &str,
        number: u64,
        receive: impl Fn(Message) + Send + Sync + 'static,
    ) -> RedisResult<(Self, bool)> {
        let client = address.client()?;
        let listen = move |push: PushInfo| {
            let record =
                Msg::from_push_info(push).map(|it| Record(it.get_payload_bytes().to_vec()));
            match record.map(|record| record.read()) {
                Some(Ok(message)) => receive(message),
                Some(Err(error)) => tracing::warn!("cannot read another AS's message: {error}"),
                None => {}
            }
            Ok::<(), ()>(())
        };
        let database = client.get_connection_info().redis_settings().db();
        let config = connection_config().set_push_sender(listen);
        let mut connection = Self {
            redis: client.get_multiplexed_async_connection_with_config(&config).await?,
            name: name.into(),
            number,
            channel_prefix: format!("trim:{database}:").into(),
            is_broken: Arc::default(),
        };
        for channel in [connection.channel(None), connection.channel(Some(name))] {
            connection.redis.subscribe(channel).await?;
        }
        let is_new =
            connection.invoke(connection.prepare(&JOIN).arg(LEASE.as_millis() as u64)).await?;
        Ok((connection, is_new))
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Relaxed)
    }

    fn channel(&self, name: Option<&str>) -> String {
        format!("{}{}", self.channel_prefix, name.unwrap_or("all"))
    }

    fn prepare(&self, script: &'static Script) -> ScriptInvocation<'static> {
        let mut invocation = script.arg(&*self.name);
        invocation.arg(self.number);
        invocation
    }

    async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> RedisResult<T> {
        script
            .invoke_async(&mut self.redis.clone())
            .await
            .inspect_err(|_| self.is_broken.store(true, Relaxed))
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command
            .query_async(&mut self.redis.clone())
            .await
            .inspect_err(|_| self.is_broken.store(true, Relaxed))
    }

    /// Renews the lease, and tells the time to ASs that start.
    pub async fn heartbeat(&self, clock: Clock) -> RedisResult<Members> {
        let mut script = self.prepare(&HEARTBEAT);
        script.arg(LEASE.as_millis() as u64).arg((clock.now() - Time::ZERO).as_millis() as u64);
        let members: Vec<(String, bool, bool)> =
            self.invoke(script.arg(clock.wall_clock().lead_ms())).await?;
        let standing = |is_alive, is_retired| match (is_alive, is_retired) {
            (_, true) => Standing::Retired,
            (true, _) => Standing::Alive,
            _ => Standing::Absent,
        };
        Ok(members
            .into_iter()
            .map(|(name, is_alive, is_retired)| (name, standing(is_alive, is_retired)))
            .collect())
    }

    /// Stores a batch. Every AS gets a message for each user in it, this one too.
    pub async fn write(&self, batch: &Batch) -> RedisResult<()> {
        let mut script = self.prepare(&WRITE);
        script.arg(self.channel(None)).arg(VERSION_LIFETIME.as_secs()).arg(batch.calls.len());
        for (key, record) in &batch.calls {
            script.arg(key.to_string()).arg(bytes(record.as_ref()));
        }
        for Write { entry: Entry { user, record, version }, lifetime } in &batch.users {
            let from = self.name.to_string();
            let copy = record.clone().map(|record| record.0.into());
            let message = Record::of(&Message::User {
                from,
                user: user.clone(),
                record: copy,
                version: *version,
            });
            let seconds = (lifetime.as_millis().div_ceil(1000) as u64).max(1);
            script.arg(user).arg(version).arg(bytes(record.as_ref())).arg(seconds).arg(message.0);
        }
        self.invoke(&script).await
    }

    pub async fn some_calls_of(&self, name: &str) -> RedisResult<Vec<String>> {
        self.query(cmd("HRANDFIELD").arg(format!("trim:calls:{name}")).arg(BATCH)).await
    }

    /// Retires an AS unless it has a lease, and makes those of the calls ours that no other AS has
    /// taken.
    pub async fn adopt(&self, gone: &str, keys: &[String]) -> RedisResult<Calls> {
        self.invoke::<Vec<_>>(self.prepare(&ADOPT).arg(gone).arg(keys)).await.map(calls_of)
    }

    pub async fn own_calls(&self, keys: &[String]) -> RedisResult<Calls> {
        let records: Vec<Option<Vec<u8>>> =
            self.query(cmd("HMGET").arg(format!("trim:calls:{}", self.name)).arg(keys)).await?;
        Ok(calls_of(
            keys.iter().zip(records).filter_map(|(key, record)| Some((key.clone(), record?))),
        ))
    }

    pub async fn own_keys(&self) -> RedisResult<Vec<CallKey>> {
        let keys: Vec<String> =
            self.query(cmd("HKEYS").arg(format!("trim:calls:{}", self.name))).await?;
        Ok(keys.iter().filter_map(|key| key.parse().ok()).collect())
    }

    /// Removes ASs that have been replaced and have no calls left, in case an older snapshot has
    /// brought them back.
    pub async fn forget(&self, names: &[String]) -> RedisResult<()> {
        self.invoke(self.prepare(&FORGET).arg(names)).await
    }

    /// Passes on all users in batches, with those that have been removed. A user may come more than
    /// once.
    pub async fn read_users(&self, mut take: impl FnMut(Vec<Entry>)) -> RedisResult<()> {
        let mut cursor = 0;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg("trim:*").arg("COUNT").arg(BATCH);
            let (next, keys): (u64, Vec<String>) = self.query(&scan).await?;
            cursor = next;
            let users: Vec<&str> = keys
                .iter()
                .filter_map(|key| {
                    key.strip_prefix(USER_PREFIX).or(key.strip_prefix(VERSION_PREFIX))
                })
                .collect();
            if !users.is_empty() {
                take(self.entries_of(&users).await?);
            }
            if cursor == 0 {
                return Ok(());
            }
        }
    }

    async fn entries_of(&self, users: &[&str]) -> RedisResult<Vec<Entry>> {
        let keys = users
            .iter()
            .flat_map(|user| [USER_PREFIX, VERSION_PREFIX].map(|prefix| format!("{prefix}{user}")));
        let values: Vec<Option<Vec<u8>>> =
            self.query(cmd("MGET").arg(keys.collect::<Vec<_>>())).await?;
        let number = |text: &Vec<u8>| str::from_utf8(text).ok()?.parse::<Version>().ok();
        let entry = |(user, [record, version]): (&&str, &[Option<Vec<u8>>; 2])| Entry {
            user: (*user).to_owned(),
            record: record.clone().map(Record),
            version: version.as_ref().and_then(number).unwrap_or(0),
        };
        Ok(users.iter().zip(values.as_chunks().0).map(entry).collect())
    }

    pub async fn forward(&self, key: CallKey, message: &Message) -> RedisResult<Forwarded> {
        let mut script = self.prepare(&FORWARD);
        script.arg(key.to_string()).arg(&*self.channel_prefix).arg(Record::of(message).0);
        Ok(match self.invoke::<Option<u64>>(&script).await? {
            Some(1..) => Forwarded::ToOwner,
            Some(0) => Forwarded::OwnerAway,
            None => Forwarded::NoOwner,
        })
    }

    /// Sends to one AS, or to all including this one. Returns how many have got it.
    pub async fn publish(&self, name: Option<&str>, message: &Message) -> RedisResult<i64> {
        self.query(cmd("PUBLISH").arg(self.channel(name)).arg(Record::of(message).0)).await
    }

    /// Gives up the lease, so that the others take our calls at once.
    pub async fn leave(&self) -> RedisResult<()> {
        self.invoke(&self.prepare(&LEAVE)).await
    }
}
