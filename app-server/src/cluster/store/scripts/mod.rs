//! The Lua scripts. Redis runs each as one atomic step.

use std::sync::LazyLock;

use redis::{RedisError, Script};

const PRELUDE: &str = include_str!("prelude.lua");
const CHECK_CONNECTION: &str = include_str!("check_connection.lua");

pub static JOIN: LazyLock<Script> =
    LazyLock::new(|| Script::new(&[PRELUDE, include_str!("join.lua")].concat()));
pub static HEARTBEAT: LazyLock<Script> = LazyLock::new(|| checked(include_str!("heartbeat.lua")));
pub static WRITE: LazyLock<Script> = LazyLock::new(|| checked(include_str!("write.lua")));
pub static ADOPT: LazyLock<Script> = LazyLock::new(|| checked(include_str!("adopt.lua")));
pub static FORGET: LazyLock<Script> = LazyLock::new(|| checked(include_str!("forget.lua")));
pub static FORWARD: LazyLock<Script> = LazyLock::new(|| checked(include_str!("forward.lua")));
pub static LEAVE: LazyLock<Script> = LazyLock::new(|| checked(include_str!("leave.lua")));

/// A script that runs only over the AS's latest connection.
fn checked(body: &str) -> Script {
    Script::new(&[PRELUDE, CHECK_CONNECTION, body].concat())
}

/// Whether the prelude has refused a script, because another AS has replaced this one.
pub fn is_retired(error: &RedisError) -> bool {
    error.code() == Some("DEPOSED")
}
