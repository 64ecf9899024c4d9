//! The single checks of a host, and the report that they go into. Each gives what it found, or why
//! it failed.

use std::{
    fmt::Display,
    net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs, UdpSocket},
    os::unix::net::{UnixDatagram, UnixStream},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use app_server::RedisAddress;
use daemon_support::host::Network;
use nix::unistd::{AccessFlags, access};
use socket2::{Domain, Socket, Type};
use translator_user::{Error, preflight};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The packaged unit of the AS makes it.
const LOG_FOLDER: &str = "/var/log/trim";

#[derive(Default)]
pub struct Report {
    has_failed: bool,
    has_checked_ebpf: bool,
}

impl Report {
    /// Returns whether this check passed.
    pub fn add(&mut self, outcome: Result<String, impl Display>) -> bool {
        match &outcome {
            Ok(finding) => println!("ok    {finding}"),
            Err(error) => println!("FAIL  {error:#}"),
        }
        self.has_failed |= outcome.is_err();
        outcome.is_ok()
    }

    /// For what the daemon can start without. `consequence` says what it then does.
    pub fn add_optional(&mut self, outcome: Result<String, impl Display>, consequence: &str) {
        match outcome {
            Ok(finding) => println!("ok    {finding}"),
            Err(error) => println!("warn  {error:#} ({consequence})"),
        }
    }

    pub fn has_passed(&self) -> bool {
        !self.has_failed
    }

    /// What the translator and the agent need of the kernel.
    pub fn ebpf(&mut self) {
        if std::mem::replace(&mut self.has_checked_ebpf, true) {
            return;
        }
        let has_kernel = self.add(preflight::kernel().map(|release| format!("Linux {release}")));
        if self
            .add(preflight::privileges().map(|()| "privileges for eBPF and networking".to_owned()))
            && has_kernel
        {
            self.add(tap());
            self.add(
                preflight::programs().map(|()| "the kernel accepts the eBPF programs".to_owned()),
            );
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Tcp,
    Udp,
    Both,
}

pub fn tap() -> Result<String, Error> {
    preflight::tap().map(|()| "a TAP device can be made".to_owned())
}

pub fn port(address: SocketAddr, protocol: Protocol) -> Result<String, Error> {
    let taken = |cause| Error::Listen { address, cause };
    if protocol != Protocol::Udp {
        TcpListener::bind(address).map_err(taken)?;
    }
    if protocol != Protocol::Tcp {
        UdpSocket::bind(address).map_err(taken)?;
    }
    Ok(format!("port {address} is free"))
}

/// For the agent's internal address, which is not there before the agent.
pub fn future_port(address: SocketAddr) -> Result<String, Error> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_freebind_v4(true)?;
        socket.bind(&address.into())
    };
    bind()
        .map(|()| format!("port {address} is free"))
        .map_err(|cause| Error::Listen { address, cause })
}

pub fn interface(network: &Network, name: &str) -> Result<String, Error> {
    preflight::interface(network, name)
        .map(|link| format!("interface {name}: {}", preflight::describe(link)))
}

fn writable_folder(path: &Path) -> Result<()> {
    let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
    ensure!(path.is_dir(), "{} is no folder", path.display());
    access(path, AccessFlags::W_OK | AccessFlags::X_OK)
        .with_context(|| format!("cannot write in {}", path.display()))
}

/// The daemon makes the folder, and those above it.
pub fn state_dir(path: &Path) -> Result<String> {
    let existing = path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    writable_folder(existing).with_context(|| format!("state in {}", path.display()))?;
    Ok(format!("state can be kept in {}", path.display()))
}

pub fn call_records(path: &Path) -> Result<String> {
    let outcome = match path.parent() {
        _ if path.is_dir() => Err(anyhow::anyhow!("it is a folder")),
        _ if path.exists() => access(path, AccessFlags::W_OK).map_err(Into::into),
        Some(folder) if folder != Path::new(LOG_FOLDER) => writable_folder(folder),
        _ => Ok(()),
    };
    outcome.with_context(|| format!("call records in {}", path.display()))?;
    Ok(format!("call records can be written to {}", path.display()))
}

/// A name without a slash is looked for in PATH, as when it is run.
pub fn program(path: &Path) -> Result<String> {
    let can_run = |path: &Path| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let is_found = match path.components().count() {
        1 => std::env::split_paths(&folders).any(|folder| can_run(&folder.join(path))),
        _ => can_run(path),
    };
    ensure!(
        is_found,
        "{} is no program that can be run; check its path and its mode",
        path.display()
    );
    Ok(format!("program {}", path.display()))
}

pub fn supplicant(path: &Path) -> Result<String> {
    UnixDatagram::unbound()?
        .connect(path)
        .with_context(|| format!("cannot reach the supplicant at {}", path.display()))?;
    Ok(format!("supplicant at {}", path.display()))
}

/// It only connects, and so does not try the password.
pub fn redis(address: &RedisAddress) -> Result<String> {
    let place = address.to_string();
    let connect = || {
        let Some((host, port)) = place.rsplit_once(':').filter(|_| !place.starts_with('/')) else {
            return Ok(UnixStream::connect(&place).map(drop)?);
        };
        let mut outcome = Err(anyhow::anyhow!("the name has no address"));
        for server in (host.trim_matches(['[', ']']), port.parse()?).to_socket_addrs()? {
            outcome = outcome
                .or_else(|_| Ok(TcpStream::connect_timeout(&server, CONNECT_TIMEOUT).map(drop)?));
        }
        outcome
    };
    connect().with_context(|| format!("cannot reach Redis at {place}"))?;
    Ok(format!("Redis at {place} takes connections"))
}
