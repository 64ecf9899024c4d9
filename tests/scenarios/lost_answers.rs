//! A device sends over its old link until it has the answer to its handover, which may take longer
//! than `--grace`.

use anyhow::Result;
use testbed::{
    Device, World,
    call::{Call, Party},
};
use translator_user::Attach;

use crate::{Basic, LOAD, share_machine, world};

const GRACE: &str = "--grace 1s";

/// Loses the 200s to the re-INVITE for thrice the grace, and then checks that no media was lost.
fn hand_over_unanswered(world: &World, device: &Device, call: Call) -> Result<()> {
    let router = &world.internet.router;
    // "SIP/2.0 200". The first of them answers the REGISTER.
    let answers = format!(
        "ip daddr {} udp sport 5060 @th,64,88 0x5349502f322e3020323030",
        device.cellular.ipv4
    );
    router.run(&format!(
        "nft add table ip loss ; add chain ip loss through {{ type filter hook forward priority 0 \
         ; }} ; add rule ip loss through {answers} limit rate 1/hour burst 1 packets accept ; add \
         rule ip loss through {answers} drop"
    ))?;
    std::thread::scope(|scope| {
        let handover = scope.spawn(|| device.hand_over(&device.cellular));
        call.wait_for(u64::from(LOAD.packets) * 3)?;
        assert!(!handover.is_finished());
        router.run("nft delete table ip loss")?;
        handover.join().unwrap().map(drop)
    })?;
    call.wait_for(50)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn the_old_link_stays_valid_at_the_anchor() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::with_flags(world(Attach::Auto)?, ["", GRACE], |world, home| {
        world.device("alice", home.sip, "")
    })?;
    hand_over_unanswered(&setup.world, &setup.alice, setup.call_out(LOAD)?)?;
    assert_eq!(setup.home.stats()?.drops["wrong_source"], 0);
    Ok(())
}

#[test]
fn the_old_link_stays_valid_at_the_far_device_of_a_direct_path() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let home = world.home(world.host()?, "--optimize-after 100ms", GRACE)?;
    let alice = world.device("alice", home.sip, GRACE)?;
    let bob = world.device("bob", home.sip, GRACE)?;
    let parties = [Party::on(&alice)?, Party::on(&bob)?];
    let call = Call::start(&parties[0], alice.proxy(), &bob.user, &parties[1], LOAD)?;
    home.wait_until_optimized(true)?;
    hand_over_unanswered(&world, &alice, call)
}
