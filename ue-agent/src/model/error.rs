//! Why a command fails.

/// The reason why a command has failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    /// The command names an interface that is not configured.
    #[error("the agent has no interface {name:?}; choose from: {known}")]
    UnknownInterface {
        /// The name in the command.
        name: String,
        /// The configured interfaces, separated by commas.
        known: String,
    },
    /// This interface has no usable link.
    #[error("{0} cannot reach the proxy; it needs a carrier, an address and a route")]
    LinkDown(String),
    /// No interface has a usable link.
    #[error("no interface can reach the proxy")]
    NoNetwork,
    /// Requests to a proxy have timed out.
    #[error("the proxy ({proxy}) does not answer over {interface}")]
    NoAnswer {
        /// The interface that they were sent over.
        interface: String,
        /// The proxy's transport and address.
        proxy: String,
    },
    /// Another procedure is under way, or too many commands are waiting.
    #[error("a handover is under way; try again when it is done")]
    Busy,
    /// The agent has moved to this other interface.
    #[error("the agent moved to {0} instead")]
    Superseded(String),
    /// The buffering request was refused or not answered.
    #[error("the home network does not buffer ({0}), so the device stays where it is")]
    NotBuffered(String),
    /// The program that switches the radio has failed.
    #[error("the radio command failed: {0}")]
    Radio(String),
    /// The program that reserves resources has failed.
    #[error("no resources could be reserved on {interface} ({cause})")]
    NoResources {
        /// The interface that needed them.
        interface: String,
        /// The program's error.
        cause: String,
    },
    /// A program's session could not be set up.
    #[error("the call failed: {0}")]
    CallFailed(String),
    /// No program's session has this number.
    #[error("there is no session {0}; see `trim ctl sessions`")]
    UnknownSession(u64),
    /// The limit on sessions, or on open transfers, has been reached.
    #[error("there are too many sessions")]
    TooManySessions,
    /// The port has a special meaning in SDP.
    #[error("a program cannot listen on port 0 or 9")]
    BadPort,
    /// The call to transfer does not exist.
    #[error("this device has no such call; see `trim ctl calls`")]
    NoCall,
    /// The transfer was refused with this response.
    #[error("the call stays where it is: {0}")]
    Stays(String),
    /// No final NOTIFY came for a transfer.
    #[error("the home network did not say what became of the call")]
    NoOutcome,
    /// The REGISTER was refused with this response.
    #[error("the registration was refused: {0}")]
    NotRegistered(String),
    /// The registration or a call was refused on the new link.
    #[error("the network of {interface} does not take the calls: {cause}")]
    Refused {
        /// The interface of that link.
        interface: String,
        /// What was refused, with the response.
        cause: String,
    },
    /// There is no subscription to context transfer, or a request in it has failed.
    #[error("the home network prepares no handover: {0}")]
    NotPrepared(String),
}
