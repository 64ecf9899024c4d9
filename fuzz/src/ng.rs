//! Commands for the ng adapter of a real translator. Each must get a reply in bencode, and no
//! binding may stay.

use std::time::Duration;

use sip_control::time::Time;
use translator_user::{
    control::{Reply, Request},
    ng::{Adapter, Config, Value},
};

/// Lines of `key=value` become a dictionary, so that a change of length need not break the
/// encoding.
fn encode(part: &[u8]) -> Vec<u8> {
    let Some(lines) = part.strip_prefix(b"keys\n") else { return part.to_vec() };
    let bytes = |text: &[u8]| Value::Bytes(crate::replaced(text, "|", "\r\n").into());
    let entry = |line: &[u8]| {
        let (key, value) = line.split_at(line.iter().position(|byte| *byte == b'=')?);
        let items: Vec<Value> = value[1..].split(|byte| *byte == b',').map(bytes).collect();
        Some((
            key.to_vec().into(),
            if let [only] = &items[..] { only.clone() } else { Value::List(items) },
        ))
    };
    let mut encoded = Vec::new();
    Value::Dictionary(lines.split(|byte| *byte == b'\n').filter_map(entry).collect())
        .encode(&mut encoded);
    encoded
}

pub fn run(input: &[u8]) -> bool {
    let translator = crate::control::translator();
    let config = Config {
        networks: Default::default(),
        max_calls: 2,
        timeout: Duration::from_secs(60),
        trust: Vec::new(),
    };
    let mut adapter = Adapter::new(config, translator.clone());
    let mut understood = true;
    tokio::runtime::Builder::new_current_thread().build().expect("a runtime starts").block_on(
        async {
            for (cookie, part) in crate::parts(input).iter().enumerate() {
                let cookie = format!("{cookie} ");
                let datagram = [cookie.as_bytes(), &encode(part)].concat();
                let reply = adapter
                    .handle(Time::ZERO, [127, 0, 0, 1].into(), datagram.into(), false)
                    .await
                    .expect("it has a cookie");
                understood &= Value::decode(reply.slice(cookie.len()..))
                    .expect("a reply is bencode")
                    .get("error-reason")
                    .is_none();
            }
            while let Some(due) = adapter.poll_timeout() {
                adapter.handle_timeout(due + Duration::from_secs(3600)).await;
            }
            let left = translator.call(Request::List { after: None }).await;
            assert!(matches!(left, Ok(Reply::Bindings(bindings)) if bindings.is_empty()));
        },
    );
    understood
}
