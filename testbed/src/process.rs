use std::{
    fs::{self, File},
    io::{self, Write},
    os::fd::AsRawFd,
    process::{Child, Command, ExitStatus},
    time::Duration,
};

use anyhow::{Result, anyhow, bail};
use nix::{
    sys::{
        memfd::{MFdFlags, memfd_create},
        signal::{Signal, kill},
    },
    unistd::Pid,
};

use crate::{wait_for, wait_until};

pub(crate) fn cannot_run(program: &str, error: &io::Error) -> anyhow::Error {
    let package = match program {
        "ip" | "tc" => "iproute2",
        "nft" => "nftables",
        "sipp" => "sip-tester",
        "baresip" => "baresip-core",
        "dnsmasq" => "dnsmasq-base",
        "rtpengine" => "rtpengine-daemon",
        "dumpcap" => "tshark",
        other => other,
    };
    match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow!("{program} is not installed; install it (on Debian: apt-get install {package})")
        }
        _ => anyhow!("cannot run {program}: {error}"),
    }
}

/// A file that other processes can open by path, and that is gone when it is dropped.
pub struct MemoryFile(File);

impl MemoryFile {
    pub fn new(content: impl AsRef<[u8]>) -> Result<Self> {
        let mut file = File::from(memfd_create("trim", MFdFlags::MFD_CLOEXEC)?);
        file.write_all(content.as_ref())?;
        Ok(Self(file))
    }

    pub fn set(&self, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.path(), content)?)
    }

    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// A child process with its output kept. Dropping it kills it.
pub struct Process {
    name: String,
    child: Child,
    output: MemoryFile,
    /// For a daemon that can be started again.
    command: Option<Command>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let output = MemoryFile::new("")?;
        let program = command.get_program().display().to_string();
        let log = File::options().append(true).open(output.path())?;
        let child = command
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .map_err(|error| cannot_run(&program, &error))?;
        let first_argument = command.get_args().next().unwrap_or_default().display();
        Ok(Self {
            name: format!("{} {first_argument}", program.rsplit('/').next().unwrap_or_default()),
            child,
            output,
            command: None,
        })
    }

    /// Starts one of trim's daemons, and waits until it is ready.
    pub fn daemon(mut command: Command) -> Result<Self> {
        let mut process = Self::spawn(&mut command)?;
        process.wait_for_output("ready:")?;
        process.command = Some(command);
        Ok(process)
    }

    /// As `kill -9` does.
    pub fn kill(&mut self) -> Result<()> {
        self.child.kill()?;
        Ok(self.child.wait().map(drop)?)
    }

    /// Kills a daemon if it still runs, and starts it as it was started before.
    pub fn restart(&mut self) -> Result<()> {
        self.kill()?;
        *self = Self::daemon(
            self.command.take().ok_or_else(|| anyhow!("{} is no daemon", self.name))?,
        )?;
        Ok(())
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap_or_default()).into_owned()
    }

    /// Fails at once, with the output, if the process ends first.
    pub fn wait_for_output(&mut self, text: &str) -> Result<()> {
        wait_until(&format!("{} to print {text:?}", self.name), || {
            let ended = self.child.try_wait()?.is_some();
            match self.output() {
                output if output.contains(text) => Ok(true),
                output if ended => bail!("{} ended: {}", self.name, output.trim()),
                _ => Ok(false),
            }
        })
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.child.try_wait()?.is_some())
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&format!("{} to end", self.name), || Ok(self.child.try_wait()?))
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    /// Asks it to stop, and waits.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The most memory that it has had resident, in bytes.
    pub fn peak_memory(&self) -> Result<u64> {
        self.status_bytes("VmHWM:")
    }

    /// The memory that it has resident, in bytes.
    pub fn memory(&self) -> Result<u64> {
        self.status_bytes("VmRSS:")
    }

    fn status_bytes(&self, key: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let kilobytes = status.lines().find_map(|line| {
            line.strip_prefix(key)?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
        });
        kilobytes.map(|kilobytes| kilobytes << 10).ok_or_else(|| anyhow!("{} has ended", self.name))
    }

    /// How long it has run on a core, with its threads and the processes below it.
    pub fn cpu_time(&self) -> Result<Duration> {
        cpu_time_of(&self.id().to_string())
    }
}

fn cpu_time_of(process: &str) -> Result<Duration> {
    let of_thread = |thread: io::Result<fs::DirEntry>| {
        let folder = thread?.path();
        let read = |name| fs::read_to_string(folder.join(name));
        let own =
            Duration::from_nanos(read("schedstat")?.split(' ').next().unwrap_or_default().parse()?);
        Ok(own + read("children")?.split_whitespace().map(cpu_time_of).sum::<Result<Duration>>()?)
    };
    fs::read_dir(format!("/proc/{process}/task"))?.map(of_thread).sum()
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // The test harness shows this for a failed test, and discards it otherwise.
        if std::thread::current().name().is_some_and(|name| name.contains("::")) {
            eprintln!("--- {} ---\n{}", self.name, self.output());
        }
    }
}
