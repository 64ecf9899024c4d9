//! A detector's report. It may be long, so it is checked whole and then taken a part at a time.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{self, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

use super::refusal::{Outcome, Refusal};
use crate::model::{Detection, Detections};

/// An AS of today sends far less. One of the first release sends this much with about 150,000
/// calls.
pub const MAX_REPORT_LEN: usize = 8 << 20;
const MAX_DETECTIONS: usize = 60_000;
/// A session whose texts and codecs are all as long as they may be is shorter.
const MAX_DETECTION_LEN: usize = 64 << 10;
/// So much is parsed and stored at once. Other requests get their turn between two parts.
const PART_LEN: usize = 128 << 10;

/// [`Detections`] with its entries unparsed: parsed, they may take thirty times the room.
#[derive(Deserialize)]
pub struct Report<'a> {
    source: u64,
    is_first: bool,
    #[serde(default, borrow, deserialize_with = "entries")]
    news: Vec<&'a RawValue>,
}

struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of detections")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut entries = Vec::new();
        while let Some(entry) = list.next_element()? {
            if entries.len() == MAX_DETECTIONS {
                return Err(de::Error::custom(format_args!(
                    "a report may have at most {MAX_DETECTIONS} detections"
                )));
            }
            entries.push(entry);
        }
        Ok(entries)
    }
}

fn entries<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<&'de RawValue>, D::Error> {
    deserializer.deserialize_seq(Entries)
}

fn parse(entry: &RawValue) -> Outcome<Detection> {
    serde_json::from_str(entry.get())
        .map_err(|error| Refusal::bad_request(format_args!("bad detection: {error}")))
}

impl<'a> Report<'a> {
    /// An entry that is too long is left out, so that one user cannot stop the news of all.
    pub async fn read(json: &'a str) -> Outcome<Self> {
        let mut report: Self = serde_json::from_str(json).map_err(Refusal::bad_request)?;
        let count = report.news.len();
        report.news.retain(|entry| entry.get().len() <= MAX_DETECTION_LEN);
        if report.news.len() < count {
            tracing::debug!("a detection is left out: it has more than {MAX_DETECTION_LEN} bytes");
        }
        // The first part is checked before it is taken in any case.
        for part in report.split().skip(1) {
            part.iter().try_for_each(|entry| parse(entry).map(drop))?;
            tokio::task::yield_now().await;
        }
        Ok(report)
    }

    /// There is always a first part, since an empty report says that its source lives.
    fn split(&self) -> impl Iterator<Item = &[&'a RawValue]> {
        let mut rest = Some(&self.news[..]);
        std::iter::from_fn(move || {
            let entries = rest?;
            let mut length = 0;
            let within_limit = entries.iter().take_while(|entry| {
                length += entry.get().len();
                length <= PART_LEN
            });
            let (part, later) = entries.split_at(within_limit.count());
            rest = Some(later).filter(|later| !later.is_empty());
            Some(part)
        })
    }

    pub fn parts(&self) -> impl Iterator<Item = Outcome<Detections>> {
        self.split().map(|part| {
            let news = part.iter().map(|entry| parse(entry)).collect::<Outcome<_>>()?;
            Ok(Detections { source: self.source, is_first: self.is_first, news })
        })
    }
}
