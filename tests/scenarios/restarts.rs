//! Daemons that are killed or replaced during calls.

use std::time::Duration;

use anyhow::Result;
use app_server::api::{Session, Status};
use serde_json::Value;
use sip_control::b2bua::CallRecord;
use testbed::{
    Distances, Process, TwoHomes,
    call::Call,
    capture::Capture,
    phone::{audio, description},
    wait_for, wait_until,
};
use translator_user::Attach;
use ue_agent::ProgramSession;

use crate::{
    Basic, LOAD, call_between, carries, own_machine, share_machine, support::relay::pass, trim,
    world,
};

/// Media must flow while they are dead.
fn crash(call: &Call, daemons: &mut [&mut Process]) -> Result<()> {
    daemons.iter_mut().try_for_each(|daemon| daemon.kill())?;
    call.wait_for(200)?;
    daemons.iter_mut().try_for_each(|daemon| daemon.restart())?;
    call.wait_for(50)
}

#[test]
fn a_call_loses_nothing_when_any_daemon_is_killed_and_still_hands_over_and_hangs_up() -> Result<()>
{
    let _machine = share_machine();
    for attach in [Attach::Tc, Attach::Xdp] {
        let folder = tempfile::tempdir()?;
        let mut setup = Basic::stored(attach, folder.path(), "")?;
        let call = setup.call_out(LOAD)?;
        wait_until("the ACK", || Ok(setup.plain.phone.messages_received() >= 2))?;
        let home = &mut setup.home;
        let alice = &mut setup.alice;
        let heard = setup.plain.phone.messages_received();

        crash(&call, &mut [&mut home.translator])?;
        alice.hand_over(&alice.cellular)?;
        crash(&call, &mut [&mut home.server])?;
        alice.hand_over(&alice.wlan)?;
        crash(&call, &mut [&mut home.server, &mut home.translator])?;
        alice.hand_over(&alice.cellular)?;
        crash(&call, &mut [&mut alice.agent])?;
        alice.wait_until_on(&alice.cellular)?;
        crash(&call, &mut [&mut home.translator, &mut home.server, &mut alice.agent])?;
        alice.wait_until_on(&alice.cellular)?;
        alice.switch_radio(&alice.wlan, Duration::from_millis(400))?;
        call.wait_for(200)?;

        assert_eq!(setup.plain.phone.messages_received(), heard, "the far end noticed");
        let report = setup.hang_up(call)?;
        assert!(report.is_complete(), "{attach:?}\n{report}");
        let record =
            wait_for("the record", || Ok(setup.home.ctl::<Vec<CallRecord>>("records")?.pop()))?;
        assert_eq!((record.handover_count, &*record.reason), (4, "the caller hung up"));
        assert!(record.traffic[0].packets >= report.rtp[0].sent, "{record:?}\n{report}");
        // The registrations of the device and of its phone are still there.
        setup.call_in(LOAD)?.finish()?;
    }
    Ok(())
}

#[test]
fn an_upgrade_swaps_the_program_without_a_gap_and_reset_removes_it() -> Result<()> {
    let _machine = share_machine();
    for attach in [Attach::Tc, Attach::Xdp] {
        let folder = tempfile::tempdir()?;
        let mut setup = Basic::stored(attach, folder.path(), "")?;
        let call = setup.call_out(LOAD)?;
        let host = setup.home.host.namespace.clone();
        let mut programs = Vec::new();
        for _ in 0..5 {
            for daemon in
                [&mut setup.home.translator, &mut setup.home.server, &mut setup.alice.agent]
            {
                assert!(daemon.stop()?.success());
                daemon.restart()?;
            }
            setup.alice.wait_until_on(&setup.alice.wlan)?;
            programs.push(attached_programs(&host)?);
        }
        assert!(
            programs.windows(2).all(|pair| pair[0].len() == pair[1].len()),
            "programs pile up: {programs:?}"
        );
        assert!(
            programs.windows(2).all(|pair| pair[0].iter().all(|id| !pair[1].contains(id))),
            "{programs:?}"
        );
        assert!(!programs[0].is_empty());
        let report = call.finish()?;
        assert!(report.is_complete_and_in_order(), "{attach:?}\n{report}");

        let reset =
            format!("{} reset --state-dir {}/home", trim().display(), folder.path().display());
        crate::support::expect_error(host.run(&reset), "in use");
        setup.home.translator.stop()?;
        setup.home.server.stop()?;
        host.run(&reset)?;
        assert!(attached_programs(&host)?.is_empty() && !host.run("ip link")?.contains("trim"));
        assert_eq!(std::fs::read_dir(folder.path().join("home"))?.count(), 0);
    }
    Ok(())
}

