//! Why a method did not take the device to an access point.

use std::io;

use crate::model::CommandError;

#[derive(Debug, thiserror::Error)]
pub enum RoamError {
    /// Another method may still work.
    #[error("{0}")]
    Unavailable(String),
    /// The access point or its network does not take the device.
    #[error("{0}")]
    Refused(String),
    #[error("it gives no address, or the proxy does not answer there")]
    NoArrival,
}

impl RoamError {
    pub fn unavailable(cause: &str) -> Self {
        Self::Unavailable(cause.to_owned())
    }
}

impl From<io::Error> for RoamError {
    fn from(error: io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<CommandError> for RoamError {
    fn from(error: CommandError) -> Self {
        match error {
            CommandError::Refused { cause, .. } => Self::Refused(cause),
            other => Self::Unavailable(other.to_string()),
        }
    }
}
