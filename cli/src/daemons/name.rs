//! The names of the daemons.

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum DaemonName {
    Translator,
    As,
    Ue,
    Context,
    AccessRouter,
}

impl DaemonName {
    /// Its subcommand.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Translator => "translator",
            Self::As => "as",
            Self::Ue => "ue",
            Self::Context => "context",
            Self::AccessRouter => "access-router",
        }
    }
}
