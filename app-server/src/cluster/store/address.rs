//! The address of Redis.

use std::{fmt, str::FromStr};

use redis::{Client, ConnectionInfo, ProtocolVersion, RedisError, RedisResult};

/// The address of a Redis server, parsed from a URL. It is displayed without its password.
#[derive(Clone)]
pub struct RedisAddress(ConnectionInfo);

/// A text is not a Redis URL that trim can use.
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

    /// Describes a failure for the log and the API.
    pub(crate) fn fault(&self, error: &RedisError) -> String {
        format!("cannot use Redis at {self}: {error}")
    }

    /// Whether a password has been given, in the URL or afterwards.
    pub fn has_password(&self) -> bool {
        self.0.redis_settings().password().is_some()
    }

    /// The same address with this password.
    pub fn with_password(self, password: &str) -> Self {
        let settings = self.0.redis_settings().clone().set_password(password);
        Self(self.0.set_redis_settings(settings))
    }
}
