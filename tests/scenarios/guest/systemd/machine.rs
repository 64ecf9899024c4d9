//! The guest itself as a host of a world, with the package installed.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use testbed::{Namespace, World, wait_until};
use translator_user::Attach;

use crate::{guest::require_guest, trim, world};

const POLICY: &str = "/usr/sbin/policy-rc.d";

/// `cargo xtask guest test` builds one of `today` and one of `released`.
pub fn package(version: &str) -> Result<PathBuf> {
    let folder =
        trim().ancestors().nth(2).context("no target folder")?.join("guest-packages").join(version);
    let mut files =
        fs::read_dir(&folder).with_context(|| format!("no package in {}", folder.display()))?;
    Ok(files.next().context("no package")??.path())
}

/// Dropping it purges the package, and undoes what a test has added.
pub struct Machine {
    pub world: World,
    pub namespace: Namespace,
}

impl Machine {
    /// Its link `up0` has 10.1.0.2, and `up1` has 10.2.0.2.
    pub fn new() -> Result<Self> {
        require_guest();
        let world = world(Attach::Tc)?;
        let namespace = Namespace::of_this_process()?;
        for name in ["up0", "up1"] {
            world.internet.connect(&namespace, name)?;
        }
        Ok(Self { world, namespace })
    }

    pub fn run(&self, line: &str) -> Result<String> {
        self.namespace.run(line).map(|output| output.trim().to_owned())
    }

    /// Installs or upgrades, and keeps the configuration.
    pub fn install(&self, package: &Path) -> Result<()> {
        let output = self
            .namespace
            .command("dpkg")
            .args(["--force-confold", "--install"])
            .arg(package)
            .output()?;
        ensure!(output.status.success(), "{output:?}");
        Ok(())
    }

    pub fn configure(&self, daemon: &str, keys: &str) -> Result<()> {
        Ok(fs::write(format!("/etc/trim/{daemon}.toml"), keys)?)
    }

    pub fn add_drop_in(&self, daemon: &str, text: &str) -> Result<()> {
        let folder = format!("/etc/systemd/system/trim-{daemon}.service.d");
        fs::create_dir_all(&folder)?;
        fs::write(format!("{folder}/test.conf"), text)?;
        self.run("systemctl daemon-reload").map(drop)
    }

    pub fn forbid_services(&self, is_forbidden: bool) -> Result<()> {
        if !is_forbidden {
            return Ok(fs::remove_file(POLICY)?);
        }
        fs::write(POLICY, "#!/bin/sh\nexit 101\n")?;
        self.run(&format!("chmod +x {POLICY}")).map(drop)
    }

    pub fn property(&self, daemon: &str, name: &str) -> Result<String> {
        self.run(&format!("systemctl show --value --property {name} trim-{daemon}"))
    }

    pub fn journal(&self, daemon: &str) -> Result<String> {
        self.run(&format!("journalctl --output cat --unit trim-{daemon}"))
    }

    pub fn wait_for_property(
        &self,
        daemon: &str,
        name: &str,
        holds: impl Fn(&str) -> bool,
    ) -> Result<()> {
        wait_until(&format!("{name} of trim-{daemon}"), || Ok(holds(&self.property(daemon, name)?)))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // The test harness shows this for a failed test, and discards it otherwise.
        eprintln!(
            "{}",
            self.run("journalctl --output short-monotonic --unit trim-*").unwrap_or_default()
        );
        let script = format!(
            "rm -f {POLICY}; dpkg --purge trim; rm -rf /etc/systemd/system/trim-*.d /etc/trim \
             /var/log/trim
            systemctl reset-failed; userdel trim; groupdel trim; ip link delete up0; ip link \
             delete up1
            journalctl --rotate --vacuum-time=1us"
        );
        let _ = self.namespace.command("sh").args(["-c", &script]).output();
    }
}
