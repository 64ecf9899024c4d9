//! On a device: a phone that knows only the agent writes the internal address into its URIs, which
//! means nothing outside.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::{
    message::{HeaderName, Headers, multipart::map_parts},
    syntax::{Host, Uri, split_params},
};

const SCHEMES: [&str; 4] = ["sip:", "sips:", "pres:", "im:"];

/// Gives the URIs with the internal address the names that the network knows.
pub struct InternalAddress<'a> {
    /// Where phones reach the agent.
    agent: SocketAddr,
    /// What the phone calls itself.
    phone: &'a Uri,
    /// What the network calls the phone.
    user: &'a Uri,
    /// A URI in the user's domain.
    home: &'a Uri,
}

/// The part of a URI from its user to its port.
struct Authority<'a> {
    start: usize,
    end: usize,
    user: Option<&'a str>,
    port: Option<u16>,
}

/// The authority around the host at `start..end`, if that is a URI's.
fn authority_at(text: &str, start: usize, end: usize) -> Option<Authority<'_>> {
    let after = &text[end..];
    if after.trim_start_matches('.').starts_with(|c: char| c.is_ascii_alphanumeric() || c == '-') {
        return None;
    }
    let digits = after
        .strip_prefix(':')
        .map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next().unwrap_or(""));
    let port = digits.and_then(|digits| digits.parse().ok());
    let end = end + digits.filter(|_| port.is_some()).map_or(0, |digits| digits.len() + 1);
    let (scheme, user) = match text[..start].strip_suffix('@') {
        Some(before) => before.split_at(before.rfind(':')? + 1),
        None => (&text[..start], ""),
    };
    let has_scheme = SCHEMES.iter().any(|known| {
        let tail = scheme.len().checked_sub(known.len()).and_then(|at| scheme.get(at..));
        tail.is_some_and(|tail| tail.eq_ignore_ascii_case(known))
    });
    let is_one_word = !user.contains(|c: char| c.is_whitespace() || "<>\"@".contains(c));
    (has_scheme && is_one_word).then_some(Authority {
        start: scheme.len(),
        end,
        user: Some(user).filter(|user| !user.is_empty()),
        port,
    })
}

impl<'a> InternalAddress<'a> {
    /// For a call in which the phone calls itself `phone`, and the network calls it `user`.
    pub fn new(agent: SocketAddr, phone: &'a Uri, user: &'a Uri, home: &'a Uri) -> Self {
        Self { agent, phone, user, home }
    }

    /// A body with all but its SDP as the network must see it.
    pub fn map_body(&self, headers: &Headers, body: &Bytes) -> Bytes {
        map_parts(headers, body, |headers, content| self.map_part(headers, content))
    }

    /// What people have written stays as it is.
    pub fn map_headers(&self, headers: &mut Headers) {
        for header in
            headers.iter_mut().filter(|header| !header.is_named("Subject") && !header.is_named("s"))
        {
            let names_sender = header.name() == Some(HeaderName::ReferredBy)
                || header.is_named("P-Preferred-Identity");
            if let Some(value) = self.map(header.value(), names_sender) {
                header.set_value(value);
            }
        }
    }

    /// Maps the kinds of body that a program writes: fragments of SIP, XML, and the state of a
    /// mailbox.
    fn map_part(&self, headers: &Headers, body: &[u8]) -> Option<Bytes> {
        let (kind, _) = split_params(headers.get(HeaderName::ContentType).unwrap_or_default());
        let kind = kind.trim().to_ascii_lowercase();
        let is_structured = kind.ends_with("+xml")
            || matches!(kind.as_str(), "message/sipfrag" | "application/simple-message-summary");
        self.map(str::from_utf8(body).ok().filter(|_| is_structured)?, false).map(Bytes::from)
    }

    fn map(&self, text: &str, names_sender: bool) -> Option<String> {
        let host = Host::Ip(self.agent.ip());
        let written = host.to_string();
        let mut mapped = String::new();
        let mut copied = 0;
        for (at, _) in text.match_indices(&written) {
            let Some(found) =
                authority_at(text, at, at + written.len()).filter(|found| found.start >= copied)
            else {
                continue;
            };
            let is_phone = names_sender
                || found.port.is_some_and(|port| port != self.agent.port())
                || self.phone.host() == Some(&host) && found.user == self.phone.user();
            let (user, place) =
                if is_phone { (self.user.user(), self.user) } else { (found.user, self.home) };
            mapped += &text[copied..found.start];
            mapped.extend(user.map(|user| format!("{user}@")));
            mapped += &place.host()?.to_string();
            mapped.extend(place.port().map(|port| format!(":{port}")));
            copied = found.end;
        }
        (copied > 0).then(|| mapped + &text[copied..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mapped(agent: &str, text: &str) -> String {
        let agent: SocketAddr = agent.parse().unwrap();
        let phone = format!("sip:phone@{agent}").parse().unwrap();
        let user = "sip:alice@example.org".parse().unwrap();
        InternalAddress { agent, phone: &phone, user: &user, home: &user }
            .map(text, false)
            .unwrap_or(text.to_owned())
    }

    #[test]
    fn uris_are_mapped_and_whatever_only_looks_like_the_address_is_not() {
        for (written, outside) in [
            ("<sip:bob@10.255.0.1;user=phone>", "<sip:bob@example.org;user=phone>"),
            (
                "\"Bö\" <SIPS:bob@10.255.0.1:5060>, sip:10.255.0.1",
                "\"Bö\" <SIPS:bob@example.org>, sip:example.org",
            ),
            ("entity='pres:phone@10.255.0.1'", "entity='pres:alice@example.org'"),
            ("<sip:0x55d0@10.255.0.1:5062>", "<sip:alice@example.org>"),
        ] {
            assert_eq!(mapped("10.255.0.1:5060", written), outside);
        }
        for kept in [
            "sip:bob@10.255.0.12",
            "sip:bob@110.255.0.1",
            "sip:10.255.0.1.example",
            "id@10.255.0.1",
            "ö10.255.0.1",
        ] {
            assert_eq!(mapped("10.255.0.1:5060", kept), kept);
        }
        assert_eq!(mapped("[fd00::1]:5060", "<sip:bob@[fd00::1]:5060>"), "<sip:bob@example.org>");
    }
}
