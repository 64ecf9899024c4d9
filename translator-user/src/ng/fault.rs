//! Why a command fails.

use sip_control::sdp::SdpError;

use super::bencode::{Entries, Malformed};
use crate::control::{ErrorCode, Failure};

/// Kamailio turns to its next relay on exactly the words of `TooManyCalls` and `OutOfPorts`, and on
/// a load limit.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error("Parallel session limit reached")]
    TooManyCalls,
    #[error("Ran out of ports")]
    OutOfPorts,
    #[error("the relay is overloaded")]
    Overloaded,
    #[error("Unknown call-id")]
    UnknownCall,
    #[error("Unknown dialogue: no offer came from this from-tag")]
    UnknownTag,
    #[error("the call has {0} branches already")]
    TooManyBranches(usize),
    #[error("Unrecognized command {0:?}")]
    UnknownCommand(String),
    #[error("the message has no {0}")]
    Missing(&'static str),
    #[error("bad value for {0}")]
    BadValue(String),
    #[error("{what} is not supported, since trim only relays packets ({asked})")]
    Unsupported { what: &'static str, asked: String },
    #[error("a command may have {count} keys and flags, of {length} bytes each")]
    TooManyFlags { count: usize, length: usize },
    #[error("the reply does not fit a datagram")]
    ReplyTooLong,
    #[error(transparent)]
    Encoding(#[from] Malformed),
    #[error(transparent)]
    Sdp(#[from] SdpError),
    #[error("{0}")]
    Translator(String),
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(refusal) if refusal.code == ErrorCode::OutOfPorts => Self::OutOfPorts,
            Failure::Refused(refusal) if refusal.code == ErrorCode::Draining => Self::Overloaded,
            Failure::Refused(refusal) => Self::Translator(refusal.message),
            Failure::Unreachable => Self::Overloaded,
        }
    }
}

impl Fault {
    pub fn into_reply(self) -> Entries {
        let (result, key) = if matches!(self, Self::Overloaded) {
            ("load limit", "message")
        } else {
            ("error", "error-reason")
        };
        vec![("result", result.into()), (key, self.to_string().as_str().into())]
    }
}
