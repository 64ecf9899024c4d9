//! One download over four paths in turn (figures 11 and 12).

use std::time::Duration;

use anyhow::Result;
use sip_control::media::Protocol;
use testbed::{Distances, TwoHomes, World};
use translator_user::Attach;

use super::{
    Findings, Plot,
    download::{Arrival, Download},
    repeat,
};
use crate::{
    plot::{Panel, Series, Style},
    statistics::summary,
    trim,
};

const DISTANCES: Distances =
    Distances { to_own_home: 10, to_other_home: 15, between_homes: 20, direct: [5, 15] };
const NAMES: [&str; 4] = [
    "A: both translators, 80 ms",
    "B: one translator, 50 ms",
    "C: direct, 10 ms",
    "D: direct after handover, 30 ms",
];
const STEP: Duration = Duration::from_secs(5);
const BIN_SECONDS: f64 = 0.25;

struct Run {
    /// The arrivals on each path.
    paths: [Vec<Arrival>; 4],
    lost_datagrams: u64,
    /// Whether iperf's one connection got every byte that was on the wire.
    is_whole: bool,
}

fn measure(protocol: Protocol) -> Result<Run> {
    let after =
        |steps: u32| format!("--optimize-after {}s --optimize-jitter 0s", (STEP * steps).as_secs());
    let network =
        TwoHomes::new(World::new(&trim()?, Attach::Auto)?, [&after(1), &after(2)], DISTANCES)?;
    let alice = &network.devices[0];
    [&alice.wlan, &alice.cellular]
        .iter()
        .try_for_each(|link| link.limit_downlink(10_000, Duration::from_millis(100)))?;
    // A fixed window makes TCP's rate follow the round trip, as a competing flow does in the paper.
    let (rate, window) =
        if protocol == Protocol::Udp { ("-b 1000000", "") } else { ("", "-w 16K") };
    let download = Download::start(
        &network,
        protocol,
        &format!("-t {} {rate}", (STEP * 4).as_secs()),
        window,
    )?;
    download.at(STEP * 3);
    alice.hand_over(&alice.cellular)?;
    let outcome = download.finish()?;

    let on_the_wire = outcome
        .arrivals
        .iter()
        .map(|arrival| u64::from(arrival.position) + arrival.bytes as u64)
        .max();
    let mut run = Run {
        paths: Default::default(),
        lost_datagrams: outcome.lost_datagrams,
        is_whole: Some(outcome.bytes) >= on_the_wire,
    };
    for arrival in outcome.arrivals {
        let translator = network.homes.iter().position(|home| home.sip.ip() == arrival.source);
        run.paths[translator.unwrap_or(2 + usize::from(arrival.on_cellular))].push(arrival);
    }
    Ok(run)
}

fn megabits(arrivals: &[Arrival]) -> f64 {
    let seconds = arrivals
        .last()
        .zip(arrivals.first())
        .map_or(f64::NAN, |(last, first)| last.seconds - first.seconds);
    arrivals.iter().map(|arrival| arrival.bytes as f64).sum::<f64>() * 8.0 / 1e6 / seconds
}

fn panel(
    title: &'static str,
    y_label: &'static str,
    run: &Run,
    points: impl Fn(&[Arrival]) -> Vec<(f64, f64)>,
) -> Panel {
    let series = run.paths.iter().zip(NAMES).map(|(arrivals, name)| Series {
        name: name.to_owned(),
        points: points(arrivals),
        style: Style::Line,
    });
    Panel { title, x_label: "seconds", y_label, series: series.collect() }
}

/// Whole bins only, between two zeros that mark where the path begins and ends.
fn throughput(arrivals: &[Arrival]) -> Vec<(f64, f64)> {
    let Some((first, last)) = arrivals.first().zip(arrivals.last()) else { return Vec::new() };
    let bin = |arrival: &Arrival| ((arrival.seconds - first.seconds) / BIN_SECONDS).floor();
    let bins = arrivals
        .chunk_by(|a, b| bin(a) == bin(b))
        .filter(|chunk| bin(&chunk[0]) < bin(last))
        .map(|chunk| {
            let bits = chunk.iter().map(|arrival| arrival.bytes as f64 * 8.0).sum::<f64>();
            (first.seconds + (bin(&chunk[0]) + 0.5) * BIN_SECONDS, bits / 1e6 / BIN_SECONDS)
        });
    [(first.seconds, 0.0)].into_iter().chain(bins).chain([(last.seconds, 0.0)]).collect()
}

pub fn run(runs: usize) -> Result<Findings> {
    let protocols = [Protocol::Udp, Protocol::Tcp];
    let results = repeat(&protocols, runs, |protocol| measure(*protocol))?;
    let udp = &results[0];
    let tcp = &results[1];
    let mut data = vec!["protocol,run,path,seconds,bytes,position".to_owned()];
    for (protocol, runs) in protocols.iter().zip(&results) {
        for (number, run) in runs.iter().enumerate() {
            let arrivals =
                run.paths.iter().zip('A'..).flat_map(|(arrivals, path)| {
                    arrivals.iter().map(move |arrival| (path, arrival))
                });
            data.extend(arrivals.map(|(path, at)| {
                format!("{protocol},{number},{path},{:.6},{},{}", at.seconds, at.bytes, at.position)
            }));
        }
    }
    let rates = |runs: &[Run], path: usize| {
        summary(&runs.iter().map(|run| megabits(&run.paths[path])).collect::<Vec<_>>())
    };
    let in_turn = |run: &Run| {
        run.paths.iter().all(|path| path.len() > 100)
            && run.paths.is_sorted_by_key(|path| path[0].seconds)
    };
    let rises = |run: &Run| {
        megabits(&run.paths[0]) < megabits(&run.paths[1])
            && megabits(&run.paths[1]) < megabits(&run.paths[2])
    };
    let sequence = |arrivals: &[Arrival]| {
        arrivals
            .iter()
            .map(|arrival| (arrival.seconds, f64::from(arrival.position) / 1e6))
            .collect()
    };
    Ok(Findings {
        data,
        plots: vec![
            (
                "paths-udp",
                Plot::Panels(vec![panel("UDP at 1 Mbit/s", "Mbit/s", &udp[0], throughput)]),
            ),
            (
                "paths-tcp",
                Plot::Panels(vec![
                    panel("TCP: one connection", "sequence number, MB", &tcp[0], sequence),
                    panel("TCP: throughput", "Mbit/s", &tcp[0], throughput),
                ]),
            ),
        ],
        figures: (0..4)
            .map(|path| {
                format!(
                    "path {:<32} UDP {} Mbit/s, TCP {} Mbit/s",
                    NAMES[path],
                    rates(udp, path),
                    rates(tcp, path)
                )
            })
            .collect(),
        claims: vec![
            (
                "every download takes paths A, B, C and D in turn".to_owned(),
                udp.iter().chain(tcp).all(in_turn),
            ),
            ("UDP loses nothing".to_owned(), udp.iter().all(|run| run.lost_datagrams == 0)),
            (
                "one TCP connection carries every byte".to_owned(),
                tcp.iter().all(|run| run.is_whole),
            ),
            ("each optimization makes TCP faster".to_owned(), tcp.iter().all(rises)),
        ],
    })
}
