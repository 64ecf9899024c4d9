//! The limits on what users and detectors may set.

use super::fault::Fault;
use crate::model::{Condition, Features, MAX_ENTRIES, Preferences, Session};

const MAX_TEXT_LEN: usize = 4096;
const MAX_UTC_OFFSET_MINUTES: u16 = 15 * 60;

pub fn check_length<T>(what: &'static str, list: &[T]) -> Result<(), Fault> {
    if list.len() <= MAX_ENTRIES { Ok(()) } else { Err(Fault::TooMany(what, MAX_ENTRIES)) }
}

fn require(holds: bool, range: &'static str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault::OutOfRange(range)) }
}

fn check_screen(inches: f32) -> Result<(), Fault> {
    require((0.0..=1000.0).contains(&inches), "a screen is from 0 to 1000 inches")
}

pub fn check_condition(condition: Condition) -> Result<(), Fault> {
    require(condition.loss.is_none_or(|loss| (0.0..=1.0).contains(&loss)), "loss is from 0 to 1")
}

pub fn check_preferences(preferences: &Preferences) -> Result<(), Fault> {
    check_length("devices", &preferences.devices)?;
    check_length("network types", &preferences.network_types)?;
    check_screen(preferences.smallest_screen)?;
    require(
        preferences.utc_offset_minutes.unsigned_abs() <= MAX_UTC_OFFSET_MINUTES,
        "the offset from UTC is at most 900 minutes",
    )
}

pub fn check_features(features: &Features) -> Result<(), Fault> {
    check_length("codecs", &features.codecs)?;
    check_length("links", &features.links)?;
    features.screen.map_or(Ok(()), check_screen)?;
    features.links.iter().filter_map(|link| link.condition).try_for_each(check_condition)
}

pub fn check_session(session: &Session) -> Result<(), Fault> {
    check_length("codecs", &session.codecs)?;
    let Session { dialog, user_uri, peer_uri, sdp, .. } = session;
    let texts = [&dialog.call_id, &dialog.local_tag, &dialog.remote_tag, user_uri, peer_uri, sdp];
    if texts.iter().any(|text| text.len() > MAX_TEXT_LEN) {
        return Err(Fault::TooMany("bytes in a session's text", MAX_TEXT_LEN));
    }
    Ok(())
}
