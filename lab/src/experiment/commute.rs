//! The CATMISS paper's story, with the delay of each of its procedures.

use anyhow::Result;
use testbed::{
    World,
    commute::{Commute, play},
    quantile,
    rtp::PACKET_LEN,
};
use translator_user::Attach;

use super::{Findings, Plot};
use crate::{
    Progress,
    plot::{Panel, Series, Style},
    trim,
};

const TARGET_MS: f64 = 20.0;
/// For the throughput, in seconds.
const WINDOW: f64 = 0.05;
const PLACES: [&str; 4] = ["office PC", "phone on Wi-Fi", "phone on cellular", "TV"];

fn throughput(commute: &Commute) -> Panel {
    let windows = (commute.arrivals[3].last().unwrap_or(&0.0) / WINDOW) as usize;
    let series = PLACES.into_iter().zip(&commute.arrivals).map(|(name, arrivals)| {
        let point = |window: usize| {
            let packets = arrivals.iter().filter(|at| (*at / WINDOW) as usize == window).count();
            (window as f64 * WINDOW, (packets * PACKET_LEN * 8) as f64 / WINDOW / 1e3)
        };
        Series {
            name: name.to_owned(),
            points: (0..windows).map(point).collect(),
            style: Style::Line,
        }
    });
    Panel {
        title: "One call on the way home",
        x_label: "seconds",
        y_label: "received, kbit/s",
        series: series.collect(),
    }
}

/// One run at a time, since it measures milliseconds.
pub fn run(runs: usize) -> Result<Findings> {
    let progress = Progress::new("commute", runs)?;
    let commutes =
        (0..runs).map(|_| play(World::new(&trim()?, Attach::Auto)?).inspect(|_| progress.step()));
    let commutes = commutes.collect::<Result<Vec<_>>>()?;
    let delays = |commute: &Commute| {
        [commute.push, commute.handover, commute.pull, commute.registration_and_pull]
    };
    let mut data =
        vec!["run,push_ms,handover_ms,pull_ms,registration_and_pull_ms,downlink_lost".to_owned()];
    data.extend(commutes.iter().enumerate().map(|(run, commute)| {
        format!(
            "{run},{},{}",
            delays(commute).map(|delay| format!("{delay:.3}")).join(","),
            commute.downlink_lost
        )
    }));
    let mut figures = Vec::new();
    let mut claims = Vec::new();
    for (at, name) in ["push", "handover", "pull", "registration and pull"].into_iter().enumerate()
    {
        let samples: Vec<f64> = commutes.iter().map(|commute| delays(commute)[at]).collect();
        let [low, median, high, worst] =
            [0.25, 0.5, 0.75, 1.0].map(|fraction| quantile(&samples, fraction));
        figures
            .push(format!("{name:<22} {median:.1} ms ({low:.1}–{high:.1}), at worst {worst:.1}"));
        claims.extend((at < 3).then(|| {
            (format!("a {name} takes under {TARGET_MS} ms at the median"), median < TARGET_MS)
        }));
    }
    claims.push((
        "no downlink packet is lost".to_owned(),
        commutes.iter().all(|commute| commute.downlink_lost == 0),
    ));
    let is_unnoticed = commutes.iter().all(|commute| commute.far_signalling == 0);
    claims.push((
        "the correspondent gets no signalling, and one RTP stream".to_owned(),
        is_unnoticed,
    ));
    Ok(Findings {
        data,
        plots: vec![("commute", Plot::Panels(vec![throughput(&commutes[0])]))],
        figures,
        claims,
    })
}
