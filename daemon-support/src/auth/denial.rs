//! The reasons for turning a client away.

use std::sync::Arc;

/// Why a client is not served. Each reads as one line, which the client is sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Denial {
    /// It has given no token, or a wrong one.
    #[error("the token is missing or wrong")]
    WrongToken,
    /// Its source has made too many requests without the right token.
    #[error("too many requests without the right token; wait a few seconds")]
    TooOften,
    /// Its user is not in this local group.
    #[error("only root and the group {0} may do this; use sudo, or add the user to that group")]
    WrongUser(Arc<str>),
    /// The port has all the connections that it allows.
    #[error("too many connections are open; close some, or try again later")]
    TooManyConnections,
    /// The port has no memory left for a long request or answer.
    #[error("too many long requests and answers are on their way; try again later")]
    TooManyBytes,
}
