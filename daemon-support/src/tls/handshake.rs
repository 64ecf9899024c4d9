//! A process's own certificate and the authorities that it trusts, and handshakes with them.

use std::{
    io,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::net::TcpStream;
use tokio_rustls::{
    TlsAcceptor, TlsConnector, client,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        pki_types::{PrivateKeyDer, ServerName, pem::PemObject},
    },
    server,
};
use trim_core::address::Host;

use super::{
    defects::{UnfitCertificate, explain_handshake},
    pem::{TlsError, certificates, fault},
    provider::provider,
};

const HAS_DEFAULTS: &str = "ring has ciphers for the default versions of TLS";

fn system_authorities() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

/// Whether the system trusts any authority. A small container often has none.
pub fn has_system_authorities() -> bool {
    !system_authorities().is_empty()
}

fn connector(roots: RootCertStore) -> TlsConnector {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Arc::new(builder.expect(HAS_DEFAULTS).with_root_certificates(roots).with_no_client_auth())
        .into()
}

/// A certificate to serve with, and the authorities to trust. By default it accepts no TLS, and
/// trusts the system's authorities when it connects.
#[derive(Clone, Default)]
pub struct Tls {
    acceptor: Option<Arc<Mutex<TlsAcceptor>>>,
    /// The system's authorities are read only if they are needed.
    connector: Arc<Mutex<Option<TlsConnector>>>,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tls {
    /// Accepts TLS, as the owner of the first certificate in `chain`.
    pub fn serving(self, chain: &Path, key: &Path) -> Result<Self, TlsError> {
        const WANTED: &str = "the certificate's private key in PEM, unencrypted";
        let chain = certificates(chain)?;
        let secret = PrivateKeyDer::from_pem_file(key).map_err(fault(key, WANTED))?;
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let config =
            builder.expect(HAS_DEFAULTS).with_no_client_auth().with_single_cert(chain, secret);
        let acceptor = TlsAcceptor::from(Arc::new(config.map_err(fault(key, WANTED))?));
        Ok(Self { acceptor: Some(Arc::new(acceptor.into())), ..self })
    }

    /// Trusts only the authorities in this file.
    pub fn trusting(self, authorities: &Path) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(authorities)? {
            roots
                .add(certificate)
                .map_err(fault(authorities, "the certificates of authorities"))?;
        }
        Ok(Self { connector: Arc::new(Some(connector(roots)).into()), ..self })
    }

    /// This and all its clones take the authorities of `new`, and its certificate if both have one.
    /// Connections that are open stay.
    pub fn replace_with(&self, new: &Self) {
        if let Some((own, new)) = self.acceptor.as_ref().zip(new.acceptor.as_ref()) {
            let acceptor = lock(new).clone();
            *lock(own) = acceptor;
        }
        let connector = lock(&new.connector).clone();
        *lock(&self.connector) = connector;
    }

    /// Whether it has a certificate, and so can accept TLS.
    pub fn is_serving(&self) -> bool {
        self.acceptor.is_some()
    }

    /// Does the server's part of a handshake. It fails without a certificate.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        let acceptor = self.acceptor.as_ref().map(|shared| lock(shared).clone());
        acceptor.ok_or_else(|| io::Error::other("TLS needs a certificate"))?.accept(stream).await
    }

    /// Does the client's part of a handshake, with a server whose certificate must have `name`.
    pub async fn connect(
        &self,
        name: &Host,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = match name {
            Host::Ip(address) => ServerName::from(*address),
            Host::Name(name) => ServerName::try_from(name.to_string()).map_err(io::Error::other)?,
        };
        let connector =
            lock(&self.connector).get_or_insert_with(|| connector(system_authorities())).clone();
        connector.connect(name, stream).await.map_err(|error| match explain_handshake(&error) {
            Some(cause) => io::Error::new(error.kind(), UnfitCertificate(cause)),
            None => error,
        })
    }
}
