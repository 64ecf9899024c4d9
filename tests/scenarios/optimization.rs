//! Route optimization, and handovers on an optimized path.

use std::time::Duration;

use anyhow::Result;
use sip_control::b2bua::CallSummary;
use testbed::{
    call::{Call, Party},
    wait_until,
};
use translator_user::Attach;

use crate::{Basic, LOAD, call_between, carries, share_machine, two_homes, world};

#[test]
fn media_runs_through_two_then_one_then_no_translator_and_nothing_is_lost_or_reordered()
-> Result<()> {
    let _machine = share_machine();
    for (attach, first) in [(Attach::Xdp, 0), (Attach::Tc, 1)] {
        let setup = two_homes(attach, if first == 0 { ["1s", "5s"] } else { ["5s", "1s"] })?;
        let (call, _phones) = call_between(&setup)?;
        setup.homes[first].wait_until_optimized(true)?;
        for home in &setup.homes {
            assert!(crate::forwarded(home)? > 200, "both translators carried the call at first");
        }
        assert!(!carries(&setup.homes[first], &call)? && carries(&setup.homes[1 - first], &call)?);
        setup.wait_until_direct()?;
        assert!(!carries(&setup.homes[1 - first], &call)?);
        let report = call.finish()?;
        assert!(report.is_complete_and_in_order(), "{report}");
    }
    Ok(())
}

#[test]
fn either_end_and_both_at_once_hand_over_on_a_direct_path() -> Result<()> {
    let _machine = share_machine();
    let setup = two_homes(Attach::Auto, ["0s", "0s"])?;
    let (call, _phones) = call_between(&setup)?;
    let [alice, bob] = &setup.devices;
    setup.wait_until_direct()?;
    for device in [alice, bob] {
        device.hand_over(&device.cellular)?;
        call.wait_for(100)?;
    }
    for round in 0..3 {
        std::thread::scope(|scope| {
            let moves = [alice, bob].map(|device| {
                scope.spawn(move || device.hand_over([&device.wlan, &device.cellular][round % 2]))
            });
            moves.into_iter().try_for_each(|thread| thread.join().unwrap().map(drop))
        })?;
        call.wait_for(100)?;
    }
    alice.cellular.cut()?;
    bob.cellular.cut()?;
    assert!(!carries(&setup.homes[0], &call)? && !carries(&setup.homes[1], &call)?);
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_fixed_peer_with_only_the_agent_is_reached_directly() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let fixed = setup.world.device("server", setup.home.sip, "--register false")?;
    let callee = Party::on(&fixed)?;
    let call = Call::start(
        &setup.mobile,
        setup.alice.proxy(),
        &format!("sip:server@{}", fixed.wlan.ipv4).parse()?,
        &callee,
        LOAD,
    )?;
    setup.home.wait_until_optimized(true)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    call.wait_for(50)?;
    setup.alice.wlan.cut()?;
    assert!(!carries(&setup.home, &call)?);
    setup.alice.switch_radio(&setup.alice.wlan, Duration::from_millis(400))?;
    setup.home.wait_until_optimized(true)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn two_subscribers_of_one_as_are_optimized_unless_policy_or_nat_forbids_it() -> Result<()> {
    let _machine = share_machine();
    for (policy, nat, is_direct) in
        [("", false, true), ("--optimize-after never", false, false), ("", true, false)]
    {
        let setup = Basic::with(world(Attach::Auto)?, policy, |world, home| {
            world.device_with("alice", home.sip, "", |wlan, _| {
                if nat { wlan.put_behind_nat().map(drop) } else { Ok(()) }
            })
        })?;
        let bob = setup.world.device("bob", setup.home.sip, "")?;
        let callee = Party::on(&bob)?;
        let call = Call::start(&setup.mobile, setup.alice.proxy(), &bob.user, &callee, LOAD)?;
        setup.home.wait_until_optimized(is_direct)?;
        assert_eq!(carries(&setup.home, &call)?, !is_direct, "{policy}, NAT: {nat}");
        let report = call.finish()?;
        assert!(report.is_complete(), "{report}");
    }
    Ok(())
}

#[test]
fn a_device_that_moves_behind_nat_is_anchored_again() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let alice = &setup.alice;
    let bob = setup.world.device("bob", setup.home.sip, "")?;
    let callee = Party::on(&bob)?;
    let call = Call::start(&setup.mobile, alice.proxy(), &bob.user, &callee, LOAD)?;
    setup.home.wait_until_optimized(true)?;
    alice.cellular.put_behind_nat()?;
    alice.hand_over(&alice.cellular)?;
    assert!(carries(&setup.home, &call)?);
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_direct_path_that_carries_nothing_is_left_for_the_anchor() -> Result<()> {
    let _machine = share_machine();
    let setup = two_homes(Attach::Auto, ["0s", "0s"])?;
    let (call, _phones) = call_between(&setup)?;
    let [alice, bob] = &setup.devices;
    setup.wait_until_direct()?;
    setup.world.internet.block(&alice.wlan, &bob.wlan)?;
    wait_until("an AS to take the call back", || {
        Ok(setup.homes.iter().any(|home| home.calls().is_ok_and(|calls| !calls[0].optimized)))
    })?;
    call.wait_for(500)?;
    let (calls, report): (Vec<CallSummary>, _) = (alice.ctl("calls")?, call.finish()?);
    assert!(calls[0].established && report.is_unnoticed(), "{report}");
    assert!(report.rtp.iter().all(|tally| tally.longest_gap < Duration::from_secs(5)), "{report}");
    Ok(())
}
