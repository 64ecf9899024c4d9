//! Bencode as Kamailio writes it. The crates for it either insist on sorted keys or nest without a
//! limit.

use bytes::Bytes;

/// Deeper than any command nests.
const MAX_DEPTH: usize = 16;

/// A bencoded value, such as a command or a reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A whole number.
    Integer(i64),
    /// A string, which need not be UTF-8.
    Bytes(Bytes),
    /// Values in a fixed order.
    List(Vec<Value>),
    /// Keys with their values, in the order in which they were read or given.
    Dictionary(Vec<(Bytes, Value)>),
}

/// Bytes are not bencode. It has the offset at which reading failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the message is not bencode, from byte {0} on")]
pub struct Malformed(usize);

/// The keys and values of a reply.
pub type Entries = Vec<(&'static str, Value)>;

struct Reader {
    bytes: Bytes,
    at: usize,
}

impl Reader {
    fn takes(&mut self, byte: u8) -> bool {
        let is_next = self.bytes.get(self.at) == Some(&byte);
        self.at += usize::from(is_next);
        is_next
    }

    fn number<T: std::str::FromStr>(&mut self, end: u8) -> Option<T> {
        let rest = &self.bytes[self.at..];
        let digits = &rest[..rest.iter().position(|byte| *byte == end)?];
        let number = str::from_utf8(digits).ok()?.parse().ok()?;
        self.at += digits.len() + 1;
        Some(number)
    }

    fn string(&mut self) -> Option<Bytes> {
        let length = self.number(b':')?;
        let range = self.at..self.at.checked_add(length).filter(|end| *end <= self.bytes.len())?;
        self.at = range.end;
        Some(self.bytes.slice(range))
    }

    fn items<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.takes(b'e')).then(|| item(self))).collect()
    }

    fn value(&mut self, depth: usize) -> Option<Value> {
        let depth = depth.checked_sub(1)?;
        if self.takes(b'i') {
            self.number(b'e').map(Value::Integer)
        } else if self.takes(b'l') {
            self.items(|reader| reader.value(depth)).map(Value::List)
        } else if self.takes(b'd') {
            self.items(|reader| Some((reader.string()?, reader.value(depth)?)))
                .map(Value::Dictionary)
        } else {
            self.string().map(Value::Bytes)
        }
    }
}

impl Value {
    /// Reads the value that `bytes` start with, and ignores what follows it.
    pub fn decode(bytes: Bytes) -> Result<Self, Malformed> {
        let mut reader = Reader { bytes, at: 0 };
        reader.value(MAX_DEPTH).ok_or(Malformed(reader.at))
    }

    /// Makes a dictionary with text keys.
    pub fn dictionary<'a>(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Dictionary(
            entries
                .into_iter()
                .map(|(key, value)| (Bytes::copy_from_slice(key.as_bytes()), value))
                .collect(),
        )
    }

    /// Appends the value to `out`. Keys are written in order, for the clients that need it.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let string = |bytes: &[u8], out: &mut Vec<u8>| {
            out.extend(format!("{}:", bytes.len()).bytes().chain(bytes.iter().copied()))
        };
        match self {
            Self::Integer(number) => out.extend(format!("i{number}e").bytes()),
            Self::Bytes(bytes) => string(bytes, out),
            Self::List(items) => {
                out.push(b'l');
                items.iter().for_each(|item| item.encode(out));
                out.push(b'e');
            }
            Self::Dictionary(entries) => {
                let mut sorted: Vec<_> = entries.iter().collect();
                sorted.sort_by_key(|(key, _)| key);
                out.push(b'd');
                for (key, value) in sorted {
                    string(key, out);
                    value.encode(out);
                }
                out.push(b'e');
            }
        }
    }

    /// The value under `key`, if this is a dictionary that has it.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Self::Dictionary(entries) = self else { return None };
        entries.iter().find(|(known, _)| known == key.as_bytes()).map(|(_, value)| value)
    }

    /// The string, if this is one in UTF-8.
    pub fn text(&self) -> Option<&str> {
        if let Self::Bytes(bytes) = self { str::from_utf8(bytes).ok() } else { None }
    }

    /// The number, also if it is written as a string, as Kamailio does with some.
    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { self.text()?.parse().ok() }
    }

    /// The items of a list. Any other value counts as a list of one.
    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { std::slice::from_ref(self) }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Bytes(Bytes::copy_from_slice(text.as_bytes()))
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self::Integer(number.try_into().unwrap_or(i64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unsorted_keys_are_read_and_sorted_ones_written() {
        let mut out = Vec::new();
        Value::decode("d1:zli-7e0:e1:ad1:b2:xyee".into()).unwrap().encode(&mut out);
        assert_eq!(out, b"d1:ad1:b2:xye1:zli-7e0:ee");
    }

    #[test]
    fn what_is_cut_short_or_nests_without_end_is_refused() {
        let deep = "l".repeat(60_000);
        for text in [
            "",
            "d",
            "d1:a",
            "5:abc",
            "i1",
            "ixe",
            "-1:a",
            "18446744073709551615:a",
            "di1ei2ee",
            &deep,
        ] {
            assert!(Value::decode(text.to_owned().into()).is_err(), "{text}");
        }
    }
}
