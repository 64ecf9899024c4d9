//! Why a certificate that OpenSSL would take is refused here, in words that name the cure.

use std::{fmt::Display, path::Path, sync::Arc};

use tokio_rustls::rustls::{
    CertificateError, Error, RootCertStore,
    client::{WebPkiServerVerifier, danger::ServerCertVerifier, verify_server_name},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use super::{
    pem::{TlsError, certificates},
    provider::provider,
};

const IS_AUTHORITY: &str = "the server's certificate is marked as an authority's (CA:TRUE), as \
                            `openssl req -x509` does by default; make it anew with `-addext \
                            basicConstraints=critical,CA:FALSE`";
const HAS_NO_NAME: &str = "the server's certificate has no subjectAltName, and its common name \
                           does not count; make it anew with `-addext \
                           subjectAltName=DNS:NAME,IP:ADDRESS`";
const HAS_EXPIRED: &str = "the server's certificate has expired; renew it";

/// A server's certificate that no trust could make valid. It is the cause inside the error of
/// [`Tls::connect`](super::Tls::connect), and names the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UnfitCertificate(pub(super) &'static str);

/// The cause and the cure of a client's failed handshake, where the error's own words do not give
/// them.
pub(super) fn explain_handshake(error: &impl Display) -> Option<&'static str> {
    // rustls has no variant for it, and passes on its verifier's own.
    error.to_string().contains("CaUsedAsEndEntity").then_some(IS_AUTHORITY)
}

/// What a client that trusts this very certificate would say of it.
fn verify_by_itself(own: &CertificateDer<'_>, name: &ServerName<'_>) -> Option<Error> {
    let mut roots = RootCertStore::empty();
    roots.add(own.clone()).ok()?;
    let verifier =
        WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider()).build().ok()?;
    verifier.verify_server_cert(own, &[], name, &[], UnixTime::now()).err()
}

/// What will make trim's clients refuse the first certificate in `chain`, whatever they trust.
/// Others may take it.
///
/// # Errors
///
/// When the file holds no certificate.
pub fn certificate_defects(chain: &Path) -> Result<Vec<&'static str>, TlsError> {
    let chain = certificates(chain)?;
    let Some(own) = chain.first() else { return Ok(Vec::new()) };
    // The refusal of a name that no server has lists the names that the certificate does have.
    let no_name = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
    let mut defects = Vec::new();
    match verify_by_itself(own, &no_name) {
        Some(Error::InvalidCertificate(CertificateError::ExpiredContext { .. })) => {
            defects.push(HAS_EXPIRED)
        }
        Some(error) => defects.extend(explain_handshake(&error)),
        None => {}
    }
    if let Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
        presented,
        ..
    })) =
        ParsedCertificate::try_from(own).and_then(|parsed| verify_server_name(&parsed, &no_name))
        && presented.is_empty()
    {
        defects.push(HAS_NO_NAME);
    }
    Ok(defects)
}
