//! What a call costs: INVITE, 180, 200, ACK, BYE and 200, with one audio line.

use std::time::{Duration, Instant};

use anyhow::Result;
use sip_control::transaction::TIMEOUT;

use super::{
    Bench, Row,
    sipp::{CallBench, Stack},
};

const SHORT: Duration = Duration::from_millis(100);

/// Each sample reaches back to the end of the one before, so that work left to timers is counted
/// too.
pub fn cost(bench: &Bench) -> Result<()> {
    const CALLS: u32 = 4000;
    let start = |stack| {
        let setup = CallBench::new(stack, true)?;
        anyhow::Ok((stack, setup.cpu_time()?, setup))
    };
    let stacks = [Stack::KamailioWithRtpengine, Stack::KamailioWithTrim, Stack::Trim];
    let mut systems = stacks.into_iter().map(start).collect::<Result<Vec<_>>>()?;
    let rows = bench.interleave(&mut systems, bench.long_runs(), |(stack, counted, setup)| {
        if let failures @ 1.. = setup.dial(CALLS, 400, SHORT)?.failures()? {
            println!("{}: {failures} of {CALLS} calls failed", stack.name());
        }
        let before = std::mem::replace(counted, setup.cpu_time()?);
        Ok(vec![(
            stack.name().to_owned(),
            (*counted - before).as_secs_f64() * 1e3 / f64::from(CALLS),
        )])
    })?;
    bench.report("call-cost", "SIPp at 400 calls a second", "ms of CPU for each call", &rows)
}

pub fn rate(bench: &Bench) -> Result<()> {
    const CALLS: u32 = 30_000;
    let setup = CallBench::new(Stack::Trim, false)?;
    let mut failures = 0;
    let rows = bench.interleave(&mut [()], bench.long_runs(), |()| {
        let start = Instant::now();
        let before = setup.cpu_time()?;
        failures += setup.dial(CALLS, 3000, SHORT)?.failures()?;
        let busy = (setup.cpu_time()? - before).div_duration_f64(start.elapsed());
        let rate = f64::from(CALLS) / (start.elapsed() - SHORT).as_secs_f64();
        Ok(vec![
            ("calls a second, reached".to_owned(), rate),
            ("% of a core".to_owned(), busy * 100.0),
        ])
    })?;
    println!(
        "\nSIPp at 3,000 calls a second: {failures} of {} calls failed",
        CALLS as usize * (bench.long_runs() + 1)
    );
    rows.iter().for_each(Row::print);
    Ok(())
}

pub fn memory(bench: &Bench) -> Result<()> {
    const AT_ONCE: u32 = 50_000;
    let setup = CallBench::new(Stack::Trim, false)?;
    let home = setup.home()?;
    let resident =
        || anyhow::Ok([home.server.memory()?, home.translator.memory()?].map(|bytes| bytes as f64));
    let idle = resident()?;
    let dialling = setup.dial(AT_ONCE, 2500, Duration::from_secs(30))?;
    let start = Instant::now();
    while home.stats()?.bindings < AT_ONCE.into() {
        anyhow::ensure!(start.elapsed() < TIMEOUT, "the calls were not all up at once");
        std::thread::sleep(Duration::from_millis(200));
    }
    let loaded = resident()?;
    dialling.succeed()?;
    let [server, translator] = [0, 1].map(|at| (loaded[at] - idle[at]) / f64::from(AT_ONCE) / 1e3);
    println!(
        "\nWith 50,000 calls up, each takes {server:.1} KB in the AS and {translator:.1} KB in \
         the translator"
    );
    drop(setup);

    // A transaction outlives its call by 32 s, so the first wave only brings the AS to its steady
    // state.
    let setup = CallBench::new(Stack::Trim, false)?;
    let mut rows = Vec::new();
    for wave in 1..=8 {
        setup.dial(100_000, 2500, SHORT)?.succeed()?;
        let samples = vec![setup.home()?.server.memory()? as f64 / 1e6];
        rows.push(Row { name: format!("trim's AS after {wave}00,000 calls"), samples });
    }
    bench.report("memory", "Calls set up and ended, 2,500 a second", "MB resident", &rows)
}
