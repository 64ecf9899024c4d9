//! What roaming needs of a radio, and a program that does it for a modem.

use std::{io, path::PathBuf, time::Duration};

use sip_control::mobility::Mac;

use crate::host::hook;

/// The access points that a radio hears, each with its strength in dBm.
#[derive(Clone, Debug, PartialEq)]
pub struct Survey {
    /// The one that the radio is attached to.
    pub current: (Mac, f32),
    /// The others of the same network.
    pub others: Vec<(Mac, f32)>,
}

/// What decides whether a look for other access points is worth its air time.
#[derive(Clone, Copy, Default)]
pub struct ScanNeed {
    /// The smoothed strength, while it is below the threshold.
    pub weak_signal: Option<f32>,
    /// Whether the radio carries one.
    pub has_call: bool,
}

pub trait Radio: Send {
    /// Returns when the next survey is due.
    fn pause(&mut self, need: ScanNeed) -> impl Future<Output = ()> + Send;

    /// `None` while it is not attached.
    fn survey(&mut self, need: ScanNeed)
    -> impl Future<Output = io::Result<Option<Survey>>> + Send;

    /// Returns when the link there is up.
    fn switch(&mut self, to: Mac) -> impl Future<Output = io::Result<()>> + Send;
}

/// It is run as `PROGRAM INTERFACE survey`, and prints an id and a strength on each line, its own
/// first; and as `PROGRAM INTERFACE switch ID`.
pub struct Hook {
    pub program: PathBuf,
    pub interface: String,
}

impl Radio for Hook {
    async fn pause(&mut self, _: ScanNeed) {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }

    async fn survey(&mut self, _: ScanNeed) -> io::Result<Option<Survey>> {
        let printed = hook::read(&self.program, &[&self.interface, "survey"])
            .await
            .map_err(io::Error::other)?;
        let reading = |line: &str| {
            let (id, strength) = line.trim().split_once(char::is_whitespace)?;
            Some((
                id.parse().ok()?,
                strength.trim().parse().ok().filter(|dbm: &f32| dbm.is_finite())?,
            ))
        };
        let unreadable = || {
            io::Error::other(
                "each line must be an id and a strength, such as 02:00:5e:00:53:01 -70",
            )
        };
        let lines = printed.lines().filter(|line| !line.trim().is_empty());
        let readings: Vec<(Mac, f32)> =
            lines.map(reading).collect::<Option<_>>().ok_or_else(unreadable)?;
        Ok(readings
            .split_first()
            .map(|(current, others)| Survey { current: *current, others: others.to_vec() }))
    }

    async fn switch(&mut self, to: Mac) -> io::Result<()> {
        hook::run(&self.program, &[&self.interface, "switch", &to.to_string()])
            .await
            .map_err(io::Error::other)
    }
}
