//! Secrets and certificates. A secret comes from a file or the environment, since a flag shows in
//! the process list.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use daemon_support::{
    auth::{AccessControl, Token},
    tls::certificate_defects,
};
use sip_control::transport::Tls;

use crate::text_file;

pub const TOKEN_VARIABLE: &str = "TRIM_TOKEN";

#[derive(Args)]
pub struct AccessArguments {
    /// A file with the token that clients must give; or set TRIM_TOKEN
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Without a token, serve only root, the daemon's own user and this group's members [default:
    /// every local user]
    #[arg(long, value_name = "GROUP")]
    local_group: Option<String>,
    /// Its certificate and those that lead to the authority, in PEM. Clients on other hosts must
    /// then use TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
}

impl AccessArguments {
    /// Adds the certificate to `tls`, if there is one.
    pub fn serving(&self, tls: Tls) -> Result<Tls> {
        Ok(match self.tls_certificate.as_ref().zip(self.tls_key.as_ref()) {
            Some((chain, key)) => tls.serving(chain, key)?,
            None => tls,
        })
    }

    pub fn access_control(&self) -> Result<AccessControl> {
        let access = AccessControl::new(
            token(self.token_file.as_deref(), TOKEN_VARIABLE)?,
            self.serving(Tls::default())?,
        );
        if let Some(chain) = &self.tls_certificate {
            for defect in certificate_defects(chain)? {
                tracing::warn!(
                    "{}: trim's own clients will refuse this certificate: {defect}",
                    chain.display()
                );
            }
        }
        Ok(match &self.local_group {
            Some(group) => access.with_local_group(group),
            None => access,
        })
    }
}

/// With none given, the system's authorities count.
pub fn trusting(authorities: Option<&Path>) -> Result<Tls> {
    Ok(authorities.map_or(Ok(Tls::default()), |path| Tls::default().trusting(path))?)
}

/// `what` names it in an error.
pub fn secret(file: Option<&Path>, variable: &str, what: &str) -> Result<Option<String>> {
    let Some(path) = file else {
        return Ok(std::env::var(variable).ok().filter(|text| !text.is_empty()));
    };
    let text = text_file::read(path)?;
    ensure!(
        text.trim().lines().count() == 1,
        "{} must hold the {what} alone, on one line",
        path.display()
    );
    Ok(Some(text.trim().to_owned()))
}

pub fn token(file: Option<&Path>, variable: &str) -> Result<Option<Token>> {
    let source = || file.map_or(variable.to_owned(), |path| path.display().to_string());
    secret(file, variable, "token")?
        .map(|text| text.trim().parse().with_context(source))
        .transpose()
}
