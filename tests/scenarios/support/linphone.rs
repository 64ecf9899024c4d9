//! An unmodified linphonec, driven through its standard input.

use std::{
    fs,
    io::{PipeWriter, Write},
    net::SocketAddr,
    path::PathBuf,
};

use anyhow::Result;
use tempfile::TempDir;
use testbed::{Namespace, Process, wait_until};

use super::handset::{Handset, tone};

pub struct Linphone {
    process: Process,
    keyboard: PipeWriter,
    folder: TempDir,
}

impl Linphone {
    /// Returns when it has registered `uri` through its outbound proxy.
    pub fn register(
        host: &Namespace,
        uri: &str,
        password: &str,
        proxy: SocketAddr,
        hertz: u32,
    ) -> Result<Self> {
        Self::register_from(5062, host, uri, password, proxy, hertz)
    }

    /// As [`Self::register`], with its own SIP on `port` of every address.
    pub fn register_from(
        port: u16,
        host: &Namespace,
        uri: &str,
        password: &str,
        proxy: SocketAddr,
        hertz: u32,
    ) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let user = uri.trim_start_matches("sip:").split('@').next().unwrap_or_default();
        let config = format!(
            "[sip]\nsip_port={port}\nsip_tcp_port=0\nsip_tls_port=0\ndefault_proxy=0\n[proxy_0]\n\
             reg_proxy=<sip:{proxy}>\nreg_route=<sip:{proxy};lr>\nreg_identity={uri}\n\
             reg_sendregister=1\n[auth_info_0]\nusername={user}\npasswd={password}\n"
        );
        fs::write(folder.path().join("config"), config)?;
        fs::write(folder.path().join("tone.wav"), tone(hertz))?;
        // It does not start its core unless it can make its database here.
        fs::create_dir_all(folder.path().join(".local/share/linphone"))?;
        let (input, keyboard) = std::io::pipe()?;
        let mut command = host.command("linphonec");
        command
            .args(["-a", "-c", "config"])
            .current_dir(&folder)
            .env("HOME", folder.path())
            .stdin(input);
        let mut phone = Self { process: Process::spawn(&mut command)?, keyboard, folder };
        // Without Opus and Speex it takes G.711, which keeps a tone as it is.
        phone.order("soundcard use files\nplay tone.wav\nrecord heard.wav")?;
        phone.order("codec disable 0\ncodec disable 1\ncodec disable 2")?;
        phone.process.wait_for_output("speex (8000) disabled")?;
        wait_until("linphonec to register", || {
            let answers = phone.count("registered");
            phone.order("status register")?;
            wait_until("linphonec to answer", || Ok(phone.count("registered") > answers))?;
            Ok(phone.count("registered, identity=") > 0)
        })?;
        Ok(phone)
    }

    fn order(&self, line: &str) -> Result<()> {
        Ok(writeln!(&self.keyboard, "{line}")?)
    }

    fn count(&self, text: &str) -> usize {
        self.process.output().matches(text).count()
    }
}

impl Handset for Linphone {
    fn dial(&self, uri: &str) -> Result<()> {
        self.order(&format!("call {uri}"))
    }

    fn hold(&self) -> Result<()> {
        self.order("pause")
    }

    fn resume(&self) -> Result<()> {
        self.order("resume 1")
    }

    fn transfer(&self, uri: &str) -> Result<()> {
        self.order(&format!("transfer {uri}"))
    }

    fn transfer_attended(&self) -> Result<()> {
        self.order("transfer 1 --to-call 2")
    }

    fn hang_up(&self) -> Result<()> {
        self.order("terminate")
    }

    fn calls(&self) -> usize {
        let ended = self.count(" ended (");
        self.count(" connected.\n").saturating_sub(ended)
    }

    fn has_held(&self) -> bool {
        self.count(" is now paused.") > 0
    }

    fn was_held(&self) -> bool {
        self.count(" has been paused by ") > 0
    }

    fn recordings(&self) -> Result<Vec<PathBuf>> {
        Ok(vec![self.folder.path().join("heard.wav")])
    }
}
