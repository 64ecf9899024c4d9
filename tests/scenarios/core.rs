//! Every procedure through Kamailio as an IMS core.

use std::time::Duration;

use anyhow::Result;
use sip_control::b2bua::CallSummary;
use testbed::{
    Device, MemoryFile, Port,
    call::{Call, Party},
    wait_until,
};
use translator_user::Attach;

use crate::{
    LOAD, carries, share_machine,
    support::{
        ims::{DOMAIN, Ims},
        names::NameServer,
    },
};

fn network_call_id(device: &Device) -> Result<String> {
    Ok(device.ctl::<Vec<CallSummary>>("calls")?[0].call_ids[1].clone())
}

/// A soft handover there and back, then a hard one, and the link that was left is gone in the end.
fn move_about(device: &Device, call: &Call) -> Result<()> {
    for to in [&device.cellular, &device.wlan] {
        device.hand_over(to)?;
        call.wait_for(50)?;
    }
    device.cellular.cut()?;
    device.switch_radio(&device.cellular, Duration::from_millis(400))?;
    call.wait_for(300)
}

/// The party `by` hangs up. Nothing may have been lost, and nothing be left.
fn finish(ims: &Ims, call: Call, phones: &[Party; 2], by: usize) -> Result<()> {
    let session = call.sessions[by];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    phones[by].phone.hang_up(session)?;
    phones[1 - by].phone.ended()?;
    ims.wait_until_freed()
}

#[test]
fn the_as_hears_of_registrations_from_the_core_and_a_wrong_password_gets_none() -> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "")?;
    let wrong = MemoryFile::new("guess")?;
    let refusal =
        ims.device("bob", &format!("--password-file {}", wrong.path())).err().unwrap().to_string();
    assert!(refusal.contains("401") && refusal.contains("--password-file"), "{refusal}");
    let mut alice = ims.device("alice", "")?;
    ims.wait_for_registrations(1)?;
    alice.hand_over(&alice.cellular)?;
    assert_eq!(alice.status()?.proxy, Some(ims.proxies[1].sip()));
    assert!(alice.agent.stop()?.success());
    ims.wait_for_registrations(0)
}

#[test]
fn a_change_of_proxy_replaces_the_dialog_unseen_by_the_far_end_on_either_side_of_a_call()
-> Result<()> {
    let _machine = share_machine();
    for (attach, is_outgoing, by) in
        [(Attach::Xdp, true, 1), (Attach::Tc, false, 1), (Attach::Tc, true, 0)]
    {
        let ims = Ims::new(attach, "")?;
        let alice = ims.device("alice", "")?;
        let (call, phones) = ims.call(&alice, is_outgoing)?;
        let plain = &phones[usize::from(is_outgoing)].phone;
        let signalling = plain.messages_received();
        let first_dialog = network_call_id(&alice)?;
        move_about(&alice, &call)?;
        assert_ne!(network_call_id(&alice)?, first_dialog);
        assert_eq!(plain.messages_received(), signalling);
        finish(&ims, call, &phones, by)?;
    }
    Ok(())
}

#[test]
fn with_one_proxy_for_both_networks_the_dialog_stays() -> Result<()> {
    let _machine = share_machine();
    for transport in ["udp", "tcp"] {
        let ims = Ims::new(Attach::Auto, "")?;
        let flags = format!("--proxy {} --transport {transport}", ims.proxies[0].sip());
        let alice = ims.agent(ims.world.radios()?, "alice", &flags)?;
        let (call, phones) = ims.call(&alice, false)?;
        let first_dialog = network_call_id(&alice)?;
        move_about(&alice, &call)?;
        assert_eq!(network_call_id(&alice)?, first_dialog);
        finish(&ims, call, &phones, 0)?;
    }
    Ok(())
}

#[test]
fn a_cut_link_is_survived_and_the_device_is_called_on_the_new_one() -> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "")?;
    let alice = ims.device("alice", "")?;
    let (call, phones) = ims.call(&alice, true)?;
    alice.wlan.cut()?;
    alice.wait_until_on(&alice.cellular)?;
    call.wait_for(100)?;
    let second = Call::start(&phones[1], ims.serving.sip(), &alice.user, &phones[0], LOAD)?;
    assert!(call.finish()?.is_unnoticed() && second.finish()?.is_complete());
    Ok(())
}

#[test]
fn two_subscribers_pass_the_as_twice_and_are_optimized_buffered_and_anchored_again() -> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "--optimize-after 500ms --optimize-jitter 300ms")?;
    let alice = ims.device("alice", "")?;
    let bob = ims.device("bob", "")?;
    let phones = [Party::on(&alice)?, Party::on(&bob)?];
    let call = Call::start(&phones[0], alice.proxy(), &bob.user, &phones[1], LOAD)?;
    assert_eq!(ims.home.calls()?.len(), 2, "once as originating and once as terminating");
    ims.home.wait_until_optimized(true)?;
    assert!(!carries(&ims.home, &call)?);
    std::thread::scope(|scope| {
        let moves = [&alice, &bob].map(|device| scope.spawn(|| device.hand_over(&device.cellular)));
        moves.into_iter().try_for_each(|thread| thread.join().unwrap().map(drop))
    })?;
    for device in [&alice, &bob] {
        move_about(device, &call)?;
        ims.home.wait_until_optimized(true)?;
    }
    assert!(!carries(&ims.home, &call)?);
    finish(&ims, call, &phones, 1)?;

    let call = Call::start(&phones[1], bob.proxy(), &alice.user, &phones[0], LOAD)?;
    ims.home.wait_until_optimized(true)?;
    ims.world.internet.block(&alice.cellular, &bob.cellular)?;
    wait_until("the return to the anchor", || {
        Ok(ims.home.calls()?.iter().any(|call| !call.optimized))
    })?;
    call.wait_for(200)?;
    assert!(call.finish()?.is_unnoticed());
    Ok(())
}

