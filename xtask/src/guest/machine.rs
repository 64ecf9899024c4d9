//! Boots one guest for one command.
//!
//! The processor is emulated in software, so that this runs on any machine. The guest has no way
//! out, sees only the checkout and the target folder, and forgets what it writes.

use std::{
    ffi::OsString,
    fs::{self, File},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};

use super::{image::Image, kernel::Kernel};
use crate::{
    checkout::{target_folder, workspace},
    host::{Tool, install, run},
};

const QEMU: &str = "qemu-system-x86_64";
const LONGEST_RUN: &str = "60m";
/// Each cable joins two virtio NICs: eth0 with eth1, eth2 with eth3, and so on.
const CABLES: u8 = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Init {
    None,
    /// As `None`, with a clock that counts a nanosecond for each instruction. The timers of 802.11
    /// then hold however busy the host is.
    NoneOnOwnClock,
    Systemd,
}

pub struct Machine<'a> {
    pub image: &'a Image,
    pub kernel: Kernel,
    pub init: Init,
}

impl Machine<'_> {
    /// Shows the command's output as it comes, and fails if the command does.
    pub fn run(&self, command: &str) -> Result<()> {
        install(&[
            Tool { file: QEMU, package: "qemu-system-x86" },
            Tool { file: "cpio", package: "cpio" },
        ])?;
        let scratch = tempfile::tempdir()?;
        let [console, status] = ["console", "status"].map(|name| scratch.path().join(name));
        let shares = shares()?;
        let initrd = self.initial_ram_disk(scratch.path(), &shares, command)?;

        let mut qemu = self.qemu(&initrd, &shares);
        qemu.arg("-serial").arg(option("file:", &console));
        qemu.args(["-chardev", "stdio,id=output,signal=on", "-serial", "chardev:output"]);
        qemu.arg("-serial").arg(option("file:", &status));
        let ending = qemu.stdin(Stdio::null()).status().context("cannot run QEMU")?;

        let series = self.kernel.series();
        let Ok(status) = fs::read_to_string(status).unwrap_or_default().trim().parse::<u8>() else {
            let console =
                String::from_utf8_lossy(&fs::read(console).unwrap_or_default()).into_owned();
            bail!(
                "Linux {series} crashed or ran for {LONGEST_RUN} ({ending}); its console \
                 says:\n{console}"
            );
        };
        ensure!(status == 0, "the command failed under Linux {series}, with status {status}");
        Ok(())
    }

    fn initial_ram_disk(
        &self,
        scratch: &Path,
        shares: &[PathBuf],
        command: &str,
    ) -> Result<PathBuf> {
        let files = scratch.join("files");
        run(Command::new("cp").arg("-r").arg(self.image.boot_files(self.kernel)).arg(&files))?;
        fs::write(files.join("init"), include_str!("init.sh"))?;
        fs::set_permissions(files.join("init"), fs::Permissions::from_mode(0o755))?;
        let job = files.join("job");
        fs::create_dir(&job)?;
        fs::write(job.join("job.sh"), include_str!("job.sh"))?;
        fs::write(job.join("job.service"), include_str!("job.service"))?;
        fs::write(
            job.join("shares"),
            shares.iter().map(|share| format!("{}\n", share.display())).collect::<String>(),
        )?;
        fs::write(job.join("command"), command)?;

        let archive = scratch.join("initrd");
        let mut cpio = Command::new("sh");
        cpio.args(["-c", "find . | cpio --quiet --create --format=newc --owner=0:0"]);
        run(cpio.current_dir(files).stdout(File::create(&archive)?))?;
        Ok(archive)
    }

    fn qemu(&self, initrd: &Path, shares: &[PathBuf]) -> Command {
        let mut qemu = Command::new("timeout");
        qemu.args(["--foreground", LONGEST_RUN, QEMU]);
        qemu.args(["-nodefaults", "-display", "none", "-no-reboot"]);
        // With the fast string instructions of newer processors, the kernel copies memory an
        // emulated byte at a time.
        qemu.args([
            "-accel",
            "tcg,thread=single",
            "-cpu",
            "Nehalem",
            "-m",
            "2048",
            "-device",
            "virtio-rng-pci",
        ]);
        qemu.args(if self.init == Init::NoneOnOwnClock {
            ["-icount", "shift=0"]
        } else {
            ["-smp", "2"]
        });
        qemu.arg("-kernel").arg(self.image.kernel(self.kernel)).arg("-initrd").arg(initrd);
        let init = if self.init == Init::Systemd { "systemd" } else { "none" };
        // With two cores running, Linux can hang in QEMU as it loads a module. The second, which
        // stays offline, only makes the NICs short of queues.
        let parameters =
            "console=ttyS0 quiet panic=-1 mitigations=off net.ifnames=0 no_timer_check maxcpus=1";
        qemu.arg("-append").arg(format!("{parameters} -- {init}"));
        qemu.arg("-drive")
            .arg(option("if=virtio,format=raw,snapshot=on,file=", &self.image.disk()));
        for (number, share) in shares.iter().enumerate() {
            let settings =
                format!("local,mount_tag=share{number},security_model=none,readonly=on,path=");
            qemu.arg("-virtfs").arg(option(&settings, share));
        }
        for nic in 0..2 * CABLES {
            qemu.arg("-netdev").arg(format!("hubport,id=nic{nic},hubid={}", nic / 2));
            qemu.arg("-device").arg(format!("virtio-net-pci,netdev=nic{nic},romfile="));
        }
        qemu
    }
}

/// The checkout comes first: the command starts there.
fn shares() -> Result<Vec<PathBuf>> {
    let target = target_folder()?;
    let is_elsewhere = !target.starts_with(workspace());
    Ok([workspace().to_owned()].into_iter().chain(is_elsewhere.then_some(target)).collect())
}

/// A comma would end the option, unless it is doubled.
fn option(prefix: &str, path: &Path) -> OsString {
    format!("{prefix}{}", path.display().to_string().replace(',', ",,")).into()
}
