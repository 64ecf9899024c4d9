//! One connection to Redis, and all that is asked over it.
//!
//! | Key, after `trim:` | |
//! |---|---|
//! | `nodes` | A hash from each AS's name to the number of its connection. Writes over an older one are refused |
//! | `alive:<name>` | Its lease |
//! | `deposed:<name>` | It has left or been replaced |
//! | `calls:<name>` | A hash of its calls |
//! | `user:<user>` | The registrations under a user name, until the last expires |
//! | `version:<user>` | The version of that key, or of its removal |
//! | `clock` | At the last beat: the cluster's time, how far that AS's time of day was ahead, and that of Redis |

use std::{
    collections::HashMap,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, Msg, PushInfo, RedisError, RedisResult,
    Script, ScriptInvocation, aio::MultiplexedConnection, cmd,
};
use sip_control::{
    b2bua::CallKey,
    time::{Clock, Time},
};
use state_store::Record;

use super::{
    membership::{LEASE, Roll, Standing},
    message::Message,
    users::{Entry, VERSION_LIFETIME, Version, Write},
};

/// For a connection, and for each reply.
const PATIENCE: Duration = Duration::from_secs(1);
/// Most calls or users that one command reads.
const BATCH: usize = 500;
/// An AS that is cut off for longer would not learn that it was replaced.
const DEPOSED_FOR: Duration = Duration::from_secs(30 * 86_400);
const USER_PREFIX: &str = "trim:user:";
const VERSION_PREFIX: &str = "trim:version:";
const DEPOSED_CODE: &str = "DEPOSED";

/// Every script gets the AS's name and its connection's number first.
fn script(body: &str) -> Script {
    let deposed_for = DEPOSED_FOR.as_secs();
    Script::new(&format!(
        "local me, connection = ARGV[1], ARGV[2]
        local function has(kind, name) return redis.call('EXISTS', 'trim:' .. kind .. ':' .. name) == 1 end
        local function depose(name) redis.call('SET', 'trim:deposed:' .. name, me, 'EX', {deposed_for}) end
        if has('deposed', me) then return redis.error_reply('{DEPOSED_CODE} this AS has been replaced') end
        {body}"
    ))
}

fn fenced(body: &str) -> Script {
    script(&format!(
        "if redis.call('HGET', 'trim:nodes', me) ~= connection then
            return redis.error_reply('STALE the keys of this AS were lost')
        end
        {body}"
    ))
}

