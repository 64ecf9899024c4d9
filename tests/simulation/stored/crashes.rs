//! Kills each daemon after each step of each procedure, and starts it from what it had committed.
//!
//! A step is an input, a command to the translator, a call record, a commit, or a message.
//! `TRIM_CRASH="procedure,node,step"` runs one crash and prints its SIP.

use std::time::Duration;

use sip_control::b2bua::CallRecord;

use super::{
    check_media, hang_up_and_check,
    phone::{Noticed, Ringing},
    procedures::{
        ANCHORED, Outcome, PROCEDURES, Procedure, call_bob, call_carol, dial_carol, nothing,
        procedure,
    },
    world::{ALICE_URI, BOB, CAROL, HOMES, PC, TV, World},
};

/// Longer than any procedure takes, with the refresh of a session timer.
const SECONDS: u64 = 60;
/// Shorter than SIP's first repeat.
const SHORT_DOWNTIME: Duration = Duration::from_millis(5);
/// Longer than a phone rings.
const LONG_DOWNTIME: Duration = Duration::from_secs(3);

fn dial_alice(world: &mut World) {
    world.phone(CAROL).dial(ALICE_URI, &[], true);
}

/// Beside those that the release has stored.
const FURTHER: &[Procedure] = &[
    procedure(
        "declined call",
        |w| w.phone(CAROL).ringing = Ringing::Declining,
        dial_carol,
        Outcome::Ended,
    ),
    procedure(
        "declined incoming call",
        |w| w.phone(PC).ringing = Ringing::Declining,
        dial_alice,
        Outcome::Ended,
    ),
    procedure(
        "call to two devices",
        |w| {
            super::procedures::switch_tv_on(w);
            w.phone(TV).ringing = Ringing::Declining;
        },
        dial_alice,
        ANCHORED,
    ),
    procedure("hang-up by the far end", call_carol, |w| w.phone(CAROL).hang_up(), Outcome::Ended),
    procedure("hang-up of an optimized call", call_bob, |w| w.phone(BOB).hang_up(), Outcome::Ended),
];

#[derive(Clone, Copy)]
struct Crash {
    node: usize,
    step: u32,
    downtime: Duration,
}

/// What a crash must not change.
#[derive(Debug, PartialEq)]
struct Ending {
    noticed: Vec<Noticed>,
    /// For each AS.
    records: [Vec<String>; 2],
}

/// A record may be given again after a crash, but only with the same facts.
fn facts(records: &[CallRecord]) -> Vec<String> {
    let of_record = |record: &CallRecord| {
        let CallRecord { reason, traffic_is_complete, handover_count, .. } = record;
        let answered = record.answered.is_some();
        (
            record.id,
            format!(
                "{reason}, {handover_count} handovers, answered {answered}, counted \
                 {traffic_is_complete}"
            ),
        )
    };
    let mut all: Vec<_> = records.iter().map(of_record).collect();
    all.dedup();
    all.into_iter().map(|(_, facts)| facts).collect()
}

fn run(procedure: &Procedure, crash: Option<Crash>) -> World {
    let mut world = World::new(procedure.network, 0);
    world.nodes.iter_mut().for_each(|node| node.writes_all = false);
    (procedure.prepare)(&mut world);
    world.commanded.clear();
    world.nodes.iter_mut().for_each(|node| node.life.steps = 0);
    if let Some(Crash { node, step, downtime }) = crash {
        world.nodes[node].life.last_step = Some(step);
        world.downtime = downtime;
    }
    (procedure.start)(&mut world);
    world.run_for(SECONDS);
    world
}

fn finish(procedure: &Procedure, world: &mut World) -> Result<Ending, String> {
    check_media(world, procedure.outcome)?;
    hang_up_and_check(world, procedure.outcome)?;
    Ok(Ending {
        noticed: world.around.phones.iter().map(|phone| phone.noticed).collect(),
        records: HOMES.map(|home| facts(&world.nodes[home].call_records)),
    })
}