#[test]
fn a_device_behind_nat_calls_and_is_called_through_the_core() -> Result<()> {
    let _machine = share_machine();
    for is_outgoing in [true, false] {
        let ims = Ims::new(Attach::Auto, "")?;
        let radios = ims.world.radios()?;
        radios.iter().try_for_each(|radio| radio.put_behind_nat().map(drop))?;
        let flags =
            format!("--proxy wlan0={} cell0={}", ims.proxies[0].sip(), ims.proxies[1].sip());
        let alice = ims.agent(radios, "alice", &flags)?;
        let (call, phones) = ims.call(&alice, is_outgoing)?;
        move_about(&alice, &call)?;
        finish(&ims, call, &phones, usize::from(is_outgoing))?;
    }
    Ok(())
}

#[test]
fn proxies_are_found_by_name_and_spoken_to_over_tls_from_ipv4_and_from_an_ipv6_only_network()
-> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "")?;
    let record = |name: &str, Port { ipv4, ipv6, .. }: &Port| {
        format!("--host-record={name}.{DOMAIN},{ipv4},{ipv6}")
    };
    let records =
        [record("wlan", &ims.proxies[0].host.port), record("cell", &ims.proxies[1].host.port)];
    let names = NameServer::start(&ims.world, &records.join(" "))?;
    let radios = ims.world.radios()?;
    radios[0].host.set_name_server(names.host.port.ipv6)?;
    radios[0].host.run("ip -6 route del default dev wlan0")?;
    radios[1].remove_ipv4()?;
    let flags = format!(
        "--proxy wlan0=wlan.{DOMAIN} cell0=cell.{DOMAIN} --transport tls --tls-ca {}",
        ims.certificates.path("ca.pem")
    );
    let alice = ims.agent(radios, "alice", &flags)?;
    wait_until("both names to resolve", || Ok(alice.status()?.usable.len() == 2))?;
    let (call, phones) = ims.call(&alice, true)?;
    move_about(&alice, &call)?;
    assert_eq!(alice.status()?.proxy, Some((ims.proxies[1].host.port.ipv6, 5061).into()));
    finish(&ims, call, &phones, 1)?;

    // The AS hears this call over IPv4, and learns the device's family only from its answer.
    let call = Call::start(&phones[1], ims.serving.sip(), &alice.user, &phones[0], LOAD)?;
    let [mobile, plain] = phones;
    finish(&ims, call, &[plain, mobile], 0)
}

#[test]
fn with_preconditions_the_binding_moves_only_once_the_resources_are_there() -> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "")?;
    let asked = MemoryFile::new("")?;
    let verdict = MemoryFile::new("")?;
    let asked_path = asked.path();
    let verdict_path = verdict.path();
    let script = format!(
        "#!/bin/sh\necho $@ >{asked_path}\nuntil grep -q . {verdict_path}; do sleep 0.02; \
         done\nexit $(cat {verdict_path})\n"
    );
    let command = MemoryFile::new(script)?;
    let alice = ims.device("alice", &format!("--reserve-command {}", command.path()))?;
    let (call, phones) = ims.call(&alice, true)?;
    let media_goes_to = || anyhow::Ok(ims.home.calls()?[0].streams[0].remotes[0].unwrap().address);

    for (status, ends_on) in [("1", &alice.wlan), ("0", &alice.cellular)] {
        asked.set("").and(verdict.set(""))?;
        let outcome = std::thread::scope(|scope| {
            let handover = scope.spawn(|| alice.hand_over(&alice.cellular));
            let expected = format!("cell0 {}\n", alice.cellular.ipv4);
            wait_until(
                "the reservation",
                || Ok(std::fs::read_to_string(&asked_path)? == expected),
            )?;
            call.wait_for(100)?;
            assert_eq!(media_goes_to()?, alice.wlan.ipv4);
            verdict.set(status)?;
            anyhow::Ok(handover.join().unwrap())
        })?;
        assert_eq!(
            outcome.is_err_and(|error| error.to_string().contains("no resources")),
            status == "1"
        );
        alice.wait_until_on(ends_on)?;
        assert_eq!(media_goes_to()?, ends_on.ipv4);
    }
    alice.wlan.cut()?;
    alice.switch_radio(&alice.wlan, Duration::from_millis(400))?;
    call.wait_for(300)?;
    finish(&ims, call, &phones, 1)
}
