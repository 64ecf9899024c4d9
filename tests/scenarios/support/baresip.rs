//! An unmodified baresip that plays a tone, and records what it hears.

use std::{
    fs,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    path::PathBuf,
};

use anyhow::{Context, Result};
use sip_control::message::{Envelope, Message, Method};
use tempfile::TempDir;
use testbed::{Namespace, Process};

use super::handset::{Handset, SAMPLE_RATE, samples, tone};

const CONSOLE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5555);

pub struct Baresip {
    pub process: Process,
    keyboard: UdpSocket,
    folder: TempDir,
}

impl Baresip {
    /// It answers by itself, and with `dial` it calls. It hangs up when its tone ends.
    pub fn start(
        host: &Namespace,
        address: IpAddr,
        account: &str,
        hertz: u32,
        dial: Option<&str>,
    ) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().display();
        let modules = ["g711", "aufile", "aubridge", "sndfile", "srtp", "dtls_srtp", "ice", "cons"]
            .map(|name| format!("module {name}.so\n"));
        let config = format!(
            "sip_listen {address}:5062\nnet_interface {address}\nsnd_path {path}\naudio_source \
             aufile,{path}/tone.wav\naudio_player aubridge,speaker\naudio_alert \
             aubridge,bell\nmodule_path /usr/lib/baresip/modules\n{}module_tmp \
             account.so\nmodule_app menu.so\ncons_listen {CONSOLE}\n",
            modules.concat()
        );
        fs::write(folder.path().join("config"), config)?;
        fs::write(
            folder.path().join("accounts"),
            format!("{account};answermode=auto;audio_codecs=PCMU\n"),
        )?;
        fs::write(folder.path().join("tone.wav"), tone(hertz))?;
        let mut command = host.command("baresip");
        command
            .args(["-4", "-s", "-f"])
            .arg(folder.path())
            .args(dial.iter().flat_map(|uri| ["-e".to_owned(), format!("/dial {uri}")]));
        let mut process = Process::spawn(&mut command)?;
        process.wait_for_output("baresip is ready")?;
        Ok(Self { process, keyboard: host.udp((CONSOLE.ip(), 0))?, folder })
    }

    fn heard(&self) -> Result<Vec<i16>> {
        Ok(self.recordings()?.first().map(|path| samples(path)).unwrap_or_default())
    }

    /// Waits until it has decoded so much more audio.
    pub fn listen(&self, milliseconds: usize) -> Result<()> {
        let goal = self.heard()?.len() + milliseconds * SAMPLE_RATE as usize / 1000;
        testbed::wait_until("audio", || Ok(self.heard()?.len() >= goal))
    }

    /// The frequency of the last half second that it heard.
    pub fn last_pitch(&self) -> Result<u32> {
        let heard = self.heard()?;
        let last =
            heard.rchunks_exact(SAMPLE_RATE as usize / 2).next().context("it heard nothing")?;
        Ok(last.windows(2).filter(|pair| (pair[0] < 0) != (pair[1] < 0)).count() as u32)
    }

    fn order(&self, line: &str) -> Result<()> {
        Ok(self.keyboard.send_to(format!("{line}\n").as_bytes(), CONSOLE).map(drop)?)
    }

    /// How many RTP packets its present call has had.
    fn packets_received(&self) -> Result<u64> {
        self.order("/audio_debug")?;
        let mut report = String::new();
        let mut part = [0; 4096];
        while !report.contains("jitter buffer debug") {
            let length =
                self.keyboard.recv(&mut part).context("baresip's console does not answer")?;
            report += &String::from_utf8_lossy(&part[..length]);
        }
        Ok(report
            .split_whitespace()
            .filter_map(|word| word.strip_prefix("rcvd=")?.parse::<u64>().ok())
            .sum())
    }

    /// The messages that it has received, from its trace. Each follows a line such as
    /// `UDP from -> to`.
    fn received(&self) -> Vec<Message> {
        let output = self.process.output();
        let entries = output.split("\nUDP ").filter_map(|entry| entry.split_once('\n'));
        let incoming = entries.filter(|(way, _)| way.ends_with(":5062"));
        incoming.filter_map(|(_, text)| Message::parse(text.to_owned().into()).ok()).collect()
    }
}

fn has_line(body: &[u8], line: &str) -> bool {
    String::from_utf8_lossy(body).lines().any(|own| own == line)
}

impl Handset for Baresip {
    fn dial(&self, uri: &str) -> Result<()> {
        self.order(&format!("/dial {uri}"))
    }

    fn hold(&self) -> Result<()> {
        self.order("/hold")
    }

    fn resume(&self) -> Result<()> {
        self.order("/resume")
    }

    fn transfer(&self, uri: &str) -> Result<()> {
        self.order(&format!("/transfer {uri}"))
    }

    /// baresip 1.0 has no command for it, so the target is typed as later versions write it.
    fn transfer_attended(&self) -> Result<()> {
        let responses =
            self.received().into_iter().filter(|message| matches!(message, Message::Response(_)));
        let mut envelopes = responses.filter_map(|response| Envelope::of(&response).ok());
        let Envelope { call_id, from, to, .. } = envelopes
            .rfind(|envelope| envelope.cseq.method == Method::Invite)
            .context("no call was answered")?;
        let [from_tag, to_tag] = [&from, &to].map(|party| party.tag().unwrap_or_default());
        self.order("/line 1")?;
        self.transfer(&format!(
            "<{}?Replaces={call_id}%3Bto-tag%3D{to_tag}%3Bfrom-tag%3D{from_tag}>",
            to.uri
        ))
    }

    fn hang_up(&self) -> Result<()> {
        self.order("/hangup")
    }

    fn calls(&self) -> usize {
        let output = self.process.output();
        output
            .matches("Call established")
            .count()
            .saturating_sub(output.matches(" terminated (duration").count())
    }

    fn has_held(&self) -> bool {
        let accepts = |body: &[u8]| has_line(body, "a=recvonly") || has_line(body, "a=inactive");
        self.received()
            .iter()
            .any(|message| matches!(message, Message::Response(answer) if accepts(&answer.body)))
    }

    fn was_held(&self) -> bool {
        let holds = |body: &[u8]| has_line(body, "a=sendonly");
        self.received()
            .iter()
            .any(|message| matches!(message, Message::Request(offer) if holds(&offer.body)))
    }

    /// baresip 1.0 stops recording at a hold, so its count of packets must do.
    fn hear_after_hold(&self, _: u32) -> Result<()> {
        let goal = self.packets_received()? + 25;
        testbed::wait_until("half a second of RTP", || Ok(self.packets_received()? >= goal))
    }

    fn recordings(&self) -> Result<Vec<PathBuf>> {
        let files = fs::read_dir(&self.folder)?.flatten().map(|entry| entry.path());
        Ok(files.filter(|path| path.to_string_lossy().ends_with("-dec.wav")).collect())
    }
}
