use std::{collections::HashMap, str::FromStr};

use super::Password;

/// The users who may authenticate: one `name:password` per line, with `#` starting a comment line.
#[derive(Clone, Debug, Default)]
pub struct Users(HashMap<String, Password>);

/// It never quotes the line, which may hold a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UsersError {
    #[error("line {0}: write one user per line, as name:password")]
    Malformed(usize),
    #[error("line {0}: write the name alone, without sip:")]
    Uri(usize),
    #[error("line {0}: the user {1:?} is listed twice")]
    Repeated(usize, String),
}

impl Users {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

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
