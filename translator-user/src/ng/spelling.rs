//! The ways in which a flag may be written.

use bytes::Bytes;

use super::{bencode::Value, fault::Fault};

/// Deeper than any flag nests.
const MAX_DEPTH: usize = 8;

/// A name in lower case, with hyphens for spaces and underscores. Every byte keeps its place.
pub fn normalize(name: &str) -> String {
    name.to_ascii_lowercase().replace([' ', '_'], "-")
}

/// In a flag, `--` stands for an equals sign and `..` for a space.
pub fn unescape(value: &str) -> String {
    value.replace("--", "=").replace("..", " ")
}

/// One of the items of `rtpp-flags`, or of a pair of brackets there.
pub enum Item<'a> {
    /// A word, or a list in brackets.
    Alone(Value),
    /// `key=value`.
    Pair(&'a str, Value),
}

/// Splits `rtpp-flags`, the string in which a proxy passes on its script's flags unread:
/// `ICE=remove codec=[strip=[all] except=[PCMA PCMU]]`.
pub fn split(text: &str) -> Result<Vec<Item<'_>>, Fault> {
    Reader { rest: text }
        .items(0)
        .ok_or_else(|| Fault::BadValue("rtpp-flags: its brackets do not match".to_owned()))
}

struct Reader<'a> {
    rest: &'a str,
}

impl<'a> Reader<'a> {
    fn takes(&mut self, wanted: char) -> bool {
        self.rest.strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self, depth: usize, is_key: bool) -> &'a str {
        let ends = |c: char| c.is_ascii_whitespace() || c == ']' && depth > 0 || c == '=' && is_key;
        let (word, rest) = self.rest.split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        self.rest = rest;
        word
    }

    /// Reads up to the closing bracket, or at depth 0 to the end.
    fn items(&mut self, depth: usize) -> Option<Vec<Item<'a>>> {
        let mut items = Vec::new();
        loop {
            self.rest = self.rest.trim_ascii_start();
            if self.rest.is_empty() {
                return (depth == 0).then_some(items);
            }
            if self.takes(']') {
                return (depth > 0).then_some(items);
            }
            if self.rest.starts_with('[') {
                items.push(Item::Alone(self.value(depth)?));
                continue;
            }
            let word = self.word(depth, true);
            items.push(if self.takes('=') {
                Item::Pair(word, self.value(depth)?)
            } else {
                Item::Alone(word.into())
            });
        }
    }

    /// Brackets hold a dictionary if every item has a key, and else a list.
    fn value(&mut self, depth: usize) -> Option<Value> {
        if !self.takes('[') {
            return Some(self.word(depth, false).into());
        }
        if depth == MAX_DEPTH {
            return None;
        }
        let items = self.items(depth + 1)?;
        let entry = |item: &Item<'_>| match item {
            Item::Pair(key, value) => Some((Bytes::copy_from_slice(key.as_bytes()), value.clone())),
            Item::Alone(_) => None,
        };
        if let Some(entries) =
            items.iter().map(entry).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
        {
            return Some(Value::Dictionary(entries));
        }
        let element = |item| match item {
            Item::Alone(value) => value,
            Item::Pair(key, value) => Value::dictionary([(key, value)]),
        };
        Some(Value::List(items.into_iter().map(element).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(text: &str) -> String {
        let mut out = Vec::new();
        for item in split(text).unwrap() {
            match item {
                Item::Alone(value) => value.encode(&mut out),
                Item::Pair(key, value) => Value::dictionary([(key, value)]).encode(&mut out),
            }
        }
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn brackets_hold_lists_and_dictionaries() {
        assert_eq!(encoded("  a b=c=d\te="), "1:ad1:b3:c=ded1:e0:e");
        assert_eq!(encoded("c=[ s=[x y] t=z ] a"), "d1:cd1:sl1:x1:ye1:t1:zee1:a");
        assert_eq!(encoded("s=[[a b] [c d]] e=[]"), "d1:sll1:a1:bel1:c1:deeed1:elee");
    }

    #[test]
    fn brackets_that_do_not_match_or_nest_without_end_are_refused() {
        for text in ["a=[b", "a=[b] ]", &"[".repeat(60_000), &"a=[".repeat(20_000)] {
            assert!(split(text).is_err(), "{text}");
        }
    }
}
