//! Debian's Kamailio, with one of the configurations in `examples/kamailio`.

use std::{net::SocketAddr, path::Path};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::{Host, Process, wait_until};

pub struct Kamailio {
    pub host: Host,
    pub process: Process,
    _runtime: TempDir,
}

impl Kamailio {
    /// It listens on both of the host's addresses, and for TLS too if the settings name a
    /// certificate.
    pub fn start(host: Host, role: &str, settings: &[(&str, String)]) -> Result<Self> {
        host.namespace.run("kamailio -v")?;
        let runtime = tempfile::tempdir()?;
        // In a process namespace of its own, its workers end with it.
        let mut command = host.namespace.command("unshare");
        command
            .args("--pid --kill-child kamailio -DD -n 1 -N 1 -m 256 -Y".split(' '))
            .arg(runtime.path());
        command.arg("-f").arg(
            Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../examples/kamailio/{role}.cfg")),
        );
        for (name, value) in settings {
            command.args(["-A", &format!("{name}=\"{value}\"")]);
        }
        let has_tls = settings.iter().any(|(name, _)| *name == "CERTIFICATE");
        for address in [host.port.ipv4, host.port.ipv6] {
            for (transport, port) in [("udp", 5060), ("tcp", 5060), ("tls", 5061)]
                .into_iter()
                .take(2 + usize::from(has_tls))
            {
                command.args(["-l", &format!("{transport}:{}", SocketAddr::new(address, port))]);
            }
        }
        let mut process = Process::spawn(&mut command)?;
        wait_until("Kamailio to listen", || {
            ensure!(!process.has_ended()?, "Kamailio ended: {}", process.output());
            Ok(host.namespace.run("ss -Htln")?.matches(":506").count()
                == 2 + 2 * usize::from(has_tls))
        })?;
        Ok(Self { host, process, _runtime: runtime })
    }

    pub fn sip(&self) -> SocketAddr {
        SocketAddr::new(self.host.port.ipv4, 5060)
    }
}
