//! The tasks that wait for Redis and the translators, and what they report to the AS.

use std::{fmt, str::FromStr, time::Duration};

use futures_util::future::join_all;
use redis::{Client, ConnectionInfo, ProtocolVersion, RedisError, RedisResult};
use sip_control::{
    b2bua::CallKey,
    time::{Clock, Time},
    transaction::ServerId,
};
use tokio::{sync::mpsc, time::MissedTickBehavior};
use translator_user::{
    Handle,
    control::{Reply, Request},
};

use super::{
    forwarding::Stray,
    membership::{BEAT, Roll, Testimony},
    message::Message,
    session::{Calls, Forwarded, Session, is_deposed},
    users::Entry,
};

const WITNESS_PATIENCE: Duration = Duration::from_millis(500);

/// Where Redis is. Its password never shows.
#[derive(Clone)]
pub struct RedisAddress(ConnectionInfo);

#[derive(Debug, thiserror::Error)]
#[error("write redis://[USER@]HOST[:PORT][/DATABASE], or redis+unix:///PATH; TLS is not spoken")]
pub struct BadRedisAddress;

impl FromStr for RedisAddress {
    type Err = BadRedisAddress;

    fn from_str(text: &str) -> Result<Self, BadRedisAddress> {
        let info: ConnectionInfo = text.parse().map_err(|_| BadRedisAddress)?;
        let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        Ok(Self(info.set_redis_settings(settings)))
    }
}

impl fmt::Display for RedisAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.addr().fmt(f)
    }
}

impl RedisAddress {
    pub(super) fn client(&self) -> RedisResult<Client> {
        Client::open(self.0.clone())
    }

    pub(super) fn fault(&self, error: &RedisError) -> String {
        format!("cannot use Redis at {self}: {error}")
    }

    pub fn has_password(&self) -> bool {
        self.0.redis_settings().password().is_some()
    }

    pub fn with_password(self, password: &str) -> Self {
        let settings = self.0.redis_settings().clone().set_password(password);
        Self(self.0.set_redis_settings(settings))
    }
}

pub enum Report {
    /// `is_new` when Redis did not know us, as after it has lost its data.
    Joined {
        session: Session,
        is_new: bool,
    },
    /// With the number of the connection.
    Failed(u64, RedisError),
    Beat {
        asked: Time,
        roll: Option<Roll>,
    },
    Testimony {
        asked: Time,
        testimony: Testimony,
    },
    Heard(Message),
    Written(u64),
    /// If no more follows, these may have become ours or not.
    Adopting(Vec<String>),
    Adopted(Calls),
    AdoptionOver,
    OwnKeys(Vec<CallKey>),
    Users(Vec<Entry>),
    Synchronized(u64),
    Forwarded(Stray, Forwarded),
    /// How many ASs have heard of a buffering request, with this one.
    HoldTold(ServerId, i64),
}

impl Report {
    /// Whether it says that another AS has our calls.
    pub fn is_of_replacement(&self) -> bool {
        matches!(self, Self::Failed(_, error) if is_deposed(error))
    }
}

/// Unbounded, but its senders run on the thread of its reader.
#[derive(Clone)]
pub struct Reporter(pub mpsc::UnboundedSender<Report>);

impl Reporter {
    pub fn send(&self, report: Report) {
        let _ = self.0.send(report);
    }
}

/// Renews the lease and the presence, and connects to Redis as often as it takes.
pub async fn keep_up(
    address: RedisAddress,
    name: String,
    witnesses: Vec<Handle>,
    clock: Clock,
    reporter: Reporter,
) {
    let mut session = None::<Session>;
    let mut number = 0;
    let mut beats = tokio::time::interval(BEAT);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        beats.tick().await;
        let asked = clock.now();
        let beat = async {
            if let Some(session) = session.as_ref().filter(|session| !session.is_broken()) {
                return session.beat(clock).await;
            }
            number += 1;
            let client = address.client()?;
            let ear = reporter.clone();
            let (new, is_new) = Session::join(&client, &name, number, move |message| {
                ear.send(Report::Heard(message))
            })
            .await?;
            reporter.send(Report::Joined { session: new.clone(), is_new });
            session.insert(new).beat(clock).await
        };
        let roll = beat.await.map_err(|error| reporter.send(Report::Failed(number, error))).ok();
        reporter.send(Report::Beat { asked, roll });

        let asked = clock.now();
        let ask = |witness: &Handle| {
            tokio::time::timeout(
                WITNESS_PATIENCE,
                witness.call(Request::Presence { name: name.clone() }),
            )
        };
        let replies = join_all(witnesses.iter().map(ask)).await.into_iter();
        let testimony =
            replies.map(
                |reply| if let Ok(Ok(Reply::Present(names))) = reply { Some(names) } else { None },
            );
        reporter.send(Report::Testimony { asked, testimony: testimony.collect() });
    }
}

/// Reads what Redis has, after a connection is made.
pub async fn synchronize(
    session: Session,
    reporter: Reporter,
    in_doubt: Vec<String>,
    gone: Vec<String>,
) -> RedisResult<()> {
    session.forget(&gone).await?;
    if !in_doubt.is_empty() {
        reporter.send(Report::Adopted(session.own_calls(&in_doubt).await?));
    }
    reporter.send(Report::OwnKeys(session.own_keys().await?));
    session.read_users(|users| reporter.send(Report::Users(users))).await?;
    reporter.send(Report::Synchronized(session.number));
    Ok(())
}

/// Takes calls in batches, so that all who survive get a share.
pub async fn adopt(session: Session, reporter: Reporter, gone: String) -> RedisResult<()> {
    loop {
        let keys = session.some_calls_of(&gone).await?;
        reporter.send(Report::Adopting(keys.clone()));
        let calls = session.adopt(&gone, &keys).await?;
        let count = calls.len();
        reporter.send(Report::Adopted(calls));
        if count == 0 {
            reporter.send(Report::AdoptionOver);
            return Ok(());
        }
        tracing::info!("took {count} calls of the AS {gone}");
    }
}