/// Their ids, on the host's link.
fn attached_programs(host: &testbed::Namespace) -> Result<Vec<u64>> {
    use aya::programs::{SchedClassifier, TcAttachType};
    // A kernel without TCX has filters in its place.
    let on_tcx = host.enter(|| {
        Ok(SchedClassifier::query_tcx("eth0", TcAttachType::Ingress).unwrap_or_default().1)
    })?;
    let filters: Vec<Value> =
        serde_json::from_str(&host.run("tc -json filter show dev eth0 ingress")?)?;
    let on_filters = filters.iter().filter_map(|filter| filter["options"]["prog"]["id"].as_u64());
    let on_tc = on_tcx.iter().map(|program| program.id().into()).chain(on_filters);
    let link: Value = serde_json::from_str(&host.run("ip -json link show eth0")?)?;
    Ok(on_tc.chain(link[0]["xdp"]["prog"]["id"].as_u64()).collect())
}

#[test]
fn an_optimized_call_outlives_its_home_and_returns_to_it_for_a_hard_handover() -> Result<()> {
    let _machine = share_machine();
    let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
    let flags = folders
        .each_ref()
        .map(|folder| format!("--state-dir {} --media-timeout 1s", folder.path().display()));
    let distances =
        Distances { to_own_home: 5, to_other_home: 5, between_homes: 5, direct: [0, 0] };
    let mut network = TwoHomes::new(world(Attach::Tc)?, [&flags[0], &flags[1]], distances)?;
    let (call, _phones) = call_between(&network)?;
    network.homes.iter().try_for_each(|home| home.wait_until_optimized(true))?;
    let [first, second] = &mut network.homes;
    crash(&call, &mut [&mut first.server, &mut second.server])?;
    // Thrice the time-out, which a call that is optimized away must not meet.
    call.wait_for(u64::from(LOAD.packets) * 3 / 2)?;
    assert!(!carries(first, &call)?);
    let alice = &network.devices[0];
    alice.switch_radio(&alice.cellular, Duration::from_millis(400))?;
    call.wait_for(200)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn a_ringing_call_and_a_program_s_session_are_restored() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let mut setup = Basic::stored(Attach::Tc, folder.path(), "")?;
    let near = setup.alice.namespace.udp((setup.alice.internal, 7000))?;
    let far = setup.far_host.namespace.udp((setup.plain.address(), 7002))?;
    setup.alice.ctl::<Value>("accept udp --listen 7000")?;
    let offer = description(setup.plain.address(), &["m=application 7002 UDP data".to_owned()])?;
    setup.plain.phone.dial(&setup.alice.user, setup.home.sip, offer);
    let target = testbed::phone::destination(&setup.plain.phone.agreed()?.1, 0)?;
    let source = pass(&far, target, &near, b"before")?;

    setup.alice.agent.restart()?;
    setup.alice.wait_until_on(&setup.alice.wlan)?;
    assert_eq!(pass(&far, target, &near, b"after")?, source);
    assert_eq!(setup.alice.status()?.accepting.len(), 1);
    let sessions: Vec<ProgramSession> = setup.alice.ctl("sessions")?;
    setup.alice.ctl::<Value>(&format!("hangup {}", sessions[0].id.0))?;
    setup.plain.phone.ended()?;
    setup.wait_until_freed()?;

    setup.mobile.phone.dial(
        &setup.plain.phone.uri,
        setup.alice.proxy(),
        description(setup.alice.internal, &[audio(4000)])?,
    );
    wait_until("the call to ring", || {
        Ok(setup.home.stats()?.bindings == 1 && setup.home.calls()?.len() == 1)
    })?;
    for daemon in [&mut setup.home.server, &mut setup.alice.agent] {
        daemon.stop()?;
        daemon.restart()?;
    }
    setup.plain.phone.pick_up(description(setup.plain.address(), &[audio(5000)])?)?;
    setup.mobile.phone.hang_up(setup.mobile.phone.agreed()?.0)?;
    setup.plain.phone.ended()?;
    setup.wait_until_freed()
}

