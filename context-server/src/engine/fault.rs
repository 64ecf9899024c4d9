//! The reasons for refusing a change.

/// Why the engine refuses a change.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The change names something of this kind that does not exist.
    #[error("there is no such {0}")]
    Unknown(&'static str),
    /// A list of this kind would have more entries than this limit.
    #[error("there may be at most {1} {0}")]
    TooMany(&'static str, usize),
    /// A number is outside its range, which the text states.
    #[error("{0}")]
    OutOfRange(&'static str),
    /// The trigger has been answered or closed already.
    #[error("that trigger waits for no answer")]
    NotOpen,
    /// A report continues earlier ones, which the server has not had or has dropped.
    #[error("this source is not known; start again with is_first")]
    UnknownSource,
}
