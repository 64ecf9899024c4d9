//! Four ways to switch a single radio during a call, and the recovery from a pause.

use std::time::Duration;

use anyhow::{Result, ensure};
use testbed::{
    World, quantile,
    roaming::{CELLS, Conversation, Disruption, Plan, Roaming},
    rtp::PACKET_LEN,
    softphone::SPACING,
};
use translator_user::Attach;
use ue_agent::Method;

use super::{Findings, Plot};
use crate::{
    Progress,
    plot::{Bar, Panel, Series, Style},
    trim,
};

const METHODS: [Method; 4] = [Method::Plain, Method::Buffered, Method::Fast, Method::Transfer];
/// One way. The case with a refusal has the second.
const DELAYS_MS: [u64; 6] = [0, 10, 50, 100, 150, 200];
const MAX_EXCESS_MS: f64 = 20.0;
/// The radio's switch, and the correspondent's `--release-extra` in kbit/s.
const RECOVERIES: [(Duration, u32); 2] =
    [(Duration::from_millis(400), 1000), (Duration::from_millis(1000), 4000)];
/// With its IPv6 and UDP headers.
const PACKET_BITS: f64 = (PACKET_LEN + 48) as f64 * 8.0;

#[derive(Clone, Copy, PartialEq)]
struct Case {
    method: Method,
    delay_ms: u64,
    is_refused: bool,
}

struct Measured {
    case: Case,
    /// At the device, and at the far end.
    disruptions: [Disruption; 2],
    /// Of the last switch.
    switch_ms: f64,
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

impl Measured {
    /// In the direction that suffers more.
    fn silence_ms(&self) -> f64 {
        milliseconds(self.disruptions[0].silence.max(self.disruptions[1].silence))
    }

    fn lost(&self) -> f64 {
        (self.disruptions[0].lost + self.disruptions[1].lost) as f64
    }

