//! The time that a cluster's deadlines count in. It began as the time of day, and has not followed
//! the steps of that.

use redis::{RedisResult, pipe};
use sip_control::time::{Clock, Time};

use super::{address::RedisAddress, connection::connection_config};

/// Two clocks that differ by less have not been stepped.
const STEP_THRESHOLD_MS: i64 = 1000;

/// The time since the last heartbeat, as this host and Redis see it. One that has been stepped says
/// too much, or less than 0.
fn elapsed(by_host: i64, by_redis: i64) -> i64 {
    if by_host.abs_diff(by_redis) < STEP_THRESHOLD_MS as u64 {
        return by_host;
    }
    [by_host, by_redis].into_iter().filter(|elapsed| *elapsed >= 0).min().unwrap_or(0)
}

async fn read(address: &RedisAddress) -> RedisResult<Clock> {
    let mut connection = address
        .client()?
        .get_multiplexed_async_connection_with_config(&connection_config())
        .await?;
    let mut query = pipe();
    query.cmd("HMGET").arg(&["trim:clock", "time", "lead", "seconds", "microseconds"]).cmd("TIME");
    let (heartbeat, (seconds, microseconds)): (Vec<Option<i64>>, (i64, i64)) =
        query.query_async(&mut connection).await?;
    let own = Clock::since_epoch();
    let [Some(time), Some(lead), Some(last_seconds), Some(last_microseconds)] = heartbeat[..]
    else {
        return Ok(own);
    };
    let by_host = (own.now() - Time::ZERO).as_millis() as i64 - lead - time;
    let by_redis = (seconds - last_seconds) * 1000 + (microseconds - last_microseconds) / 1000;
    Ok(Clock::starting_at(Time::ZERO.shifted(time + elapsed(by_host, by_redis))))
}

/// A clock that goes on from the last heartbeat of any AS.
pub async fn read_clock(address: &RedisAddress) -> Result<Clock, String> {
    read(address).await.map_err(|error| address.fault(&error))
}

#[cfg(test)]
mod tests {
    use super::elapsed;

    #[test]
    fn a_step_of_either_clock_counts_for_nothing() {
        for step in [3_600_000, -3_600_000] {
            assert_eq!([elapsed(400 + step, 400), elapsed(400, 400 + step)], [400; 2]);
        }
    }
}
