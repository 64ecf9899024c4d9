//! Reads certificates from PEM files.

use std::path::{Path, PathBuf};

use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};

/// A file of certificates or of a key cannot be used. It names the file, and what it should
/// contain.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}; it must hold {wanted}", path.display())]
pub struct TlsError {
    path: PathBuf,
    cause: String,
    wanted: &'static str,
}

pub(super) fn fault<E: ToString>(path: &Path, wanted: &'static str) -> impl Fn(E) -> TlsError {
    move |cause| TlsError { path: path.to_owned(), cause: cause.to_string(), wanted }
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    const WANTED: &str = "certificates in PEM";
    let found: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(fault(path, WANTED))?;
    if found.is_empty() { Err(fault(path, WANTED)("none found")) } else { Ok(found) }
}