static JOIN: LazyLock<Script> = LazyLock::new(|| {
    script(
        "redis.call('SET', 'trim:alive:' .. me, 1, 'PX', ARGV[3])
        return redis.call('HSET', 'trim:nodes', me, connection)",
    )
});
static BEAT: LazyLock<Script> = LazyLock::new(|| {
    fenced(
        "redis.call('SET', 'trim:alive:' .. me, 1, 'PX', ARGV[3])
        local seconds, microseconds = unpack(redis.call('TIME'))
        redis.call('HSET', 'trim:clock', 'time', ARGV[4], 'lead', ARGV[5], 'seconds', seconds, 'microseconds', microseconds)
        local roll = {}
        for _, name in ipairs(redis.call('HKEYS', 'trim:nodes')) do
            roll[#roll + 1] = {name, has('alive', name) and 1 or 0, has('deposed', name) and 1 or 0}
        end
        return roll",
    )
});
static WRITE: LazyLock<Script> = LazyLock::new(|| {
    fenced(
        "local channel, version_lifetime, first_user = ARGV[3], ARGV[4], 6 + 2 * ARGV[5]
        for at = 6, first_user - 1, 2 do
            if ARGV[at + 1] == '' then redis.call('HDEL', 'trim:calls:' .. me, ARGV[at])
            else redis.call('HSET', 'trim:calls:' .. me, ARGV[at], ARGV[at + 1]) end
        end
        for at = first_user, #ARGV, 5 do
            local user, version, record, lifetime, news = unpack(ARGV, at, at + 4)
            if tonumber(version) >= tonumber(redis.call('GET', 'trim:version:' .. user) or 0) then
                redis.call('SET', 'trim:version:' .. user, version, 'EX', version_lifetime)
                if record == '' then redis.call('DEL', 'trim:user:' .. user)
                else redis.call('SET', 'trim:user:' .. user, record, 'EX', lifetime) end
                redis.call('PUBLISH', channel, news)
            end
        end",
    )
});
static ADOPT: LazyLock<Script> = LazyLock::new(|| {
    fenced(
        "local gone, records = ARGV[3], {}
        if has('alive', gone) then return records end
        depose(gone)
        for at = 4, #ARGV do
            local record = redis.call('HGET', 'trim:calls:' .. gone, ARGV[at])
            if record then
                redis.call('HSET', 'trim:calls:' .. me, ARGV[at], record)
                redis.call('HDEL', 'trim:calls:' .. gone, ARGV[at])
                records[#records + 1] = {ARGV[at], record}
            end
        end
        if not has('calls', gone) then redis.call('HDEL', 'trim:nodes', gone) end
        return records",
    )
});
static FORGET: LazyLock<Script> = LazyLock::new(|| {
    fenced(
        "for at = 3, #ARGV do
            depose(ARGV[at])
            redis.call('DEL', 'trim:calls:' .. ARGV[at], 'trim:alive:' .. ARGV[at])
            redis.call('HDEL', 'trim:nodes', ARGV[at])
        end",
    )
});
static FORWARD: LazyLock<Script> = LazyLock::new(|| {
    fenced(
        "for _, name in ipairs(redis.call('HKEYS', 'trim:nodes')) do
            if redis.call('HEXISTS', 'trim:calls:' .. name, ARGV[3]) == 1 then
                return name ~= me and has('alive', name) and redis.call('PUBLISH', ARGV[4] .. name, ARGV[5]) or 0
            end
        end",
    )
});
static LEAVE: LazyLock<Script> = LazyLock::new(|| {
    fenced(
        "depose(me)
        redis.call('DEL', 'trim:alive:' .. me)
        if not has('calls', me) then redis.call('HDEL', 'trim:nodes', me) end",
    )
});

pub fn connection_config() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new()
        .set_connection_timeout(Some(PATIENCE))
        .set_response_timeout(Some(PATIENCE))
}

pub fn is_deposed(error: &RedisError) -> bool {
    error.code() == Some(DEPOSED_CODE)
}

/// With no record, the thing has gone.
#[derive(Default)]
pub struct Batch {
    pub calls: HashMap<CallKey, Option<Record>>,
    pub users: Vec<Write>,
}

pub enum Forwarded {
    ToOwner,
    /// The call's AS is dead, or is just passing it on.
    OwnerAway,
    NoOwner,
}

pub type Calls = Vec<(CallKey, Record)>;

#[derive(Clone)]
pub struct Session {
    connection: MultiplexedConnection,
    name: Arc<str>,
    pub number: u64,
    /// Channels are not of one database, so their names tell it.
    channels: Arc<str>,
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

impl Session {
    /// Also returns whether Redis did not know the name.
    pub async fn join(
        client: &Client,
        name: &str,
        number: u64,
        hear: impl Fn(Message) + Send + Sync + 'static,
    ) -> RedisResult<(Self, bool)> {
        let listen = move |push: PushInfo| {
            match Msg::from_push_info(push)
                .map(|message| Record(message.get_payload_bytes().to_vec()).read())
            {
                Some(Ok(message)) => hear(message),
                Some(Err(error)) => tracing::warn!("cannot read another AS's message: {error}"),
                None => {}
            }
            Ok::<(), ()>(())
        };
        let config = connection_config().set_push_sender(listen);
        let mut session = Self {
            connection: client.get_multiplexed_async_connection_with_config(&config).await?,
            name: name.into(),
            number,
            channels: format!("trim:{}:", client.get_connection_info().redis_settings().db())
                .into(),
            is_broken: Arc::default(),
        };
        for channel in [session.channel(None), session.channel(Some(name))] {
            session.connection.subscribe(channel).await?;
        }
        let is_new = session.invoke(session.prepare(&JOIN).arg(LEASE.as_millis() as u64)).await?;
        Ok((session, is_new))
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Relaxed)
    }

    fn channel(&self, name: Option<&str>) -> String {
        format!("{}{}", self.channels, name.unwrap_or("all"))
    }

    fn prepare(&self, script: &'static Script) -> ScriptInvocation<'static> {
        let mut invocation = script.arg(&*self.name);
        invocation.arg(self.number);
        invocation
    }

    async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> RedisResult<T> {
        script
            .invoke_async(&mut self.connection.clone())
            .await
            .inspect_err(|_| self.is_broken.store(true, Relaxed))
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command
            .query_async(&mut self.connection.clone())
            .await
            .inspect_err(|_| self.is_broken.store(true, Relaxed))
    }

    /// Renews the lease, and tells the time to ASs that start.
    pub async fn beat(&self, clock: Clock) -> RedisResult<Roll> {
        let mut script = self.prepare(&BEAT);
        script.arg(LEASE.as_millis() as u64).arg((clock.now() - Time::ZERO).as_millis() as u64);
        let roll: Vec<(String, bool, bool)> =
            self.invoke(script.arg(clock.wall_clock().lead_ms())).await?;
        let standing = |is_alive, is_deposed| match (is_alive, is_deposed) {
            (_, true) => Standing::Deposed,
            (true, _) => Standing::Alive,
            _ => Standing::Absent,
        };
        Ok(roll
            .into_iter()
            .map(|(name, is_alive, is_deposed)| (name, standing(is_alive, is_deposed)))
            .collect())
    }

    /// Every AS hears of the users, this one too.
    pub async fn write(&self, batch: &Batch) -> RedisResult<()> {
        let mut script = self.prepare(&WRITE);
        script.arg(self.channel(None)).arg(VERSION_LIFETIME.as_secs()).arg(batch.calls.len());
        for (key, record) in &batch.calls {
            script.arg(key.to_string()).arg(bytes(record.as_ref()));
        }
        for Write { entry: Entry { user, record, version }, lifetime } in &batch.users {
            let from = self.name.to_string();
            let copy = record.clone().map(|record| record.0.into());
            let news = Record::of(&Message::User {
                from,
                user: user.clone(),
                record: copy,
                version: *version,
            });
            let seconds = (lifetime.as_millis().div_ceil(1000) as u64).max(1);
            script.arg(user).arg(version).arg(bytes(record.as_ref())).arg(seconds).arg(news.0);
        }
        self.invoke(&script).await
    }

    pub async fn some_calls_of(&self, name: &str) -> RedisResult<Vec<String>> {
        self.query(cmd("HRANDFIELD").arg(format!("trim:calls:{name}")).arg(BATCH)).await
    }

    /// Deposes an AS unless it has a lease, and makes those of the calls ours that no other AS has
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

    /// With those that have been removed. A user may come more than once.
    pub async fn read_users(&self, mut take: impl FnMut(Vec<Entry>)) -> RedisResult<()> {
        let mut cursor = 0;
        loop {
            let keys: Vec<String>;
            (cursor, keys) = self
                .query::<(u64, _)>(
                    cmd("SCAN").arg(cursor).arg("MATCH").arg("trim:*").arg("COUNT").arg(BATCH),
                )
                .await?;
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
        script.arg(key.to_string()).arg(&*self.channels).arg(Record::of(message).0);
        Ok(match self.invoke::<Option<u64>>(&script).await? {
            Some(1..) => Forwarded::ToOwner,
            Some(0) => Forwarded::OwnerAway,
            None => Forwarded::NoOwner,
        })
    }

    /// To one AS, or to all with this one. Returns how many have got it.
    pub async fn tell(&self, name: Option<&str>, message: &Message) -> RedisResult<i64> {
        self.query(cmd("PUBLISH").arg(self.channel(name)).arg(Record::of(message).0)).await
    }

    /// The others take our calls at once.
    pub async fn leave(&self) -> RedisResult<()> {
        self.invoke(&self.prepare(&LEAVE)).await
    }
}
