//! `sdp-attr`: attributes that a script adds, removes or substitutes. They change the text, and not
//! what is relayed.

use serde::{Deserialize, Serialize};

use super::text::{Section, Text};
use crate::ng::{
    bencode::Value,
    spelling::{normalize, unescape},
};

const MAX_EDITS: usize = 256;
const MAX_ATTRIBUTE_LEN: usize = 1024;
const SESSION_LEVEL: [&str; 2] = ["none", "global"];
const MEDIA_KINDS: [&str; 6] = ["audio", "video", "image", "message", "text", "application"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Action {
    Remove,
    Substitute,
    Add,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Edit {
    action: Action,
    /// The kind of the media lines that it is for; `None` for the session level.
    kind: Option<String>,
    /// Without `a=`.
    attribute: String,
    substitute: Option<String>,
}

/// In the order of their actions, so that none undoes what another has added.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edits(Vec<Edit>);

/// `fmtp:8 x` goes by its name `fmtp`, by `fmtp:8`, or by all of it.
fn matches_name(attribute: &str, name: &str) -> bool {
    let attribute = attribute.trim_end();
    let names = [attribute.split(':').next(), attribute.split(' ').next(), Some(attribute)];
    names.into_iter().flatten().any(|own| own.eq_ignore_ascii_case(name))
}

impl Edit {
    fn apply(&self, section: &mut Section) {
        let is_meant = |attribute: &str| matches_name(attribute, &self.attribute);
        match self.action {
            Action::Remove => section.remove("a=", is_meant),
            Action::Substitute => {
                section.replace("a=", |old| self.substitute.clone().filter(|_| is_meant(old)))
            }
            Action::Add if section.values("a=").any(|known| known == self.attribute) => {}
            Action::Add => section.push(format!("a={}", self.attribute)),
        }
    }
}

impl Edits {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the end of a flag, such as `audio-ptime:20` or `none-sendrecv>sendonly`. `None` if it
    /// is malformed.
    pub fn push_flag(&mut self, action: Action, value: &str) -> Option<()> {
        let (level, attribute) = value.split_once('-')?;
        self.push_value(action, level, &attribute.into())
    }

    /// Takes `{level: {action: [attribute]}}`. `None` if it is malformed.
    pub fn push_dictionary(&mut self, levels: &Value) -> Option<()> {
        let Value::Dictionary(levels) = levels else { return None };
        for (level, actions) in levels {
            let Value::Dictionary(actions) = actions else { return None };
            for (action, values) in actions {
                let action = match normalize(str::from_utf8(action).ok()?).as_str() {
                    "add" => Action::Add,
                    "remove" => Action::Remove,
                    "substitute" => Action::Substitute,
                    _ => return None,
                };
                let is_word = |value: &Value| value.text().is_some_and(|text| !text.contains('>'));
                let is_one_pair =
                    action == Action::Substitute && values.items().iter().any(is_word);
                let values =
                    if is_one_pair { std::slice::from_ref(values) } else { values.items() };
                values.iter().try_for_each(|value| {
                    self.push_value(action, str::from_utf8(level).ok()?, value)
                })?;
            }
        }
        Some(())
    }

    fn push_value(&mut self, action: Action, level: &str, value: &Value) -> Option<()> {
        let (attribute, substitute) = match (action, value.items()) {
            (Action::Substitute, [old, new]) => {
                (unescape(old.text()?), Some(unescape(new.text()?)))
            }
            (Action::Substitute, [both]) => both
                .text()?
                .split_once('>')
                .map(|(old, new)| (unescape(old), Some(unescape(new))))?,
            (_, [Value::Dictionary(cut)]) => {
                let [(start, end)] = &cut[..] else { return None };
                (unescape(&format!("{}={}", str::from_utf8(start).ok()?, end.text()?)), None)
            }
            _ => (unescape(value.text()?), None),
        };
        let is_one_line = |text: &String| {
            (1..=MAX_ATTRIBUTE_LEN).contains(&text.len()) && !text.contains(['\r', '\n', '\0'])
        };
        let kind = Some(normalize(level)).filter(|level| !SESSION_LEVEL.contains(&level.as_str()));
        let is_valid = kind.as_deref().is_none_or(|kind| MEDIA_KINDS.contains(&kind))
            && is_one_line(&attribute)
            && substitute.iter().all(is_one_line)
            && self.0.len() < MAX_EDITS;
        let at = self.0.partition_point(|edit| edit.action <= action);
        is_valid.then(|| self.0.insert(at, Edit { action, kind, attribute, substitute }))
    }

    pub fn apply(&self, text: &mut Text) {
        for section in text.sections() {
            let kind = section.media_field(0).map(str::to_ascii_lowercase);
            self.0.iter().filter(|edit| edit.kind == kind).for_each(|edit| edit.apply(section));
        }
    }
}
