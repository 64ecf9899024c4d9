//! Runs each procedure, and stores the world whenever a call shows a field or a state for the first
//! time in it.

use std::{collections::BTreeSet, fs::File, io::Write, path::Path, time::Duration};

use lzma_rust2::{LzmaOptions, LzmaWriter};
use state_store::{Kind, Record};

use super::{
    Recording, drive_to_end,
    fields::fields,
    procedures::{PROCEDURES, Procedure},
    world::{Moment, World},
};

/// Longer than any procedure takes, with the refresh of a session timer.
const RECORDING_TIME: Duration = Duration::from_secs(60);

/// For each node, the fields that its calls have, with the values of those that tell a state.
fn features(world: &World) -> BTreeSet<String> {
    let mut features = BTreeSet::new();
    for (index, node) in world.nodes.iter().enumerate() {
        let calls = node.records.iter().filter(|((kind, _), _)| *kind == Kind::Call);
        for (path, value) in calls.flat_map(|(_, record)| fields(record)) {
            let is_state = ["/state", "/path", "/stage", "/method", "/cause"]
                .iter()
                .any(|name| path.ends_with(name));
            let state = if is_state || value.is_bool() { value.to_string() } else { String::new() };
            if path.starts_with("/call/") {
                features.insert(format!("{index} {} {state}", path.replace(char::is_numeric, "")));
            }
        }
    }
    features
}

fn moments(procedure: &Procedure, seed: u64) -> Vec<Moment> {
    let mut world = World::new(procedure.network, seed);
    (procedure.prepare)(&mut world);
    let mut seen = features(&world);
    (procedure.start)(&mut world);
    world.flush();
    let end = world.around.now + RECORDING_TIME;
    let mut moments = Vec::new();
    loop {
        let features = features(&world);
        if !features.is_subset(&seen) {
            let moment = world.store();
            // A later release need not do better than the one that is recorded.
            match drive_to_end(&moment, procedure.outcome) {
                Ok(()) => {
                    seen.extend(features);
                    moments.push(moment);
                }
                Err(fault) => {
                    println!("{}: left out {:?}: {fault}", procedure.name, world.around.now)
                }
            }
        }
        if !world.step(end) {
            return moments;
        }
    }
}

#[test]
#[ignore = "it records a release's calls in the folder that TRIM_RECORD_TO names"]
fn record_calls() {
    let folder = std::env::var_os("TRIM_RECORD_TO").expect("TRIM_RECORD_TO must name a folder");
    let path = Path::new(&folder).join("calls.lzma");
    let mut recording = Recording::new();
    for (seed, procedure) in (0..).zip(PROCEDURES) {
        let moments = moments(procedure, seed);
        println!("{}: {} moments", procedure.name, moments.len());
        recording.insert(procedure.name.to_owned(), moments);
    }
    let mut file =
        LzmaWriter::new_use_header(File::create_new(path).unwrap(), &LzmaOptions::default(), None)
            .unwrap();
    file.write_all(&Record::of(&recording).0).unwrap();
    file.finish().unwrap();
}