    /// Beyond the switch and the method's round trips.
    fn excess_ms(&self) -> f64 {
        let round_trips = if self.case.method == Method::Fast { 1 } else { 2 };
        self.silence_ms() - self.switch_ms - (round_trips * 2 * self.case.delay_ms) as f64
    }
}

fn roaming(plan: &Plan) -> Result<Roaming> {
    let mut world = World::new(&trim()?, Attach::Auto)?;
    world.ipv6 = true;
    Roaming::new(world, plan)
}

/// The agent is told nothing of the method, except to do without the buffering that every home
/// offers.
fn measure(case: Case) -> Result<Measured> {
    let roaming = roaming(&Plan {
        delay: Duration::from_millis(case.delay_ms),
        routers: [case.method == Method::Fast; CELLS],
        transfers_context: matches!(case.method, Method::Fast | Method::Transfer),
        policies: ["", if case.is_refused { "kbit = 10" } else { "" }, ""],
        agent_flags: if case.method == Method::Plain { "--roam-with plain" } else { "" },
        ..Plan::default()
    })?;
    let (method, disruptions) =
        Conversation::start(&roaming, None)?.watch(|| roaming.walk(&[1, 2]))?;
    let is_as_planned = method == case.method.to_string()
        && roaming.radio.cell() == Some(1 + usize::from(case.is_refused));
    ensure!(
        is_as_planned,
        "{} was offered, and the agent says:\n{}",
        case.method,
        roaming.agent.output()
    );
    let switch_ms = roaming.radio.state().switches.last().copied().map_or(0.0, milliseconds);
    Ok(Measured { case, disruptions, switch_ms })
}

/// On an optimized route, so that the correspondent's agent buffers. Returns the time that it took,
/// and d·R/R_add.
fn recover((switch_time, extra_kbit): (Duration, u32)) -> Result<[f64; 2]> {
    let server_flags = "--optimize-after 100ms --optimize-jitter 0s";
    let roaming = roaming(&Plan {
        switch_time,
        transfers_context: true,
        server_flags,
        agent_flags: "--roam-with transfer",
        ..Plan::default()
    })?;
    let bob = roaming.world.device(
        "bob",
        roaming.home.sip,
        &format!("--release-extra {extra_kbit}kbit"),
    )?;
    let conversation = Conversation::start(&roaming, Some(&bob))?;
    roaming.home.wait_until_optimized(true)?;
    conversation.near.listen(500)?;
    let (_, [down, up]) = conversation.watch(|| roaming.walk(&[1]))?;
    ensure!(
        down.lost + up.lost == 0,
        "with a correspondent that buffers, packets were lost: {down:?}, {up:?}"
    );
    let kbit = PACKET_BITS / milliseconds(SPACING);
    Ok([milliseconds(down.recovery), milliseconds(down.silence) * kbit / f64::from(extra_kbit)])
}

fn median(all: &[Measured], case: Case, figure: fn(&Measured) -> f64) -> f64 {
    quantile(
        &all.iter().filter(|measured| measured.case == case).map(figure).collect::<Vec<_>>(),
        0.5,
    )
}

fn by_delay(
    all: &[Measured],
    title: &'static str,
    y_label: &'static str,
    figure: fn(&Measured) -> f64,
) -> Panel {
    let series = METHODS.map(|method| {
        let points = DELAYS_MS.map(|delay_ms| {
            (delay_ms as f64, median(all, Case { method, delay_ms, is_refused: false }, figure))
        });
        Series { name: method.to_string(), points: points.into(), style: Style::Line }
    });
    Panel { title, x_label: "access delay, ms one way", y_label, series: series.into() }
}

fn by_refusal(all: &[Measured]) -> Plot {
    let bar = |method, is_refused| {
        let case = Case { method, delay_ms: DELAYS_MS[1], is_refused };
        let samples: Vec<f64> =
            all.iter().filter(|measured| measured.case == case).map(Measured::silence_ms).collect();
        Bar {
            name: format!("{method}{}", if is_refused { ", refused" } else { "" }),
            quartiles: [0.25, 0.5, 0.75].map(|fraction| quantile(&samples, fraction)),
            is_ours: matches!(method, Method::Fast | Method::Transfer),
        }
    };
    let bars =
        METHODS.into_iter().flat_map(|method| [bar(method, false), bar(method, true)]).collect();
    Plot::Bars {
        title: "At the first try, and after one refusal",
        unit: "ms of disruption, at 10 ms each way",
        bars,
    }
}

/// One run at a time, since it measures milliseconds.
pub fn run(runs: usize) -> Result<Findings> {
    let settings =
        DELAYS_MS.map(|delay_ms| (delay_ms, false)).into_iter().chain([(DELAYS_MS[1], true)]);
    let cases: Vec<Case> = settings
        .flat_map(|(delay_ms, is_refused)| {
            METHODS.map(|method| Case { method, delay_ms, is_refused })
        })
        .collect();
    let progress = Progress::new("handover", runs * (cases.len() + RECOVERIES.len()))?;
    let all = cases
        .repeat(runs)
        .into_iter()
        .map(|case| measure(case).inspect(|_| progress.step()))
        .collect::<Result<Vec<_>>>()?;

    let mut data = vec![
        "method,delay_ms,refusals,switch_ms,down_silence_ms,up_silence_ms,down_lost,up_lost"
            .to_owned(),
    ];
    data.extend(all.iter().map(|Measured { case, disruptions: [down, up], switch_ms }| {
        let [heard, spoken] = [down.silence, up.silence].map(milliseconds);
        let setting = format!("{},{},{}", case.method, case.delay_ms, u8::from(case.is_refused));
        format!("{setting},{switch_ms:.1},{heard:.1},{spoken:.1},{},{}", down.lost, up.lost)
    }));
    let mut figures: Vec<String> = (cases.iter())
        .map(|&case| {
            let [silence, lost] =
                [Measured::silence_ms, Measured::lost].map(|figure| median(&all, case, figure));
            let name = case.method.to_string();
            let refusal = if case.is_refused { "one refusal" } else { "first try" };
            format!(
                "{:>3} ms, {refusal:<11} {name:<22} {silence:>5.0} ms, {lost} lost",
                case.delay_ms
            )
        })
        .collect();
    let mut claims = Vec::new();
    for (method, trips) in [(Method::Fast, "one round trip"), (Method::Transfer, "two round trips")]
    {
        let own = || all.iter().filter(|measured| measured.case.method == method);
        let [usual, worst] = [0.5, 1.0].map(|fraction| {
            quantile(&own().map(Measured::excess_ms).collect::<Vec<_>>(), fraction)
        });
        figures.push(format!(
            "{method}: {usual:.1} ms over the switch and {trips}, at worst {worst:.1}"
        ));
        claims.push((
            format!("{method} loses nothing"),
            own().all(|measured| measured.lost() == 0.0),
        ));
        claims.push((
            format!(
                "{method} stays within the switch, {trips} and {MAX_EXCESS_MS} ms, in every run"
            ),
            worst <= MAX_EXCESS_MS,
        ));
    }
    for recovery @ (switch_time, extra_kbit) in RECOVERIES {
        let times = (0..runs)
            .map(|_| recover(recovery).inspect(|_| progress.step()))
            .collect::<Result<Vec<_>>>()?;
        let [took, expected] =
            [0, 1].map(|at| quantile(&times.iter().map(|pair| pair[at]).collect::<Vec<_>>(), 0.5));
        let setting = format!("a switch of {switch_time:?} with {extra_kbit} kbit/s extra");
        let outcome = format!("{took:.0} ms, and d·R/R_add is {expected:.0}");
        figures.push(format!("recovery from {setting}: {outcome}"));
        let agrees = times.iter().all(|[took, expected]| (took / expected - 1.0).abs() <= 0.1);
        claims.push((format!("recovery from {setting} agrees with d·R/R_add within 10%"), agrees));
    }
    let panels = vec![
        by_delay(&all, "Disruption by access delay", "ms", Measured::silence_ms),
        by_delay(&all, "Loss by access delay", "packets, both directions", Measured::lost),
    ];
    let plots =
        vec![("fast-handover", Plot::Panels(panels)), ("fast-handover-refusal", by_refusal(&all))];
    Ok(Findings { data, plots, figures, claims })
}
