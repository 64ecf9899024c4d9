//! Names for hosts: a DNS server, and certificates.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use testbed::{Host, Process, World};

pub struct NameServer {
    pub host: Host,
    _process: Process,
}

impl NameServer {
    /// `records` are dnsmasq's flags. It knows nothing else, and asks nobody.
    pub fn start(world: &World, records: &str) -> Result<Self> {
        let host = world.host()?;
        // A change of user would cancel the signal that ends it with the test.
        let flags = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/";
        let mut process = host.namespace.spawn(&format!("dnsmasq {flags} {records}"))?;
        process.wait_for_output("started")?;
        Ok(Self { host, _process: process })
    }
}

/// A new authority, and one certificate that it signed.
pub struct Certificates(TempDir);

impl Certificates {
    /// `names` as openssl takes them, such as `DNS:a.example.org,IP:10.0.0.1`.
    pub fn new(names: &str) -> Result<Self> {
        let certificates = Self(tempfile::tempdir()?);
        certificates.request("-subj /CN=ca -keyout ca.key -out ca.pem")?;
        let signed = format!(
            "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false -addext \
             subjectAltName={names}"
        );
        certificates.request(&format!("-subj /CN=sip -keyout key.pem -out chain.pem {signed}"))?;
        Ok(certificates)
    }

    /// Replaces files by `openssl req -x509` with these further arguments.
    pub fn request(&self, arguments: &str) -> Result<()> {
        self.openssl(&format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 {arguments}"
        ))
    }

    /// Runs it in the folder of the files.
    pub fn openssl(&self, arguments: &str) -> Result<()> {
        let mut openssl = Command::new("openssl");
        openssl.current_dir(&self.0).args(arguments.split_whitespace());
        let output = openssl.output().context("cannot run openssl; install it")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    /// The flags with which a daemon serves TLS.
    pub fn serving(&self) -> String {
        format!("--tls-certificate {} --tls-key {}", self.path("chain.pem"), self.path("key.pem"))
    }

    /// The path of `ca.pem`, `chain.pem` or `key.pem`.
    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }
}
