//! The tokeniser. Headers and body are slices of the received bytes.

use bytes::Bytes;

use super::{
    header::{Header, HeaderName, Headers},
    request::Request,
    response::Response,
    status::Status,
};
use crate::syntax::{SyntaxError, Uri, number};

/// Longest message, in bytes.
pub const MAX_MESSAGE_LEN: usize = 65_535;
/// Most header lines in a message.
pub const MAX_HEADERS: usize = 256;

/// What is wrong with a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    /// It exceeds [`MAX_MESSAGE_LEN`] or [`MAX_HEADERS`].
    #[error("the message is longer than {MAX_MESSAGE_LEN} bytes or {MAX_HEADERS} headers")]
    TooLarge,
    /// No empty line ends its headers.
    #[error("the headers do not end in an empty line")]
    Unterminated,
    /// It is not of SIP/2.0.
    #[error("the version is not SIP/2.0")]
    Version,
    /// Its request line or status line is malformed.
    #[error("bad first line: {0}")]
    StartLine(SyntaxError),
    /// A line is no header.
    #[error(transparent)]
    HeaderLine(SyntaxError),
    /// A mandatory header is missing.
    #[error("{0} is missing")]
    Missing(HeaderName),
    /// A header that may stand only once is repeated.
    #[error("{0} stands more than once")]
    Repeated(HeaderName),
    /// A header's value is malformed.
    #[error("bad {0}: {1}")]
    Header(HeaderName, SyntaxError),
}

impl ParseError {
    /// The response that a request with this fault gets.
    pub fn status(&self) -> Status {
        match self {
            Self::TooLarge => Status::MESSAGE_TOO_LARGE,
            Self::Version => Status::VERSION_NOT_SUPPORTED,
            _ => Status::BAD_REQUEST,
        }
    }
}

/// A message that could not be parsed.
#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub struct Rejected {
    /// The first fault that was found.
    pub error: ParseError,
    /// The headers that could be read, when it is a request that may be answered.
    pub request_headers: Option<Headers>,
}

struct Head {
    start_line: Bytes,
    headers: Headers,
    fault: Option<ParseError>,
    /// With the empty line; `None` until that has arrived.
    len: Option<usize>,
}

/// Reads as many whole lines as there are. They may end in CRLF or in LF alone.
fn split_head(bytes: &Bytes) -> Head {
    let mut lines: Vec<std::ops::Range<usize>> = Vec::with_capacity(24);
    let mut at = 0;
    let len = loop {
        let Some(length) = bytes[at..].iter().position(|&byte| byte == b'\n') else { break None };
        let line = &bytes[at..at + length];
        let line = at..at + line.strip_suffix(b"\r").unwrap_or(line).len();
        at += length + 1;
        match lines.as_mut_slice() {
            [] if line.is_empty() => {}
            _ if line.is_empty() => break Some(at),
            [_, .., last] if matches!(bytes[line.start], b' ' | b'\t') => last.end = line.end,
            _ => lines.push(line),
        }
    };
    let mut lines = lines.into_iter().map(|line| bytes.slice(line));
    let start_line = lines.next().unwrap_or_default();
    let mut fault = (lines.len() > MAX_HEADERS).then_some(ParseError::TooLarge);
    let mut note = |error| _ = fault.get_or_insert(ParseError::HeaderLine(error));
    let headers = lines.filter_map(|line| Header::try_from(line).map_err(&mut note).ok()).collect();
    Head { start_line, headers, fault, len }
}

/// The Request-URI, if it is a request, and the headers of a message of our own. No limit applies
/// to those.
pub(crate) fn read_head(bytes: &Bytes) -> (Option<Uri>, Headers) {
    let head = split_head(bytes);
    (request_line(&head.start_line).ok().map(|request| request.uri), head.headers)
}

/// Where the empty line that ends a message's headers begins, with the line end before it.
pub(crate) fn find_empty_line(stream: &[u8]) -> Option<usize> {
    (0..stream.len())
        .find(|&at| stream[at..].starts_with(b"\n\r\n") || stream[at..].starts_with(b"\n\n"))
}

fn content_length(headers: &Headers) -> Result<Option<usize>, ParseError> {
    let name = HeaderName::ContentLength;
    let mut values = headers.named(name).map(|header| number(header.value()));
    match (values.next(), values.next()) {
        (_, Some(_)) => Err(ParseError::Repeated(name)),
        (Some(None), _) => Err(ParseError::Header(name, SyntaxError("not a number"))),
        (length, _) => Ok(length.flatten()),
    }
}

