//! The users who may authenticate.

use std::{collections::HashMap, str::FromStr};

use super::proof::Password;

/// The users who may authenticate: one `name:password` per line, with `#` starting a comment line.
#[derive(Clone, Debug, Default)]
pub struct Users(HashMap<String, Password>);

/// What is wrong with a list of users, and in which line. It never quotes the line, which may hold
/// a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UsersError {
    /// The line is not a name and a password.
    #[error("line {0}: write one user per line, as name:password")]
    Malformed(usize),
    /// The line begins with `sip:`.
    #[error("line {0}: write the name alone, without sip:")]
    Uri(usize),
    /// The line names a user who is listed already.
    #[error("line {0}: the user {1:?} is listed twice")]
    Repeated(usize, String),
}

impl Users {
    /// Whether nobody is listed.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The password of a user, who is named without a domain.
    pub fn password(&self, user: &str) -> Option<&Password> {
        self.0.get(user)
    }
}

impl FromStr for Users {
    type Err = UsersError;

    fn from_str(text: &str) -> Result<Self, UsersError> {
        let mut users = HashMap::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (name, password) = line.split_once(':').ok_or(UsersError::Malformed(number))?;
            // One AS has one realm, so a domain after the name adds nothing.
            let name = name.split('@').next().unwrap_or_default().trim();
            let password = password.trim();
            if name == "sip" && password.contains(':') {
                return Err(UsersError::Uri(number));
            }
            if name.is_empty() || password.is_empty() || name.contains(char::is_whitespace) {
                return Err(UsersError::Malformed(number));
            }
            if users.insert(name.to_owned(), password.into()).is_some() {
                return Err(UsersError::Repeated(number, name.to_owned()));
            }
        }
        Ok(Self(users))
    }
}
