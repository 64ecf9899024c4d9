//! Reads and writes single lines of a description.

use std::net::IpAddr;

use super::direction::Direction;

/// A line, split from its line end.
#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) end: &'a [u8],
}

impl<'a> Line<'a> {
    /// What follows `prefix`, such as `c=` or `a=rtcp:`.
    pub(super) fn after(&self, prefix: &str) -> Option<&'a str> {
        str::from_utf8(self.bytes.strip_prefix(prefix.as_bytes())?).ok()
    }

    pub(super) fn direction(&self) -> Option<Direction> {
        Direction::named(self.after("a=")?.trim_end())
    }

    pub(super) fn starts_with_any(&self, prefixes: &[&str]) -> bool {
        prefixes.iter().any(|prefix| self.bytes.starts_with(prefix.as_bytes()))
    }

    /// Whether it offers a way around the connection address: ICE (RFC 8839) or an alternate one
    /// (RFC 6947).
    pub(super) fn is_bypass(&self) -> bool {
        self.starts_with_any(&[
            "a=candidate:",
            "a=ice-",
            "a=remote-candidates:",
            "a=end-of-candidates",
            "a=altc:",
        ])
    }

    pub(super) fn is_precondition(&self) -> bool {
        self.starts_with_any(&["a=curr:qos ", "a=des:qos ", "a=conf:qos "])
    }
}

pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = Line<'_>> {
    text.split_inclusive(|&byte| byte == b'\n').map(|line| {
        let length =
            line.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        Line { bytes: &line[..length], end: &line[length..] }
    })
}

/// The parts of an `m=` value before and after its port.
pub(super) fn around_port(value: &str) -> (&str, &str) {
    let is_space = |c: char| c.is_ascii_whitespace();
    let after_kind = value.trim_start_matches(is_space).trim_start_matches(|c| !is_space(c));
    let from_port = after_kind.trim_start_matches(is_space);
    (&value[..value.len() - from_port.len()], from_port.trim_start_matches(|c| !is_space(c)))
}

pub(super) fn connection(address: IpAddr) -> String {
    format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" })
}

pub(super) fn push(text: &mut Vec<u8>, line: impl AsRef<[u8]>) {
    text.extend_from_slice(line.as_ref());
    text.extend_from_slice(b"\r\n");
}

pub(super) fn push_disabled(text: &mut Vec<u8>, (kind, formats): (&str, &str)) {
    push(text, format!("m={kind} 0 {formats}"));
}
