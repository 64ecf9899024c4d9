//! A download at 1 Mbit/s through an outage (figures 13 to 15).

use std::time::Duration;

use anyhow::Result;
use sip_control::media::Protocol;
use testbed::{Distances, TwoHomes, World};
use translator_user::Attach;

use super::{
    Findings, Plot,
    download::{Download, Outcome},
    repeat,
};
use crate::{
    plot::{Panel, Series, Style},
    statistics::{confidence, mean, summary},
    trim,
};

/// A round trip of 30 ms on the anchored path.
const DISTANCES: Distances =
    Distances { to_own_home: 5, to_other_home: 5, between_homes: 5, direct: [5, 5] };
const FILE_LEN: u64 = 2_000_000;
const OUTAGES_MS: [u64; 3] = [400, 1000, 3000];

#[derive(Clone, Copy, PartialEq)]
enum OutageMode {
    /// The link goes unannounced, so what is sent to it is lost.
    Discarding,
    Buffering,
}

impl OutageMode {
    const BOTH: [Self; 2] = [Self::Discarding, Self::Buffering];

    fn name(self) -> &'static str {
        if self == Self::Discarding { "discarding" } else { "buffering" }
    }
}

fn measure(
    protocol: Protocol,
    amount: &str,
    mode: OutageMode,
    start: Duration,
    outage: Duration,
) -> Result<Outcome> {
    let network = TwoHomes::new(
        World::new(&trim()?, Attach::Auto)?,
        ["--optimize-after never"; 2],
        DISTANCES,
    )?;
    let [alice, bob] = &network.devices;
    [&alice.wlan, &alice.cellular]
        .iter()
        .try_for_each(|link| link.limit_downlink(10_000, Duration::from_millis(100)))?;
    if protocol == Protocol::Tcp {
        bob.wlan.limit_uplink(1000, Duration::from_millis(200))?;
    }
    alice.cellular.cut()?;
    let download = Download::start(&network, protocol, amount, "")?;
    download.at(start);
    match mode {
        _ if outage.is_zero() => {}
        OutageMode::Buffering => drop(alice.switch_radio(&alice.cellular, outage)?),
        OutageMode::Discarding => {
            alice.wlan.cut()?;
            std::thread::sleep(outage);
            alice.cellular.restore()?;
        }
    }
    download.finish()
}

pub fn buffering(runs: usize) -> Result<Findings> {
    let cases = [Protocol::Udp, Protocol::Tcp]
        .map(|protocol| OutageMode::BOTH.map(|mode| (protocol, mode)))
        .concat();
    let results = repeat(&cases, runs, |&(protocol, mode)| {
        let amount = if protocol == Protocol::Udp { "-t 9 -b 1000000" } else { "-n 1000000" };
        measure(protocol, amount, mode, Duration::from_secs(4), Duration::from_secs(1))
    })?;
    let mut data = vec!["protocol,treatment,run,seconds,position".to_owned()];
    for ((protocol, mode), runs) in cases.iter().zip(&results) {
        let arrivals = runs
            .iter()
            .enumerate()
            .flat_map(|(run, outcome)| outcome.arrivals.iter().map(move |arrival| (run, arrival)));
        data.extend(arrivals.map(|(run, at)| {
            format!("{protocol},{},{run},{:.6},{}", mode.name(), at.seconds, at.position)
        }));
    }
    let of = |case: usize, figure: fn(&Outcome) -> f64| {
        results[case].iter().map(figure).collect::<Vec<_>>()
    };
    let lost = |case| of(case, |outcome| outcome.lost_datagrams as f64);
    let time = |case| of(case, Outcome::duration);
    let panel = |title, y_label, first_case: usize, scale: f64| {
        let series = (first_case..first_case + 2).map(|case| {
            let around_outage = results[case][0]
                .arrivals
                .iter()
                .filter(|arrival| (3.0..7.5).contains(&arrival.seconds));
            let points = around_outage
                .map(|arrival| (arrival.seconds, f64::from(arrival.position) * scale))
                .collect();
            Series { name: cases[case].1.name().to_owned(), points, style: Style::Dots }
        });
        Plot::Panels(vec![Panel { title, x_label: "seconds", y_label, series: series.collect() }])
    };
    let figures = cases.iter().enumerate().map(|(case, (protocol, mode))| {
        let (figure, unit) = if *protocol == Protocol::Udp {
            (lost(case), "datagrams lost")
        } else {
            (time(case), "s for 1 MB")
        };
        format!("{protocol} {:<11} {} {unit}", mode.name(), summary(&figure))
    });
    Ok(Findings {
        data,
        plots: vec![
            ("buffering-udp", panel("UDP through an outage of 1 s", "datagram number", 0, 1.0)),
            (
                "buffering-tcp",
                panel("TCP through an outage of 1 s", "sequence number, kB", 2, 1e-3),
            ),
        ],
        figures: figures.collect(),
        claims: vec![
            (
                "without buffering, UDP loses the outage's datagrams".to_owned(),
                lost(0).iter().all(|lost| *lost > 90.0),
            ),
            (
                "with buffering, UDP loses nothing".to_owned(),
                lost(1).iter().all(|lost| *lost == 0.0),
            ),
            ("with buffering, TCP finishes sooner".to_owned(), mean(&time(3)) < mean(&time(2))),
        ],
    })
}

