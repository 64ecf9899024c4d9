//! Certificates, and the TLS handshake in both directions.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use tokio::net::TcpStream;
use tokio_rustls::{
    TlsAcceptor, TlsConnector, client,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::{CryptoProvider, ring},
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    },
    server,
};

use crate::syntax::Host;

const HAS_DEFAULTS: &str = "ring has ciphers for the default versions of TLS";

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}; it must hold {wanted}", path.display())]
pub struct TlsError {
    path: PathBuf,
    cause: String,
    wanted: &'static str,
}

fn fault<E: ToString>(path: &Path, wanted: &'static str) -> impl Fn(E) -> TlsError {
    move |cause| TlsError { path: path.to_owned(), cause: cause.to_string(), wanted }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    const WANTED: &str = "certificates in PEM";
    let found: Vec<_> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(fault(path, WANTED))?;
    if found.is_empty() { Err(fault(path, WANTED)("none found")) } else { Ok(found) }
}

/// The cryptography behind all of trim's TLS.
#[allow(deprecated, reason = "ring lacks only post-quantum key exchange, and the other provider is a large C build")]
pub fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

fn connector(roots: RootCertStore) -> TlsConnector {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Arc::new(builder.expect(HAS_DEFAULTS).with_root_certificates(roots).with_no_client_auth()).into()
}

/// By default it accepts no TLS, and trusts the system's authorities when it connects.
#[derive(Clone, Default)]
pub struct Tls {
    acceptor: Option<TlsAcceptor>,
    /// The system's authorities are read only if they are needed.
    connector: Arc<OnceLock<TlsConnector>>,
}

impl Tls {
    /// Accepts TLS, as the owner of the first certificate in `chain`.
    pub fn serving(self, chain: &Path, key: &Path) -> Result<Self, TlsError> {
        const WANTED: &str = "the certificate's private key in PEM, unencrypted";
        let (chain, secret) = (certificates(chain)?, PrivateKeyDer::from_pem_file(key).map_err(fault(key, WANTED))?);
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let config = builder.expect(HAS_DEFAULTS).with_no_client_auth().with_single_cert(chain, secret);
        Ok(Self { acceptor: Some(Arc::new(config.map_err(fault(key, WANTED))?).into()), ..self })
    }

    /// Trusts only the authorities in this file.
    pub fn trusting(self, authorities: &Path) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(authorities)? {
            roots.add(certificate).map_err(fault(authorities, "the certificates of authorities"))?;
        }
        Ok(Self { connector: Arc::new(connector(roots).into()), ..self })
    }

    pub fn is_serving(&self) -> bool {
        self.acceptor.is_some()
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        self.acceptor.as_ref().ok_or_else(|| io::Error::other("TLS needs a certificate"))?.accept(stream).await
    }

    pub async fn connect(&self, name: &Host, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
        let name = match name {
            Host::Ip(address) => ServerName::from(*address),
            Host::Name(name) => ServerName::try_from(name.to_string()).map_err(io::Error::other)?,
        };
        let connector = self.connector.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            connector(roots)
        });
        connector.connect(name, stream).await
    }
}
