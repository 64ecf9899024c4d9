//! What a user does with a real phone, and the tones by which phones are told apart.

use std::{
    collections::BTreeMap,
    f64::consts::TAU,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use testbed::wait_until;

pub const SAMPLE_RATE: u32 = 8000;
const WAV_HEADER_LEN: usize = 44;
/// 50 ms: short enough to fit between the gaps that a busy machine causes.
const BLOCK: usize = 400;
/// Half a second, which is more than a phone buffers or makes up for a loss.
const BLOCKS_TO_HEAR: usize = 10;

/// A phone that answers by itself, plays a tone, and records what it hears. An order returns once
/// it is given.
pub trait Handset {
    fn dial(&self, uri: &str) -> Result<()>;
    fn hold(&self) -> Result<()>;
    /// Resumes its first call.
    fn resume(&self) -> Result<()>;
    fn transfer(&self, uri: &str) -> Result<()>;
    /// Joins the far end of its first call with that of its second.
    fn transfer_attended(&self) -> Result<()>;
    fn hang_up(&self) -> Result<()>;
    /// How many calls it has that are established.
    fn calls(&self) -> usize;
    /// Whether the far end has accepted its hold.
    fn has_held(&self) -> bool;
    /// Whether it has been put on hold.
    fn was_held(&self) -> bool;
    /// The WAV files of what it has heard.
    fn recordings(&self) -> Result<Vec<PathBuf>>;

    /// As [`Self::hear`], in a call that has been on hold.
    fn hear_after_hold(&self, hertz: u32) -> Result<()> {
        self.hear(hertz)
    }

    /// Waits until it has heard this tone anew.
    fn hear(&self, hertz: u32) -> Result<()> {
        let lengths =
            self.recordings()?.into_iter().map(|path| (path.clone(), samples(&path).len()));
        let heard_before: BTreeMap<PathBuf, usize> = lengths.collect();
        wait_until(&format!("a tone of {hertz} Hz"), || {
            let blocks = |path: &PathBuf| {
                let samples = samples(path);
                let new =
                    samples.get(heard_before.get(path).copied().unwrap_or(0)..).unwrap_or(&samples);
                new.chunks_exact(BLOCK).filter(|block| is_tone(block, hertz)).count()
            };
            // Reading the files as often as other conditions are polled would take a core.
            std::thread::sleep(Duration::from_millis(50));
            Ok(self.recordings()?.iter().map(blocks).sum::<usize>() >= BLOCKS_TO_HEAR)
        })
    }
}

fn phase(hertz: u32, sample: u32) -> f64 {
    TAU * f64::from(hertz) * f64::from(sample) / f64::from(SAMPLE_RATE)
}

/// A WAV file with two minutes of it.
pub fn tone(hertz: u32) -> Vec<u8> {
    let sample = |at: u32| (phase(hertz, at).sin() * 8000.0) as i16;
    let samples: Vec<u8> =
        (0..SAMPLE_RATE).flat_map(|at| sample(at).to_le_bytes()).collect::<Vec<_>>().repeat(120);
    let length = samples.len() as u32;
    // One channel of 16-bit PCM.
    let format =
        [16, 0x1_0001, SAMPLE_RATE, SAMPLE_RATE * 2, 0x10_0002].map(u32::to_le_bytes).concat();
    [
        b"RIFF",
        &(length + 36).to_le_bytes()[..],
        b"WAVEfmt ",
        &format,
        b"data",
        &length.to_le_bytes(),
        &samples,
    ]
    .concat()
}

/// Those that a recording has so far.
pub fn samples(recording: &Path) -> Vec<i16> {
    let bytes = fs::read(recording).unwrap_or_default();
    bytes
        .get(WAV_HEADER_LEN..)
        .unwrap_or_default()
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(i16::from_le_bytes)
        .collect()
}

/// Whether it is loud, and most of its energy is at that frequency.
fn is_tone(block: &[i16], hertz: u32) -> bool {
    let correlation = |wave: fn(f64) -> f64| {
        (0..)
            .zip(block)
            .map(|(at, sample)| f64::from(*sample) * wave(phase(hertz, at)))
            .sum::<f64>()
    };
    let length = block.len() as f64;
    let power_there = 2.0 * (correlation(f64::sin).hypot(correlation(f64::cos)) / length).powi(2);
    let power = block.iter().map(|sample| f64::from(*sample).powi(2)).sum::<f64>() / length;
    power > 1e6 && power_there > 0.7 * power
}
