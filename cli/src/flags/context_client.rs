//! The flags with which an AS or an agent reaches a context server.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use context_server::client::{Address, Client};
use daemon_support::tls::Tls;

use super::access;

#[derive(Args)]
pub struct ContextClientArguments {
    /// The context server, as in https://context.example.org:8463
    #[arg(long, value_name = "URL")]
    context: Option<Address>,
    /// A file with a token that it has issued; or set TRIM_CONTEXT_TOKEN
    #[arg(long, value_name = "FILE", requires = "context")]
    context_token_file: Option<PathBuf>,
}

impl ContextClientArguments {
    pub fn client(&self, tls: &Tls) -> Result<Option<Client>> {
        let Some(address) = self.context.clone() else { return Ok(None) };
        let token = access::token(self.context_token_file.as_deref(), "TRIM_CONTEXT_TOKEN")?;
        Ok(Some(Client { address, token, tls: tls.clone() }))
    }
}
