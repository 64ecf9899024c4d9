//! The headers that every message must have.

use std::{fmt, str::FromStr};

use super::{
    header::{HeaderName, Headers},
    method::Method,
    parse::{Message, ParseError},
};
use crate::syntax::{NameAddr, SyntaxError, Via, number, trim};

/// The value of a CSeq header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CSeq {
    /// The request's place among those of its sender in the dialog.
    pub number: u32,
    /// The request's method.
    pub method: Method,
}

impl FromStr for CSeq {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let malformed = SyntaxError("it must be a 32-bit number and a method");
        let (digits, method) = text.split_once([' ', '\t']).ok_or(malformed.clone())?;
        Ok(Self { number: number(digits).ok_or(malformed)?, method: trim(method).parse()? })
    }
}

impl fmt::Display for CSeq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.number, self.method)
    }
}

/// The headers that every message must have, parsed once.
#[derive(Clone, Debug)]
pub struct Envelope {
    /// The topmost Via.
    pub via: Via,
    /// The sender of the request, with its tag.
    pub from: NameAddr,
    /// The recipient of the request, with its tag once a dialog exists.
    pub to: NameAddr,
    /// The value of Call-ID.
    pub call_id: String,
    /// The request's number and method.
    pub cseq: CSeq,
}

impl Envelope {
    /// Checks the mandatory headers, and those that routing depends on.
    pub fn of(message: &Message) -> Result<Self, ParseError> {
        let headers = message.headers();
        let via =
            headers.list(HeaderName::Via).next().ok_or(ParseError::Missing(HeaderName::Via))?;
        let envelope = Self {
            via: via.parse().map_err(|error| ParseError::Header(HeaderName::Via, error))?,
            from: parse_single(headers, HeaderName::From)?,
            to: parse_single(headers, HeaderName::To)?,
            call_id: single(headers, HeaderName::CallId)?.to_owned(),
            cseq: parse_single(headers, HeaderName::CSeq)?,
        };
        if envelope.call_id.is_empty()
            || envelope.call_id.contains(|c: char| c.is_control() || c == ' ')
        {
            return Err(ParseError::Header(HeaderName::CallId, SyntaxError("it must be one word")));
        }
        for name in [HeaderName::Route, HeaderName::RecordRoute] {
            headers.addresses(name).map_err(|error| ParseError::Header(name, error))?;
        }
        if let Message::Request(request) = message {
            if envelope.cseq.method != request.method {
                return Err(ParseError::Header(
                    HeaderName::CSeq,
                    SyntaxError("its method is not the request's"),
                ));
            }
            if headers.get(HeaderName::MaxForwards).is_some_and(|hops| number::<u8>(hops).is_none())
            {
                return Err(ParseError::Header(
                    HeaderName::MaxForwards,
                    SyntaxError("not a number up to 255"),
                ));
            }
            for contact in headers.list(HeaderName::Contact).filter(|contact| *contact != "*") {
                NameAddr::from_str(contact)
                    .map_err(|error| ParseError::Header(HeaderName::Contact, error))?;
            }
        }
        Ok(envelope)
    }
}

fn single(headers: &Headers, name: HeaderName) -> Result<&str, ParseError> {
    let mut lines = headers.named(name);
    let first = lines.next().ok_or(ParseError::Missing(name))?;
    if lines.next().is_some() { Err(ParseError::Repeated(name)) } else { Ok(first.value()) }
}

fn parse_single<T: FromStr<Err = SyntaxError>>(
    headers: &Headers,
    name: HeaderName,
) -> Result<T, ParseError> {
    single(headers, name)?.parse().map_err(|error| ParseError::Header(name, error))
}
