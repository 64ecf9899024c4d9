//! The guest's disk and kernels: a small Debian 12, built once and kept in the user's cache.

use std::{
    env,
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use super::kernel::Kernel;
use crate::host::{Tool, as_root, install, run};

const BUILD_SCRIPT: &str = include_str!("build-image.sh");
const PACKAGES: [&str; 23] = [
    "baresip-core",
    "busybox-static",
    "ca-certificates",
    "dbus",
    "dnsmasq-base",
    "ethtool",
    "hostapd",
    "iproute2",
    "iputils-ping",
    "isc-dhcp-client",
    "iw",
    "kmod",
    "logrotate",
    "network-manager",
    "nftables",
    "openssl",
    "procps",
    "redis-server",
    "sip-tester",
    "sudo",
    "systemd-sysv",
    "udev",
    "wpasupplicant",
];

pub struct Image {
    folder: PathBuf,
}

impl Image {
    /// Builds it unless the cache has one from the same recipe.
    pub fn get() -> Result<Self> {
        let cache = env::var_os("XDG_CACHE_HOME")
            .map(PathBuf::from)
            .or_else(|| Some(env::home_dir()?.join(".cache")));
        let cache = cache.context("no home directory")?.join("trim/guest");
        fs::create_dir_all(&cache)?;
        let lock = File::create(cache.join("lock"))?;
        lock.lock().context("cannot lock the guest's cache")?;

        let recipe = Sha256::digest(format!("{BUILD_SCRIPT}{PACKAGES:?}"));
        let folder = cache.join(&hex::encode(recipe)[..12]);
        if !folder.exists() {
            let partial = cache.join("partial");
            build(&partial)?;
            fs::rename(partial, &folder)?;
        }
        Ok(Self { folder })
    }

    pub fn disk(&self) -> PathBuf {
        self.folder.join("disk.img")
    }

    pub fn kernel(&self, kernel: Kernel) -> PathBuf {
        self.folder.join(kernel.series()).join("vmlinuz")
    }

    /// The files of an initial RAM disk: BusyBox, and the modules that reach the disk.
    pub fn boot_files(&self, kernel: Kernel) -> PathBuf {
        self.folder.join(kernel.series()).join("initrd")
    }
}

fn build(folder: &Path) -> Result<()> {
    install(&[
        Tool { file: "mmdebstrap", package: "mmdebstrap" },
        Tool { file: "mke2fs", package: "e2fsprogs" },
        Tool { file: "xz", package: "xz-utils" },
    ])?;
    eprintln!(
        "xtask: building the guest's disk in {}, which takes a few minutes",
        folder.display()
    );
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::create_dir(folder)?;
    let mut script = as_root("sh")?;
    run(script.args(["-c", BUILD_SCRIPT, "build-image"]).arg(folder).arg(PACKAGES.join(",")))
}
