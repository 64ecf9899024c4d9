//! Why a description is refused.

/// Most media lines in a description.
pub const MAX_MEDIA_LINES: usize = 16;

/// What is wrong with a session description.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    /// It lacks `v=0` or the `o=` line.
    #[error("SDP must start with v=0 and have an o= line")]
    NotSdp,
    /// The line with this number, from 1, has this fault.
    #[error("SDP line {0}: {1}")]
    Line(usize, &'static str),
    /// The media line with this number, from 1, has a port and no `c=` line.
    #[error("SDP media line {0} has no connection address")]
    NoAddress(usize),
    /// It exceeds [`MAX_MEDIA_LINES`].
    #[error("SDP has more than {MAX_MEDIA_LINES} media lines")]
    TooManyMediaLines,
}
