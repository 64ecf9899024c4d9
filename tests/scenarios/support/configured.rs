//! Daemons that are run from a configuration file, as a service manager runs them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Result;
use nix::sys::signal::Signal;
use tempfile::NamedTempFile;
use testbed::{Host, Process, World, wait_for};

/// A daemon's subcommand, the least that its file must have on the first host of a world, and the
/// port of its API.
#[derive(Clone, Copy)]
pub struct Daemon {
    pub name: &'static str,
    pub keys: &'static str,
    pub api: Option<u16>,
}

pub const TRANSLATOR: Daemon = Daemon {
    name: "translator",
    keys: "interface = 'eth0'\naddress = '10.1.0.2'\nlisten = '127.0.0.1:8462'\n",
    api: None,
};
pub const SERVER: Daemon = Daemon {
    name: "as",
    keys: "sip = '10.1.0.2:5060'\ntranslator = '127.0.0.1:8462'\napi = '127.0.0.1:8461'\n",
    api: Some(8461),
};
pub const AGENT: Daemon = Daemon {
    name: "ue",
    keys: "user = 'sip:alice@example.org'\nproxy = '10.1.0.1'\ninterface = \
           'eth0'\ninternal-address = '10.255.0.1'\n",
    api: Some(8460),
};
pub const CONTEXT: Daemon =
    Daemon { name: "context", keys: "listen = '127.0.0.1:8463'\n", api: Some(8463) };
pub const ROUTER: Daemon = Daemon {
    name: "access-router",
    keys: "interface = 'eth0'\naddress = 'fd00:1::2/64'\nusers = '/dev/null'\n",
    api: None,
};
pub const DAEMONS: [Daemon; 5] = [TRANSLATOR, SERVER, AGENT, CONTEXT, ROUTER];

/// The first host of a world, fit for each of [`DAEMONS`].
pub fn first_host(world: &World) -> Result<Host> {
    let host = world.host()?;
    host.namespace.sysctl("ipv6/conf/all/forwarding", 1)?;
    Ok(host)
}

/// For what a daemon reads again. Without its capabilities it cannot open a
/// [`testbed::MemoryFile`].
pub struct DiskFile(NamedTempFile);

impl DiskFile {
    pub fn new(content: impl AsRef<[u8]>) -> Result<Self> {
        let file = Self(NamedTempFile::new()?);
        file.set(content).map(|()| file)
    }

    pub fn set(&self, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(&self.0, content)?)
    }

    pub fn path(&self) -> String {
        self.0.path().display().to_string()
    }
}

pub fn write(folder: &Path, name: &str, content: impl AsRef<[u8]>) -> Result<PathBuf> {
    let path = folder.join(name);
    fs::write(&path, content)?;
    Ok(path)
}

/// Sends SIGHUP, and returns the line in which the daemon says what came of it.
pub fn reload(daemon: &Process) -> Result<String> {
    let earlier = daemon.output().len();
    daemon.signal(Signal::SIGHUP)?;
    wait_for("the daemon to reload", || {
        let is_outcome = |line: &&str| line.contains("reloaded") || line.contains("cannot reload");
        Ok(daemon.output()[earlier..].lines().find(is_outcome).map(str::to_owned))
    })
}

#[track_caller]
pub fn assert_reloads(daemon: &Process) {
    let outcome = reload(daemon).unwrap();
    assert!(outcome.ends_with("reloaded"), "{outcome}");
}
