//! `trim demo`: the real daemons, plain phones, and a device that moves.

use std::{path::Path, time::Duration};

use anyhow::Result;
use nix::sys::signal::{SigHandler, Signal, signal};
use translator_user::Attach;

use crate::{
    Device, Home, Port, World,
    call::{Call, Load, Party},
};

const LOAD: Load = Load { packets: 1000, bits: 20e6 };
/// Packets between the steps.
const PAUSE: u64 = 700;
const OUTAGE: Duration = Duration::from_secs(1);

/// Prints what it measures. Returns whether nothing was lost.
pub fn run(trim: &Path, attach: Attach) -> Result<bool> {
    // Dying is all the cleaning up that is needed, so Ctrl-C must kill even where a shell had it
    // ignored.
    // SAFETY: the default action runs no code of ours.
    unsafe { signal(Signal::SIGINT, SigHandler::SigDfl) }?;
    let world = World::new(trim, attach)?;
    let home = world.home(world.host()?, "--optimize-after 500ms", "")?;
    let alice = world.device("alice", home.sip, "")?;
    let caller = Party::on(&alice)?;
    let hook = home
        .stats()?
        .interfaces
        .into_values()
        .map(|hook| format!("{hook:?}").to_uppercase())
        .collect::<String>();
    println!(
        "Home network at {}, translator on {hook}. Alice's applications see only {}.",
        home.sip.ip(),
        alice.internal
    );

    let passed = with_plain_phone(&world, &alice, &caller)?
        & with_mobile_peer(&world, &home, &alice, &caller)?;
    println!(
        "\n{}",
        if passed { "Nothing was lost." } else { "FAILED: something was lost or noticed." }
    );
    Ok(passed)
}

fn hand_over(device: &Device, to: &Port, call: &Call) -> Result<()> {
    let report = device.hand_over(to)?;
    println!(
        "  handover to {} ({}) in {:.1} ms",
        report.interface, report.address, report.milliseconds
    );
    call.wait_for(PAUSE)
}

fn with_plain_phone(world: &World, alice: &Device, caller: &Party) -> Result<bool> {
    println!("\nAlice calls a plain SIP phone, and moves from WLAN to cellular and back.");
    let host = world.host()?;
    let callee = Party::new(&host.namespace, "carol", host.port.ipv4)?;
    let call = Call::start(caller, alice.proxy(), &callee.phone.uri, &callee, LOAD)?;
    call.wait_for(PAUSE)?;
    let before = callee.phone.messages_received();
    let session = call.sessions[0];
    hand_over(alice, &alice.cellular, &call)?;
    hand_over(alice, &alice.wlan, &call)?;
    let messages = callee.phone.messages_received() - before;
    let report = call.finish()?;
    println!(
        "{report}\n  the phone saw {messages} SIP messages during the handovers, and {} media \
         source",
        report.rtp[0].sources.len()
    );
    caller.phone.hang_up(session)?;
    callee.phone.ended()?;
    Ok(report.is_complete() && messages == 0)
}

fn with_mobile_peer(world: &World, home: &Home, alice: &Device, caller: &Party) -> Result<bool> {
    println!(
        "\nAlice calls Bob, who runs the agent too, and then has no network for {} s.",
        OUTAGE.as_secs()
    );
    let bob = world.device("bob", home.sip, "")?;
    let callee = Party::on(&bob)?;
    let call = Call::start(caller, alice.proxy(), &bob.user, &callee, LOAD)?;
    home.wait_until_optimized(true)?;
    println!("  route optimized: media no longer passes the home network");
    call.wait_for(PAUSE)?;
    alice.cellular.cut()?;
    let moved = alice.switch_radio(&alice.cellular, OUTAGE)?;
    println!(
        "  announced handover to {}: the home network held {} kB",
        moved.interface,
        home.stats()?.peak_buffered_bytes / 1000
    );
    home.wait_until_optimized(true)?;
    println!("  released, and route optimized again");
    call.wait_for(PAUSE)?;
    let report = call.finish()?;
    println!("{report}");
    Ok(report.is_complete())
}
