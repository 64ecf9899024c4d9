//! An unmodified baresip that plays a tone, and records what it hears.

use std::{f64::consts::TAU, fs, net::IpAddr};

use anyhow::{Context, Result};
use tempfile::TempDir;
use testbed::{Namespace, Process};

const SAMPLE_RATE: u32 = 8000;
const WAV_HEADER_LEN: usize = 44;

pub struct Baresip {
    pub process: Process,
    folder: TempDir,
}

/// Two minutes of it, after which baresip hangs up.
fn tone(hertz: u32) -> Vec<u8> {
    let sample = |at: u32| ((TAU * f64::from(hertz) * f64::from(at) / f64::from(SAMPLE_RATE)).sin() * 8000.0) as i16;
    let samples: Vec<u8> = (0..SAMPLE_RATE).flat_map(|at| sample(at).to_le_bytes()).collect::<Vec<_>>().repeat(120);
    let length = samples.len() as u32;
    // One channel of 16-bit PCM.
    let format = [16, 0x1_0001, SAMPLE_RATE, SAMPLE_RATE * 2, 0x10_0002].map(u32::to_le_bytes).concat();
    [b"RIFF", &(length + 36).to_le_bytes()[..], b"WAVEfmt ", &format, b"data", &length.to_le_bytes(), &samples].concat()
}

impl Baresip {
    /// It answers by itself, and with `dial` it calls.
    pub fn start(host: &Namespace, address: IpAddr, account: &str, hertz: u32, dial: Option<&str>) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().display();
        let modules = ["g711", "aufile", "aubridge", "sndfile", "srtp", "dtls_srtp", "ice"]
            .map(|name| format!("module {name}.so\n"));
        let config = format!(
            "sip_listen {address}:5062\nnet_interface {address}\nsnd_path {path}\naudio_source aufile,{path}/tone.wav\n\
             audio_player aubridge,speaker\naudio_alert aubridge,bell\nmodule_path /usr/lib/baresip/modules\n{}\
             module_tmp account.so\nmodule_app menu.so\n",
            modules.concat()
        );
        fs::write(folder.path().join("config"), config)?;
        fs::write(folder.path().join("accounts"), format!("{account};answermode=auto;audio_codecs=PCMU\n"))?;
        fs::write(folder.path().join("tone.wav"), tone(hertz))?;
        let mut command = host.command("baresip");
        command
            .args(["-4", "-f"])
            .arg(folder.path())
            .args(dial.iter().flat_map(|uri| ["-e".to_owned(), format!("/dial {uri}")]));
        let mut process = Process::spawn(&mut command)?;
        process.wait_for_output("baresip is ready")?;
        Ok(Self { process, folder })
    }

    fn heard(&self) -> Result<Vec<i16>> {
        let mut files = fs::read_dir(&self.folder)?.flatten().map(|entry| entry.path());
        let Some(recording) = files.find(|path| path.to_string_lossy().ends_with("-dec.wav")) else {
            return Ok(Vec::new());
        };
        let bytes = fs::read(recording)?;
        Ok(bytes
            .get(WAV_HEADER_LEN..)
            .unwrap_or_default()
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(i16::from_le_bytes)
            .collect())
    }

    /// Waits until it has decoded so much more audio.
    pub fn listen(&self, milliseconds: usize) -> Result<()> {
        let goal = self.heard()?.len() + milliseconds * SAMPLE_RATE as usize / 1000;
        testbed::wait_until("audio", || Ok(self.heard()?.len() >= goal))
    }

    /// The frequency of the last half second that it heard.
    pub fn last_pitch(&self) -> Result<u32> {
        let heard = self.heard()?;
        let last = heard.rchunks_exact(SAMPLE_RATE as usize / 2).next().context("it heard nothing")?;
        Ok(last.windows(2).filter(|pair| (pair[0] < 0) != (pair[1] < 0)).count() as u32)
    }
}
