use std::{
    ffi::OsStr,
    fs::{self, File},
    net::{SocketAddr, UdpSocket},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::{Command, Stdio},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use nix::{
    errno::Errno,
    sched::{CloneFlags, setns, unshare},
    sys::{prctl, signal::Signal},
};

use crate::Process;

/// A network namespace. It ends when the last handle, socket and process in it have.
#[derive(Clone)]
pub struct Namespace(Arc<File>);

fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Namespace {
    pub fn new() -> Result<Self> {
        let file = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).map_err(|errno| match errno {
                Errno::EPERM => {
                    anyhow!("making network namespaces needs root; run it with sudo, or through `cargo xtask`")
                }
                other => anyhow!("cannot make a network namespace: {other}"),
            })?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let namespace = Self(Arc::new(file));
        // A new namespace inherits some of the host's settings, and runs must not depend on them.
        for scope in ["all", "default"] {
            namespace.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), 0)?;
            namespace.sysctl(&format!("ipv4/conf/{scope}/forwarding"), 0)?;
            namespace.sysctl(&format!("ipv6/conf/{scope}/accept_dad"), 0)?;
            namespace.sysctl(&format!("ipv6/conf/{scope}/keep_addr_on_down"), 1)?;
        }
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    /// A name for it that `ip` and `nsenter` take.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` inside. Sockets and threads that it makes stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    pub fn udp(&self, address: impl Into<SocketAddr>) -> Result<UdpSocket> {
        let address = address.into();
        let socket = self.enter(|| UdpSocket::bind(address).with_context(|| format!("cannot bind {address}")))?;
        socket.set_read_timeout(Some(crate::PATIENCE))?;
        Ok(socket)
    }

    /// Sets a value under `/proc/sys/net`.
    pub fn sysctl(&self, name: &str, value: impl ToString) -> Result<()> {
        let value = value.to_string();
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value).with_context(|| format!("cannot set {name}")))
    }

    /// A command that runs inside, and is killed when the calling thread ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.0.clone());
        let path = std::env::var("PATH").unwrap_or_default();
        command.env("PATH", format!("{path}:/usr/sbin:/sbin")).stdin(Stdio::null()).process_group(0);
        // SAFETY: between fork and exec it only makes two system calls.
        unsafe {
            command.pre_exec(move || {
                prctl::set_pdeathsig(Signal::SIGKILL)?;
                Ok(setns(&*namespace, CloneFlags::CLONE_NEWNET)?)
            })
        };
        command
    }

    /// Starts a command of words split at spaces, with no shell.
    pub fn spawn(&self, line: &str) -> Result<Process> {
        let mut words = line.split_whitespace();
        Process::spawn(self.command(words.next().unwrap_or_default()).args(words))
    }

    pub fn is_listening(&self, port: u16) -> Result<bool> {
        Ok(!self.run(&format!("ss -Htuln sport = :{port}"))?.is_empty())
    }

    /// Runs a command of words split at spaces, with no shell, and returns what it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let program = words.next().unwrap_or_default();
        let output =
            self.command(program).args(words).output().map_err(|error| crate::process::cannot_run(program, &error))?;
        ensure!(output.status.success(), "`{line}` failed: {}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}
