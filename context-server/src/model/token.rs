//! The tokens of users and detectors.

use serde::{Deserialize, Serialize};

use super::name::Name;

/// What a token allows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// The user whose context it opens. With none, the token is a network detector's.
    pub user: Option<Name>,
}

/// A token that the server has made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Issued {
    /// The name under which it is listed and revoked.
    pub id: String,
    /// The user whose context it opens, or `None` for a detector's.
    pub user: Option<Name>,
    /// The secret itself, which only the answer that issues it has.
    pub token: Option<String>,
}