#[test]
fn a_handover_waits_for_a_translator_that_is_restarting() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let mut setup = Basic::stored(Attach::Tc, folder.path(), "")?;
    let call = setup.call_out(LOAD)?;
    setup.home.translator.kill()?;
    let home = &mut setup.home;
    let alice = &setup.alice;
    std::thread::scope(|scope| {
        let handover = scope.spawn(|| alice.hand_over(&alice.cellular));
        wait_until("the AS to get the handover", || Ok(home.calls()?[0].handover_count == 1))?;
        home.translator.restart()?;
        handover.join().unwrap()
    })?;
    alice.wlan.cut()?;
    call.wait_for(200)?;
    let report = setup.hang_up(call)?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn only_what_is_buffered_when_the_translator_dies_is_lost() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let mut setup = Basic::stored(Attach::Tc, folder.path(), "")?;
    let call = setup.call_out(LOAD)?;
    let id = setup.home.calls()?[0].id;
    setup.home.ctl::<Value>(&format!("hold {id} --leg a"))?;
    wait_until("packets to be held", || Ok(setup.home.stats()?.buffered_bytes > 20_000))?;
    setup.home.translator.restart()?;
    wait_until("the hold to go on", || Ok(setup.home.stats()?.buffered_bytes > 20_000))?;
    setup.home.ctl::<Value>(&format!("release {id}"))?;
    call.wait_for(200)?;
    let session: Session = setup.home.ctl(&format!("session {id}"))?;
    let [counted, of_tcp] = [0, 1].map(|line| session.bindings[line].info.a.held_dropped);
    assert_eq!(setup.home.stats()?.drops["restart"], counted + of_tcp);
    let report = setup.hang_up(call)?;
    assert!(report.is_unnoticed() && report.rtp[0].is_complete(), "{report}");
    assert!(counted > 0 && counted == report.rtp[1].lost, "{counted} drops were counted\n{report}");
    Ok(())
}

#[test]
fn no_port_leaks_when_either_side_forgets_its_calls() -> Result<()> {
    let _machine = share_machine();
    let mut setup = Basic::with(world(Attach::Tc)?, "--media-timeout 1s", |world, home| {
        world.device("alice", home.sip, "")
    })?;

    // Both peers go silent, with no BYE.
    setup.call_out(LOAD)?.finish()?;
    setup.mobile.phone.ended()?;
    setup.plain.phone.ended()?;
    setup.wait_until_freed()?;
    assert_eq!(
        wait_for("the record", || Ok(setup.home.ctl::<Vec<CallRecord>>("records")?.pop()))?.reason,
        "no media"
    );

    // An AS with no store leaves its bindings to their leases.
    let call = setup.call_out(LOAD)?;
    setup.home.server.restart()?;
    assert_eq!(setup.home.ctl::<Status>("status")?.calls, 0);
    call.wait_for(u64::from(LOAD.packets) * 6)?;
    assert!(call.finish()?.is_complete());
    wait_until("the leases to run out", || Ok(setup.home.stats()?.bindings == 0))
}

/// So many at once are written on the AS's second thread.
#[test]
fn a_burst_of_calls_is_stored_before_its_callers_hear_of_it() -> Result<()> {
    const CALLS: usize = 100;
    let _machine = own_machine();
    let world = world(Attach::Auto)?;
    let folder = tempfile::tempdir()?;
    let caller = world.host()?;
    let callee = world.host()?;
    let flags = format!(
        "--trust {} --next-hop sip:{} --state-dir {}",
        caller.port.ipv4,
        callee.port.ipv4,
        folder.path().display()
    );
    let mut home = world.home(world.host()?, &flags, "")?;
    let _answering = callee
        .namespace
        .spawn(&format!("sipp -sn uas -nostdin -p 5060 -i {}", callee.port.ipv4))?;
    wait_until("SIPp to listen", || callee.namespace.is_listening(5060))?;
    let capture = Capture::start(&caller.port)?;
    let load = format!("-m {CALLS} -l {CALLS} -r 10000 -d 30000 -nr");
    let _dialling = caller
        .namespace
        .spawn(&format!("sipp -sn uac -nostdin -i {} {load} {}", caller.port.ipv4, home.sip))?;
    wait_until("the INVITEs and some ACKs", || {
        let counters = caller
            .namespace
            .enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/snmp")?))?;
        let sent = counters
            .lines()
            .find_map(|line| line.strip_prefix("Udp: ")?.split(' ').nth(3)?.parse::<usize>().ok());
        Ok(sent > Some(CALLS + 10))
    })?;
    home.server.kill()?;
    let answered =
        capture.finish().iter().filter(|packet| packet.head.starts_with(b"ACK ")).count();
    home.server.restart()?;
    assert!(
        (10..=home.ctl::<Status>("status")?.calls).contains(&answered),
        "{answered} were answered"
    );
    Ok(())
}
