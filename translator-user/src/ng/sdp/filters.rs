//! The flags that narrow what the two parties may agree on: codecs, and ways to exchange keys.

use serde::{Deserialize, Serialize};
use sip_control::sdp::Format;

use super::text::{Section, Text};

/// The attributes whose value starts with a payload type.
const OF_FORMAT: [&str; 4] = ["a=rtpmap:", "a=fmtp:", "a=rtcp-fb:", "a=imageattr:"];

/// Each entry is `all`, a payload type, or a name with as much of `/rate/channels` as matters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CodecFilter {
    pub strip: Vec<String>,
    /// These stay although all are stripped.
    pub except: Vec<String>,
    /// These stay too, and come first.
    pub offer: Vec<String>,
}

/// The lists name SDES crypto suites.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyFilter {
    pub strips_sdes: bool,
    pub strips_dtls: bool,
    pub without: Vec<String>,
    pub only: Vec<String>,
    pub order: Vec<String>,
}

fn names_codec(entry: &str, number: &str, formats: &[Format]) -> bool {
    let is_named = |format: &Format| {
        let own =
            [format.name.clone(), format.clock_rate.to_string(), format.channels().to_string()];
        entry
            .split('/')
            .zip(own)
            .all(|(wanted, own)| wanted.is_empty() || wanted.eq_ignore_ascii_case(&own))
    };
    entry == number || format_of(number, formats).is_some_and(is_named)
}

fn format_of<'a>(number: &str, formats: &'a [Format]) -> Option<&'a Format> {
    let number: u8 = number.parse().ok()?;
    formats.iter().find(|format| format.payload_type == number)
}

fn is_codec(number: &str, formats: &[Format]) -> bool {
    format_of(number, formats).is_none_or(|format| !format.is_auxiliary())
}

fn payload_types(section: &Section) -> Vec<String> {
    let fields = section.value("m=").unwrap_or_default().split_ascii_whitespace();
    fields.skip(3).take(128).map(str::to_owned).collect()
}

/// Leaves these payload types, in this order. A section that would have no codec left stays as it
/// is.
fn keep_formats(section: &mut Section, formats: &[Format], mut kept: Vec<String>) {
    let before = kept.clone();
    kept.retain(|number| {
        let repaired = format_of(number, formats).and_then(Format::retransmitted_type);
        repaired.is_none_or(|repaired| before.contains(&repaired.to_string()))
    });
    if !kept.iter().any(|number| is_codec(number, formats)) {
        return;
    }
    section.replace("m=", |old| {
        let start = old.split_ascii_whitespace().take(3);
        Some(start.chain(kept.iter().map(String::as_str)).collect::<Vec<_>>().join(" "))
    });
    let is_gone = |number: &str| number != "*" && !kept.iter().any(|known| known == number);
    for prefix in OF_FORMAT {
        section.remove(prefix, |value| value.split_ascii_whitespace().next().is_some_and(is_gone));
    }
}

/// Leaves the first codec, with the formats that go along with one.
pub fn keep_single_codec(section: &mut Section, formats: &[Format]) {
    let mut kept = payload_types(section);
    let first = kept.iter().find(|number| is_codec(number, formats)).cloned();
    kept.retain(|number| Some(number) == first.as_ref() || !is_codec(number, formats));
    keep_formats(section, formats, kept);
}

impl CodecFilter {
    /// `formats` are those of the section.
    pub fn apply(&self, section: &mut Section, formats: &[Format]) {
        let place = |list: &[String], number: &str| {
            list.iter().position(|entry| names_codec(entry, number, formats))
        };
        let strips_all = self
            .strip
            .iter()
            .any(|entry| ["all", "full"].contains(&entry.to_ascii_lowercase().as_str()));
        let mut kept = payload_types(section);
        kept.retain(|number| {
            let is_spared = place(&self.except, number).or(place(&self.offer, number)).is_some();
            is_spared || !strips_all && place(&self.strip, number).is_none()
        });
        kept.sort_by_cached_key(|number| place(&self.offer, number).unwrap_or(usize::MAX));
        keep_formats(section, formats, kept);
    }
}

fn suite_place(list: &[String], key: &str) -> Option<usize> {
    let suite = key.split_ascii_whitespace().nth(1)?;
    list.iter().position(|known| known.eq_ignore_ascii_case(suite))
}

impl KeyFilter {
    /// For an offer: an answer only picks from it. Returns whether a line that must have SRTP has
    /// lost its last key.
    pub fn apply(&self, text: &mut Text) -> bool {
        let keyless = count_keyless(text);
        for section in text.sections() {
            section.remove("a=crypto:", |key| !self.allows(key));
            let mut keys: Vec<String> = section.values("a=crypto:").map(str::to_owned).collect();
            keys.sort_by_cached_key(|key| suite_place(&self.order, key).unwrap_or(usize::MAX));
            let mut keys = keys.into_iter();
            section.replace("a=crypto:", |_| keys.next());
        }
        if self.strips_dtls {
            strip_dtls(text);
        }
        count_keyless(text) > keyless
    }

    fn allows(&self, key: &str) -> bool {
        let is_listed = |list| suite_place(list, key).is_some();
        !self.strips_sdes
            && if self.only.is_empty() { !is_listed(&self.without) } else { is_listed(&self.only) }
    }
}

/// Lines that are not RTP, such as MSRP over TLS, have these attributes for their own ends.
fn strip_dtls(text: &mut Text) {
    for prefix in ["a=fingerprint:", "a=setup:", "a=tls-id:"] {
        let shared: Vec<String> =
            text.session.values(prefix).map(|value| format!("{prefix}{value}")).collect();
        text.session.remove(prefix, |_| true);
        for section in &mut text.media {
            let transport = section.media_field(2).unwrap_or_default();
            let needs_it =
                !transport.contains("RTP/") || transport.starts_with("TCP") && prefix == "a=setup:";
            if !needs_it {
                section.remove(prefix, |_| true);
            } else if section.value(prefix).is_none() {
                shared.iter().for_each(|line| section.push(line.clone()));
            }
        }
    }
}

fn count_keyless(text: &Text) -> usize {
    let has_keys = |section: &Section| {
        ["a=crypto:", "a=fingerprint:", "a=key-mgmt:"]
            .iter()
            .any(|prefix| section.value(prefix).is_some())
    };
    let is_secure = |section: &Section| {
        section.media_field(2).is_some_and(|transport| transport.contains("SAVP"))
    };
    let secure = text.media.iter().filter(|section| section.carries_rtp() && is_secure(section));
    secure.filter(|section| !has_keys(section) && !has_keys(&text.session)).count()
}
