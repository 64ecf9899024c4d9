//! Values for the tests of the engine's parts.

use std::{sync::LazyLock, time::Duration};

use sip_control::dialog::DialogId;
use trim_core::time::Time;

use super::{environment::Environment, networks::Networks};
use crate::model::{Name, Session};

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn second(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

/// With the default pace, and no known network.
pub fn at(seconds: u64) -> Environment<'static> {
    static NETWORKS: LazyLock<Networks> = LazyLock::new(Networks::default);
    Environment {
        now: second(seconds),
        wall_clock: Default::default(),
        pace: Default::default(),
        networks: &NETWORKS,
    }
}

/// The audio call named `call`.
pub fn call_on(device: &str) -> Session {
    Session {
        id: name("call"),
        dialog: DialogId { call_id: "c".into(), local_tag: "l".into(), remote_tag: "r".into() },
        device: Some(name(device)),
        user_uri: "sip:alice@example.org".into(),
        peer_uri: "sip:bob@example.org".into(),
        codecs: vec![name("opus")],
        has_video: false,
        is_encrypted: false,
        kbit: 64,
        sdp: String::new(),
    }
}
