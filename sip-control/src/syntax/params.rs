//! The parameters of a header or a URI.

use std::fmt;

use trim_core::SyntaxError;

use super::lexical::{is_token, split_unquoted, trim};

/// `;name=value` parameters, kept as they were written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Params(String);

impl Params {
    /// Parses header parameters. `text` is empty or starts with `;`.
    pub fn parse(text: &str) -> Result<Self, SyntaxError> {
        let params = Self(trim(text).to_owned());
        let well_formed = params.0.is_empty()
            || params.0.starts_with(';') && params.items().all(|item| is_token(split(item).0));
        if well_formed { Ok(params) } else { Err(SyntaxError("bad parameter")) }
    }

    pub(super) fn from_uri(text: &str) -> Self {
        Self(text.to_owned())
    }

    fn items(&self) -> impl Iterator<Item = &str> {
        split_unquoted(&self.0, b';').skip(1)
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.items().map(split)
    }

    /// The value as written; empty for a parameter without one.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.pairs().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Whether the parameter is there, with or without a value. Case is ignored.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Removes every parameter of this name.
    pub fn remove(&mut self, name: &str) {
        if self.has(name) {
            let kept = self.items().filter(|item| !split(item).0.eq_ignore_ascii_case(name));
            self.0 = kept.flat_map(|item| [";", item]).collect();
        }
    }

    /// Replaces the parameter; an empty value makes it a flag.
    pub fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.0.extend([";", name, if value.is_empty() { "" } else { "=" }, value]);
    }
}

fn split(item: &str) -> (&str, &str) {
    item.split_once('=').map_or((item, ""), |(name, value)| (trim(name), trim(value)))
}

impl fmt::Display for Params {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
