//! A capture of everything that a router sees, as Wireshark reads it.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use tempfile::TempDir;
use testbed::{Namespace, Process};

pub struct Recording {
    router: Namespace,
    dumpcap: Process,
    folder: TempDir,
}

impl Recording {
    pub fn start(router: &Namespace) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut dumpcap = router.spawn(&format!(
            "dumpcap -q -i any -a duration:300 -w {}/all.pcapng",
            folder.path().display()
        ))?;
        dumpcap.wait_for_output("File:")?;
        Ok(Self { router: router.clone(), dumpcap, folder })
    }

    pub fn stop(&mut self) -> Result<()> {
        self.dumpcap.stop().map(drop)
    }

    /// One line for each packet that matches a display filter.
    pub fn find(&self, filter: &str) -> Result<Vec<String>> {
        self.read(&["-Y", filter])
    }

    /// All that Wireshark has to say about those packets.
    pub fn remarks(&self, filter: &str) -> Result<BTreeSet<String>> {
        let lines =
            self.read(&["-Y", filter, "-Tfields", "-Eaggregator=|", "-e_ws.expert.message"])?;
        Ok(lines.iter().flat_map(|line| line.split_terminator('|')).map(str::to_owned).collect())
    }

    fn read(&self, arguments: &[&str]) -> Result<Vec<String>> {
        let mut tshark = self.router.command("tshark");
        tshark.args(arguments).arg("-nr").arg(self.folder.path().join("all.pcapng"));
        let output = tshark
            .args(["ip", "udp", "tcp"].map(|protocol| format!("-o{protocol}.check_checksum:TRUE")))
            .output()?;
        ensure!(
            output.status.success(),
            "tshark failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8_lossy(&output.stdout).lines().map(str::to_owned).collect())
    }

    /// Checks that every packet is well formed and has right checksums, and that each filter
    /// matches some.
    pub fn assert_clean(&self, expected: &[&str]) -> Result<()> {
        let faults = self.find(
            "_ws.malformed || _ws.expert.severity == error || _ws.expert.group == \"Checksum\"",
        )?;
        assert!(faults.is_empty(), "{faults:#?}");
        for filter in expected {
            assert!(!self.find(filter)?.is_empty(), "no packet matches {filter}");
        }
        Ok(())
    }
}
