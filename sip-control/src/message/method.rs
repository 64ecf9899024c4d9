use std::{fmt, str::FromStr, sync::Arc};

use crate::syntax::{SyntaxError, is_token, serde_as_text};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Method {
    Ack,
    Bye,
    Cancel,
    Invite,
    Message,
    Options,
    Prack,
    Register,
    Update,
    /// One that needs no handling of its own here.
    Other(Arc<str>),
}

serde_as_text!(Method);

impl Method {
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

    pub fn refer() -> Self {
        Self::Other("REFER".into())
    }

    pub fn subscribe() -> Self {
        Self::Other("SUBSCRIBE".into())
    }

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
