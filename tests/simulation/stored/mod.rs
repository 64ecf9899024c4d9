//! Calls that the released ASs and agents stored in the middle of each procedure, with their peers
//! beside them.

mod crashes;
mod fields;
mod node;
mod phone;
mod procedures;
mod record;
mod world;

use std::{collections::BTreeMap, io::Read, time::Duration};

use fields::{Whole, lost};
use lzma_rust2::LzmaReader;
use procedures::{Outcome, PROCEDURES};
use sip_control::{
    b2bua::{B2bua, Config, Policy, Role, SavedCall},
    registrar::Registration,
    time::Time,
};
use state_store::{Kind, Record};
use world::{BOB, Moment, PC, TV, World};

/// By the names of the procedures.
type Recording = BTreeMap<String, Vec<Moment>>;

/// Fails with every fault that `check` finds in the release's moments.
fn check_moments(check: impl Fn(&Moment, Outcome) -> Result<(), String>) {
    let file =
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/stored/format-1/calls.lzma")).unwrap();
    let mut record = Record(Vec::new());
    LzmaReader::new_mem_limit(&file[..], u32::MAX, None)
        .unwrap()
        .read_to_end(&mut record.0)
        .unwrap();
    let recording: Recording = record.read().unwrap();
    assert_eq!(recording.len(), PROCEDURES.len());
    let mut faults = Vec::new();
    for procedure in PROCEDURES {
        assert!(!recording[procedure.name].is_empty(), "nothing of {:?} is stored", procedure.name);
        for (index, moment) in recording[procedure.name].iter().enumerate() {
            let fault = check(moment, procedure.outcome).err();
            faults
                .extend(fault.map(|fault| format!("{}, moment {index}: {fault}", procedure.name)));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

fn drive_to_end(moment: &Moment, outcome: Outcome) -> Result<(), String> {
    let mut world = World::open(moment);
    [PC, TV, BOB].into_iter().for_each(|device| world.show_links(device));
    world.run_for(50);
    check_media(&mut world, outcome)?;
    hang_up_and_check(&mut world, outcome)
}

fn check_media(world: &mut World, outcome: Outcome) -> Result<(), String> {
    if let Outcome::Talking([near, far], translators) = outcome {
        world.deliver_probes();
        let passed = [world.trace(near, far)?, world.trace(far, near)?];
        if passed != [translators; 2] {
            return Err(format!(
                "the media passes {passed:?} home translators, and should pass {translators}"
            ));
        }
    }
    Ok(())
}

/// Nothing may be left of the call.
fn hang_up_and_check(world: &mut World, outcome: Outcome) -> Result<(), String> {
    if let Outcome::Talking([_, far], _) = outcome {
        world.phone(far).hang_up();
        world.run_for(1);
    }
    for phone in &world.around.phones {
        let open: Vec<_> = phone.open_transactions().collect();
        if phone.has_call() || !open.is_empty() {
            return Err(format!(
                "the phone at {} still has its call, or waits for {open:?}",
                phone.address()
            ));
        }
    }
    world.run_for(40);
    for (index, node) in world.nodes.iter().enumerate() {
        let stored = node.records.keys().filter(|(kind, _)| *kind == Kind::Call).count();
        let left = [node.b2bua().call_count(), stored, node.translator.bindings().len()];
        if left != [0; 3] {
            return Err(format!(
                "node {index} is left with {left:?} calls, stored calls and bindings"
            ));
        }
    }
    Ok(())
}

#[test]
fn every_stored_call_completes_its_procedure_carries_media_and_ends() {
    check_moments(drive_to_end);
}

#[test]
fn every_stored_field_is_read() {
    check_moments(|moment, _| {
        for (kind, _, record) in moment.nodes.iter().flat_map(|node| node.records()) {
            if kind == Kind::Call {
                record.read::<Whole<SavedCall>>().map_err(|error| error.to_string())?;
            } else if kind == Kind::User {
                let Whole::<Vec<Registration>>(entries) =
                    record.read().map_err(|error| error.to_string())?;
                assert_eq!(lost(&record, &Record::of(&entries)), [""; 0]);
            }
        }
        Ok(())
    });
}

/// What a B2BUA in that role stores when it has just restored `record`.
fn stored_again(now: Time, role: Role, record: &Record) -> Option<Record> {
    let config = Config { role, contact_user: None, max_calls: 1, round_trip: Duration::ZERO };
    let mut b2bua = B2bua::new(config, None, [0; 32]);
    b2bua.keep_journal();
    b2bua.restore(now, record.read().unwrap(), &[]);
    b2bua.journal_all(now);
    let mut again = None;
    b2bua.take_changes(now, |_, call| again = call.map(Record::of));
    again
}

#[test]
fn a_restored_call_is_stored_again_with_every_value_that_it_had() {
    check_moments(|moment, _| {
        // A call that waits for its translator moves on as it is restored.
        for (index, node) in
            moment.nodes.iter().enumerate().filter(|(_, node)| !node.awaits_translator)
        {
            let role = if index <= BOB { Role::Device } else { Role::Anchor(Policy::default()) };
            for (_, _, record) in node.records().filter(|(kind, ..)| *kind == Kind::Call) {
                let again =
                    stored_again(moment.around.now, role, &record).ok_or("the call has gone")?;
                let mut lost = lost(&record, &again);
                // An open request is repeated at once.
                lost.retain(|path| !path.contains("/resend/"));
                if !lost.is_empty() {
                    return Err(format!("node {index} has lost {lost:?}"));
                }
            }
        }
        Ok(())
    });
}