pub fn transfer_time(runs: usize) -> Result<Findings> {
    let with_outage =
        OUTAGES_MS.iter().flat_map(|outage| OutageMode::BOTH.map(|mode| (*outage, mode)));
    let cases: Vec<(u64, OutageMode)> =
        [(0, OutageMode::Buffering)].into_iter().chain(with_outage).collect();
    let results = repeat(&cases, runs, |&(outage, mode)| {
        let start = Duration::from_millis(rand::random_range(1000..15_000));
        Ok((
            start,
            measure(
                Protocol::Tcp,
                &format!("-n {FILE_LEN}"),
                mode,
                start,
                Duration::from_millis(outage),
            )?,
        ))
    })?;
    let mut data = vec!["outage_ms,treatment,outage_start_s,transfer_s".to_owned()];
    for ((outage, mode), runs) in cases.iter().zip(&results) {
        let name = if *outage == 0 { "none" } else { mode.name() };
        data.extend(runs.iter().map(|(start, outcome)| {
            format!("{outage},{name},{:.3},{:.3}", start.as_secs_f64(), outcome.duration())
        }));
    }
    let times = |outage: u64, mode: OutageMode| -> Vec<f64> {
        let matching = cases
            .iter()
            .zip(&results)
            .filter(|(case, _)| case.0 == outage && (outage == 0 || case.1 == mode));
        matching.flat_map(|(_, runs)| runs).map(|(_, outcome)| outcome.duration()).collect()
    };
    let lengths = || [0].into_iter().chain(OUTAGES_MS);
    let series = OutageMode::BOTH.map(|mode| Series {
        name: mode.name().to_owned(),
        points: lengths().map(|outage| (outage as f64 / 1e3, mean(&times(outage, mode)))).collect(),
        style: Style::Intervals(
            lengths().map(|outage| confidence(&times(outage, mode)).unwrap_or(0.0)).collect(),
        ),
    });
    let figure = |outage| {
        let [discarding, buffering] = OutageMode::BOTH.map(|mode| summary(&times(outage, mode)));
        format!("outage {outage:>4} ms: discarding {discarding} s, buffering {buffering} s")
    };
    let saves_time = OUTAGES_MS.map(|outage| {
        let [discarding, buffering] = OutageMode::BOTH.map(|mode| mean(&times(outage, mode)));
        (
            format!("with an outage of {outage} ms, buffering shortens the transfer"),
            buffering < discarding,
        )
    });
    let is_whole = results.iter().flatten().all(|(_, outcome)| outcome.bytes >= FILE_LEN);
    let panel = Panel {
        title: "2 MB at 1 Mbit/s: mean and 95% interval",
        x_label: "outage, seconds",
        y_label: "transfer time, seconds",
        series: series.into(),
    };
    Ok(Findings {
        data,
        plots: vec![("transfer-time", Plot::Panels(vec![panel]))],
        figures: lengths().map(figure).collect(),
        claims: [("every transfer completes".to_owned(), is_whole)]
            .into_iter()
            .chain(saves_time)
            .collect(),
    })
}
