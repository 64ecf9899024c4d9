//! The tokens and certificates of a running daemon. These are clones, which change together with
//! their originals.

use daemon_support::auth::{AccessControl, Token};
use sip_control::transport::Tls;

#[derive(Default)]
pub struct Secrets {
    /// Each with its flag.
    tokens: Vec<(&'static str, Option<Token>)>,
    tls: Vec<Tls>,
    has_password: bool,
}

impl Secrets {
    pub fn of_listener(access: &AccessControl) -> Self {
        Self::default().with_token("token-file", access.token()).with_tls(access.tls())
    }

    pub fn with_token(mut self, flag: &'static str, token: Option<&Token>) -> Self {
        self.tokens.push((flag, token.cloned()));
        self
    }

    pub fn with_tls(mut self, tls: &Tls) -> Self {
        self.tls.push(tls.clone());
        self
    }

    pub fn with_password(self, has_password: bool) -> Self {
        Self { has_password, ..self }
    }

    /// Returns the flags of those that have come or gone. They decide who may connect and how, and
    /// so need a restart.
    pub fn replace_with(&self, new: &Self) -> Vec<&'static str> {
        let mut unchanged = Vec::new();
        for ((flag, own), (_, new)) in self.tokens.iter().zip(&new.tokens) {
            match (own, new) {
                (Some(own), Some(new)) => own.replace_with(new),
                (None, None) => {}
                _ => unchanged.push(*flag),
            }
        }
        for (own, new) in self.tls.iter().zip(&new.tls) {
            own.replace_with(new);
            if own.is_serving() != new.is_serving() {
                unchanged.push("tls-certificate");
            }
        }
        if self.has_password != new.has_password {
            unchanged.push("password-file");
        }
        unchanged
    }
}