/// The length of the message that a byte stream starts with, once its headers have arrived.
///
/// # Errors
///
/// When the stream cannot be cut into messages any more.
pub fn frame_len(stream: &[u8]) -> Result<Option<usize>, ParseError> {
    let Some(end) = find_empty_line(stream) else {
        return if stream.len() > MAX_MESSAGE_LEN { Err(ParseError::TooLarge) } else { Ok(None) };
    };
    let head = Bytes::copy_from_slice(&stream[..stream.len().min(end + 3)]);
    let head = split_head(&head);
    let len = head
        .len
        .ok_or(ParseError::Unterminated)?
        .saturating_add(content_length(&head.headers)?.unwrap_or(0));
    if len > MAX_MESSAGE_LEN { Err(ParseError::TooLarge) } else { Ok(Some(len)) }
}

/// A SIP message of either kind.
#[derive(Clone, Debug)]
pub enum Message {
    /// A message that begins with a method.
    Request(Request),
    /// A message that begins with a status.
    Response(Response),
}

impl Message {
    /// Its header lines.
    pub fn headers(&self) -> &Headers {
        match self {
            Self::Request(request) => &request.headers,
            Self::Response(response) => &response.headers,
        }
    }

    /// The message as it is sent, with a correct Content-Length.
    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::Request(request) => request.to_bytes(),
            Self::Response(response) => response.to_bytes(),
        }
    }

    /// Parses one datagram. Bytes past Content-Length are ignored, as RFC 3261 says.
    ///
    /// This checks the framing; [`Envelope::of`](super::Envelope::of) checks the mandatory headers.
    pub fn parse(bytes: Bytes) -> Result<Self, Rejected> {
        let unanswerable = |error| Rejected { error, request_headers: None };
        // What is too long is still read as far as the limit, so that it can be answered.
        let head = split_head(&bytes.slice(..bytes.len().min(MAX_MESSAGE_LEN)));
        let body = head.body(&bytes);
        let Head { start_line, headers, .. } = head;
        if start_line.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"SIP/")) {
            let (status, reason) = status_line(&start_line).map_err(unanswerable)?;
            return Ok(Self::Response(Response {
                status,
                reason,
                headers,
                body: body.map_err(unanswerable)?,
            }));
        }
        let request = match body {
            Err(ParseError::TooLarge) => Err(ParseError::TooLarge),
            body => request_line(&start_line).and_then(|request| Ok((request, body?))),
        };
        match request {
            Ok((request, body)) => Ok(Self::Request(Request { headers, body, ..request })),
            Err(error) => Err(Rejected {
                error,
                request_headers: (!start_line.starts_with(b"ACK ")).then_some(headers),
            }),
        }
    }
}

impl Head {
    fn body(&self, bytes: &Bytes) -> Result<Bytes, ParseError> {
        if bytes.len() > MAX_MESSAGE_LEN {
            return Err(ParseError::TooLarge);
        }
        if let Some(fault) = &self.fault {
            return Err(fault.clone());
        }
        let head_len = self.len.ok_or(ParseError::Unterminated)?;
        let rest = bytes.slice(head_len..);
        match content_length(&self.headers)? {
            None => Ok(rest),
            Some(length) if length <= rest.len() => Ok(rest.slice(..length)),
            Some(length) if length > MAX_MESSAGE_LEN - head_len => Err(ParseError::TooLarge),
            Some(_) => Err(ParseError::Header(
                HeaderName::ContentLength,
                SyntaxError("longer than the body"),
            )),
        }
    }
}

fn check_version(version: &[u8]) -> Result<(), ParseError> {
    if version.eq_ignore_ascii_case(b"SIP/2.0") { Ok(()) } else { Err(ParseError::Version) }
}

fn request_line(line: &[u8]) -> Result<Request, ParseError> {
    let malformed = || {
        ParseError::StartLine(SyntaxError("it must read METHOD URI SIP/2.0, with single spaces"))
    };
    let parts: Vec<&str> = str::from_utf8(line).map_err(|_| malformed())?.splitn(4, ' ').collect();
    let [method, uri, version] = parts[..] else {
        return Err(malformed());
    };
    check_version(version.as_bytes())?;
    let uri: Uri = uri.parse().map_err(ParseError::StartLine)?;
    if uri.has_headers() {
        return Err(ParseError::StartLine(SyntaxError("a Request-URI cannot hold headers")));
    }
    Ok(Request::new(method.parse().map_err(ParseError::StartLine)?, uri))
}

fn status_line(line: &Bytes) -> Result<(Status, Bytes), ParseError> {
    let mut parts = line.splitn(3, |&byte| byte == b' ');
    check_version(parts.next().unwrap_or_default())?;
    let code = parts
        .next()
        .filter(|code| code.len() == 3)
        .and_then(|code| number(str::from_utf8(code).ok()?));
    let status =
        code.and_then(Status::new).ok_or(ParseError::StartLine(SyntaxError("bad status code")))?;
    let reason = parts.next().unwrap_or_default();
    if reason.contains(&b'\r') {
        return Err(ParseError::StartLine(SyntaxError("the reason holds a carriage return")));
    }
    Ok((status, line.slice_ref(reason)))
}