fn check(procedure: &Procedure, crash: Crash, expected: &Ending) -> Result<(), String> {
    let mut world = run(procedure, Some(crash));
    let step = world.crash.clone().ok_or("the run does not repeat")?;
    let mut ending = finish(procedure, &mut world);
    // Whoever gave the daemon an order has had no answer, and gives it again if it has had no
    // effect.
    if ending.as_ref() != Ok(expected) && world.commanded.contains(&crash.node) {
        world = run(procedure, Some(crash));
        if world.nodes[HOMES[0]].b2bua().call_count() == 1 {
            (procedure.start)(&mut world);
            world.run_for(SECONDS);
            ending = finish(procedure, &mut world);
        }
    }
    match ending {
        Ok(ending) if ending == *expected => Ok(()),
        Ok(ending) if ending.noticed == expected.noticed => {
            Err(format!("after {step}: {:?}", ending.records))
        }
        Ok(ending) => Err(format!("after {step}: {:?}", ending.noticed)),
        Err(fault) => Err(format!("after {step}: {fault}")),
    }
}

fn crash_everywhere(nodes: &[usize], downtime: Duration) {
    let only = std::env::var("TRIM_CRASH").ok();
    let mut faults = Vec::new();
    let mut crashes = 0;
    for procedure in PROCEDURES.iter().chain(FURTHER) {
        if only.as_ref().is_some_and(|only| !only.starts_with(procedure.name)) {
            continue;
        }
        let mut world = run(procedure, None);
        let steps: Vec<u32> = world.nodes.iter().map(|node| node.life.steps).collect();
        let expected = finish(procedure, &mut world)
            .unwrap_or_else(|fault| panic!("{}: {fault}", procedure.name));
        for (node, step) in
            nodes.iter().flat_map(|&node| (1..=steps[node]).map(move |step| (node, step)))
        {
            let name = format!("{},{node},{step}", procedure.name);
            if only.as_ref().is_none_or(|only| *only == name) {
                only.iter().for_each(|_| println!("=== with the crash"));
                crashes += 1;
                let fault = check(procedure, Crash { node, step, downtime }, &expected).err();
                faults.extend(fault.map(|fault| format!("{name}: {fault}")));
            }
        }
    }
    println!("{crashes} crashes");
    assert!(crashes > 500 || only.is_some(), "only {crashes} crashes");
    assert!(
        faults.is_empty(),
        "{} of {crashes} crashes do harm:\n{}",
        faults.len(),
        faults.join("\n")
    );
}

#[test]
fn every_procedure_ends_right_when_an_as_is_back_at_once_from_a_crash_at_any_step() {
    crash_everywhere(&HOMES, SHORT_DOWNTIME);
}

#[test]
fn every_procedure_ends_right_when_an_as_is_away_for_seconds_from_any_step() {
    crash_everywhere(&HOMES, LONG_DOWNTIME);
}

#[test]
fn every_procedure_ends_right_when_an_agent_is_back_at_once_from_a_crash_at_any_step() {
    crash_everywhere(&[PC, TV, BOB], SHORT_DOWNTIME);
}

#[test]
fn every_procedure_ends_right_when_an_agent_is_away_for_seconds_from_any_step() {
    crash_everywhere(&[PC, TV, BOB], LONG_DOWNTIME);
}

#[test]
fn a_call_costs_the_as_few_commits() {
    let mut world = run(&procedure("nothing", nothing, nothing, Outcome::Ended), None);
    let mut commits_of = |act: fn(&mut World)| {
        let before = world.nodes[HOMES[0]].commits;
        act(&mut world);
        world.run_for(5);
        world.nodes[HOMES[0]].commits - before
    };
    let commits = [dial_carol, super::procedures::hand_over, |w: &mut World| w.phone(PC).hang_up()]
        .map(&mut commits_of);
    assert_eq!(commits, [4, 3, 2], "for the set-up, a handover and the end");
}
