use std::{
    ffi::OsStr,
    fs::{self, File},
    net::{IpAddr, SocketAddr, UdpSocket},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::{Command, Stdio},
    sync::{Arc, OnceLock},
};

use anyhow::{Context, Result, anyhow, ensure};
use nix::{
    errno::Errno,
    mount::{MsFlags, mount, umount},
    sched::{CloneFlags, setns, unshare},
    sys::{prctl, signal::Signal},
};

use crate::Process;

/// A network namespace. It ends when the last handle, socket and process in it have.
#[derive(Clone)]
pub struct Namespace(Arc<Handles>);

struct Handles {
    network: File,
    /// The mounts of its programs, if they have their own name server.
    mounts: OnceLock<File>,
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// From now on, what the calling thread mounts is its own, and ends with it.
pub(crate) fn own_mounts() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    Ok(mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?)
}

impl Namespace {
    pub fn new() -> Result<Self> {
        let file = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).map_err(|errno| match errno {
                Errno::EPERM => {
                    anyhow!(
                        "making network namespaces needs root; run it with sudo, or through \
                         `cargo xtask`"
                    )
                }
                other => anyhow!("cannot make a network namespace: {other}"),
            })?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let namespace = Self(Arc::new(Handles { network: file, mounts: OnceLock::new() }));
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

    /// The machine's own. Only a test in a guest may change it.
    pub fn of_this_process() -> Result<Self> {
        Ok(Self(Arc::new(Handles {
            network: File::open("/proc/self/ns/net")?,
            mounts: OnceLock::new(),
        })))
    }

    /// A name for it that `ip` and `nsenter` take.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.network.as_raw_fd())
    }

    /// Runs `work` inside. Sockets and threads that it makes stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0.network, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    pub fn udp(&self, address: impl Into<SocketAddr>) -> Result<UdpSocket> {
        let address = address.into();
        let socket = self
            .enter(|| UdpSocket::bind(address).with_context(|| format!("cannot bind {address}")))?;
        socket.set_read_timeout(Some(crate::WAIT_TIMEOUT))?;
        Ok(socket)
    }

    /// Sets a value under `/proc/sys/net`.
    pub fn sysctl(&self, name: &str, value: impl ToString) -> Result<()> {
        let value = value.to_string();
        self.enter(|| {
            fs::write(format!("/proc/sys/net/{name}"), value)
                .with_context(|| format!("cannot set {name}"))
        })
    }

    /// Gives the programs started from now on this name server. Their working folder is then `/`.
    pub fn set_name_server(&self, server: IpAddr) -> Result<()> {
        let mounts = on_own_thread(|| {
            own_mounts()?;
            // Only a file of this mount namespace can be mounted, and it needs to be there no
            // longer than that takes.
            mount(Some("tmpfs"), "/mnt", Some("tmpfs"), MsFlags::empty(), None::<&str>)?;
            fs::write("/mnt/resolv.conf", format!("nameserver {server}\n"))?;
            mount(
                Some("/mnt/resolv.conf"),
                "/etc/resolv.conf",
                None::<&str>,
                MsFlags::MS_BIND,
                None::<&str>,
            )?;
            umount("/mnt")?;
            Ok(File::open("/proc/thread-self/ns/mnt")?)
        })?;
        self.0.mounts.set(mounts).map_err(|_| anyhow!("it has a name server already"))
    }

    /// A command that runs inside, and is killed when the calling thread ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let namespace = self.0.clone();
        let path = std::env::var("PATH").unwrap_or_default();
        command
            .env("PATH", format!("{path}:/usr/sbin:/sbin"))
            .stdin(Stdio::null())
            .process_group(0);
        // SAFETY: between fork and exec it only makes system calls.
        unsafe {
            command.pre_exec(move || {
                prctl::set_pdeathsig(Signal::SIGKILL)?;
                namespace
                    .mounts
                    .get()
                    .map(|mounts| setns(mounts, CloneFlags::CLONE_NEWNS))
                    .transpose()?;
                Ok(setns(&namespace.network, CloneFlags::CLONE_NEWNET)?)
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
        let output = self
            .command(program)
            .args(words)
            .output()
            .map_err(|error| crate::process::cannot_run(program, &error))?;
        ensure!(
            output.status.success(),
            "`{line}` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}
