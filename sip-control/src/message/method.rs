//! The methods of requests.

use std::{fmt, str::FromStr, sync::Arc};

use crate::syntax::{SyntaxError, is_token, serde_as_text};

/// The method of a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Method {
    /// Confirms the final response to an INVITE.
    Ack,
    /// Ends a session.
    Bye,
    /// Withdraws an INVITE that has no final response yet.
    Cancel,
    /// Starts or changes a session.
    Invite,
    /// Carries an instant message (RFC 3428).
    Message,
    /// Asks what the peer can do.
    Options,
    /// Confirms a reliable provisional response (RFC 3262).
    Prack,
    /// Binds a contact to a user.
    Register,
    /// Changes a session without an INVITE (RFC 3311).
    Update,
    /// One that needs no handling of its own here.
    Other(Arc<str>),
}

serde_as_text!(Method);

impl Method {
    /// The name as it is sent.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Ack => "ACK",
            Self::Bye => "BYE",
            Self::Cancel => "CANCEL",
            Self::Invite => "INVITE",
            Self::Message => "MESSAGE",
            Self::Options => "OPTIONS",
            Self::Prack => "PRACK",
            Self::Register => "REGISTER",
            Self::Update => "UPDATE",
            Self::Other(name) => name,
        }
    }

    /// REFER, which asks the peer to contact a third party (RFC 3515).
    pub fn refer() -> Self {
        Self::Other("REFER".into())
    }

    /// SUBSCRIBE, which asks for events (RFC 6665).
    pub fn subscribe() -> Self {
        Self::Other("SUBSCRIBE".into())
    }

    /// NOTIFY, which reports an event (RFC 6665).
    pub fn notify() -> Self {
        Self::Other("NOTIFY".into())
    }

    /// Whether it is SUBSCRIBE or NOTIFY.
    pub fn is_of_events(&self) -> bool {
        matches!(self.as_str(), "SUBSCRIBE" | "NOTIFY")
    }

    /// Whether SDP in this request, or in its positive responses, is an offer or an answer.
    pub fn negotiates(&self) -> bool {
        matches!(self, Self::Invite | Self::Update | Self::Prack | Self::Ack)
    }

    /// Whether its Contact replaces the dialog's remote target.
    pub fn refreshes_target(&self) -> bool {
        matches!(self, Self::Invite | Self::Update)
    }
}

impl FromStr for Method {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        Ok(match text {
            "ACK" => Self::Ack,
            "BYE" => Self::Bye,
            "CANCEL" => Self::Cancel,
            "INVITE" => Self::Invite,
            "MESSAGE" => Self::Message,
            "OPTIONS" => Self::Options,
            "PRACK" => Self::Prack,
            "REGISTER" => Self::Register,
            "UPDATE" => Self::Update,
            _ if is_token(text) => Self::Other(text.into()),
            _ => return Err(SyntaxError("bad method")),
        })
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl From<rsip::Method> for Method {
    fn from(method: rsip::Method) -> Self {
        let name = method.to_string();
        name.parse().unwrap_or_else(|_| Self::Other(name.into()))
    }
}

impl TryFrom<&Method> for rsip::Method {
    type Error = rsip::Error;

    fn try_from(method: &Method) -> Result<Self, rsip::Error> {
        method.as_str().parse()
    }
}
