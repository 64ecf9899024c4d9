//! Requests and responses. Headers keep their original bytes, order and spelling.

mod envelope;
mod header;
mod method;
pub(crate) mod multipart;
mod parse;
mod request;
mod response;
mod serialize;
mod status;

pub use envelope::{CSeq, Envelope};
pub use header::{Header, HeaderName, Headers};
pub use method::Method;
pub use parse::{MAX_HEADERS, MAX_MESSAGE_LEN, Message, ParseError, Rejected, frame_len};
pub(crate) use parse::{find_empty_line, read_head};
pub use request::Request;
pub use response::Response;
pub use status::Status;
