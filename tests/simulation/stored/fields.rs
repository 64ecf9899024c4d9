//! A record as plain fields, read without the product's types.

use std::collections::BTreeMap;

use rmpv::Value;
use serde::{Deserialize, Deserializer, de::Error};
use state_store::Record;

/// Each value that is not nil, under a path such as `/call/legs/0/moves`.
pub fn fields(record: &Record) -> BTreeMap<String, Value> {
    // The format's number comes first, and the checksum last.
    let value = rmpv::decode::read_value(&mut &record.0[1..]).unwrap();
    let mut found = BTreeMap::new();
    collect(String::new(), value, &mut found);
    found
}

fn collect(path: String, value: Value, found: &mut BTreeMap<String, Value>) {
    match value {
        Value::Map(entries) => {
            for (name, value) in entries {
                collect(format!("{path}/{}", name.as_str().unwrap()), value, found);
            }
        }
        Value::Array(items) => {
            for (index, value) in items.into_iter().enumerate() {
                collect(format!("{path}/{index}"), value, found);
            }
        }
        Value::Nil => {}
        value => drop(found.insert(path, value)),
    }
}

/// The paths whose values in `old` are missing in `new`, or differ there.
pub fn lost(old: &Record, new: &Record) -> Vec<String> {
    let new = fields(new);
    fields(old)
        .into_iter()
        .filter(|(path, value)| new.get(path) != Some(value))
        .map(|(path, _)| path)
        .collect()
}

/// Reads a `T`, and fails on a field that `T` would pass over, as it does one that has been
/// renamed.
pub struct Whole<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Whole<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut ignored = Vec::new();
        let value =
            serde_ignored::deserialize(deserializer, |path| ignored.push(path.to_string()))?;
        if ignored.is_empty() {
            Ok(Self(value))
        } else {
            Err(D::Error::custom(format!("nothing reads {ignored:?}")))
        }
    }
}

#[test]
fn a_renamed_option_reads_without_an_error_and_both_checks_notice_it() {
    #[derive(serde::Serialize, Deserialize)]
    struct Renamed {
        buffering_since: Option<u32>,
    }
    let old = Record::of(&[serde_json::json!({"held_since": 7})]);
    let read: Vec<Renamed> = old.read().unwrap();
    assert_eq!(lost(&old, &Record::of(&read)), ["/0/held_since"]);
    assert!(
        old.read::<Whole<Vec<Renamed>>>()
            .is_err_and(|error| error.to_string().contains("0.held_since"))
    );
}
