//! Reads the files that people write, however their editor saved them.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow, ensure};

/// A million users fit.
const MAX_LEN: u64 = 128 << 20;

/// The text with LF line ends, from UTF-8 or from UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_LEN,
        "{} is larger than {} MiB",
        path.display(),
        MAX_LEN >> 20
    );
    let text = decode(&bytes).map_err(|line| {
        anyhow!("{}: line {line} is not UTF-8 text; save the file as UTF-8", path.display())
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The error is the number of the first bad line.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        char::decode_utf16(units.as_chunks().0.iter().copied().map(unit))
            .map(|c| c.unwrap_or('\0'))
            .collect()
    };
    let text: String = match bytes {
        [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes),
        _ => bytes
            .utf8_chunks()
            .flat_map(|chunk| [chunk.valid(), if chunk.invalid().is_empty() { "" } else { "\0" }])
            .collect(),
    };
    match text.split_once('\0') {
        Some((before, _)) => Err(before.matches('\n').count() + 1),
        None => Ok(text.trim_start_matches('\u{feff}').to_owned()),
    }
}
