//! Runs programs on the developer's machine, and installs those that it lacks.

use std::{
    env,
    ffi::OsStr,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};

/// A program or file, and the Debian package that has it.
pub struct Tool {
    pub file: &'static str,
    pub package: &'static str,
}

impl Tool {
    pub const IP: Self = Self { file: "ip", package: "iproute2" };
    pub const ETHTOOL: Self = Self { file: "ethtool", package: "ethtool" };
    pub const NFT: Self = Self { file: "nft", package: "nftables" };
    pub const SIPP: Self = Self { file: "sipp", package: "sip-tester" };
    pub const IPERF: Self = Self { file: "iperf", package: "iperf" };
    pub const KAMAILIO: Self = Self { file: "kamailio", package: "kamailio" };
    pub const KAMAILIO_TLS: Self =
        Self { file: "/usr/share/doc/kamailio-tls-modules", package: "kamailio-tls-modules" };
    pub const RTPENGINE: Self = Self { file: "rtpengine", package: "rtpengine-daemon" };
    pub const BARESIP: Self = Self { file: "baresip", package: "baresip-core" };
    pub const LINPHONE: Self = Self { file: "linphonec", package: "linphone-cli" };
    pub const FAKETIME: Self = Self { file: "faketime", package: "faketime" };
    pub const GIT: Self = Self { file: "git", package: "git" };
    pub const TSHARK: Self = Self { file: "tshark", package: "tshark" };
    pub const DNSMASQ: Self = Self { file: "dnsmasq", package: "dnsmasq-base" };
    pub const REDIS: Self = Self { file: "redis-server", package: "redis-server" };
    pub const LOGROTATE: Self = Self { file: "logrotate", package: "logrotate" };
    pub const SQLITE: Self = Self { file: "sqlite3", package: "sqlite3" };
    pub const STRACE: Self = Self { file: "strace", package: "strace" };
    pub const DPKG: Self = Self { file: "dpkg-deb", package: "dpkg" };
    pub const STRIP: Self = Self { file: "strip", package: "binutils" };
    /// For libFuzzer.
    pub const CPP: Self = Self { file: "c++", package: "g++" };
    pub const OPENSSL: Self = Self { file: "openssl", package: "openssl" };
}

/// The packages that start and enable a service of the same name.
const SERVICES: [&str; 3] = ["kamailio", "redis-server", "rtpengine-daemon"];
/// Debian's hook that says whether a package may start its service.
const START_POLICY: &str = "/usr/sbin/policy-rc.d";

pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let status = command.status().with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(())
}

/// Replaces this process, so that Ctrl-C and the exit status are the program's own.
pub fn become_program(command: &mut Command) -> Result<()> {
    let error = command.exec();
    Err(error).with_context(|| format!("cannot run {}", command.get_program().display()))
}

/// What a command prints, if it succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// A user's PATH often lacks the sbin folders, which root's has.
pub fn find(file: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    folders.map(|folder| folder.join(file)).find(|candidate| candidate.exists())
}

pub fn is_root() -> bool {
    Path::new("/proc/self").metadata().is_ok_and(|own| own.uid() == 0)
}

pub fn as_root(program: impl AsRef<OsStr>) -> Result<Command> {
    if is_root() {
        return Ok(Command::new(program));
    }
    let mut sudo =
        Command::new(find("sudo").context("this needs root and there is no sudo; run it as root")?);
    sudo.arg(program);
    Ok(sudo)
}

pub fn install(tools: &[Tool]) -> Result<()> {
    let missing: Vec<&str> =
        tools.iter().filter(|tool| find(tool.file).is_none()).map(|tool| tool.package).collect();
    if missing.is_empty() {
        return Ok(());
    }
    if find("apt-get").is_none() {
        bail!("install the equivalents of these Debian packages: {}", missing.join(" "));
    }
    eprintln!("xtask: installing {}", missing.join(" "));
    run(as_root("apt-get")?.args(["update", "-qq"]))?;
    let apt = [
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "install",
        "-y",
        "-qq",
        "--no-install-recommends",
    ];
    let services: Vec<&str> =
        SERVICES.into_iter().filter(|service| missing.contains(service)).collect();
    let needs_policy = !services.is_empty() && !Path::new(START_POLICY).exists();
    // The trap takes the policy away again however the installation ends.
    let guard = format!(
        "trap 'rm -f {START_POLICY}' EXIT; trap exit INT TERM HUP; \
         printf '#!/bin/sh\\nexit 101\\n' >{START_POLICY}; chmod +x {START_POLICY}; env \"$@\""
    );
    let mut command = as_root(if needs_policy { "sh" } else { "env" })?;
    run(command
        .args(needs_policy.then_some(["-c", &guard, "sh"]).into_iter().flatten())
        .args(apt)
        .args(missing))?;
    services
        .iter()
        .try_for_each(|service| run(as_root("/usr/sbin/update-rc.d")?.args([service, "disable"])))
}
