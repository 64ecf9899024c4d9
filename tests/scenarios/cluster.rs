//! Two ASs that share their state in Redis, behind Kamailio's dispatcher.

use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::Value;
use sip_control::b2bua::CallSummary;
use testbed::{
    Device, Host, Kamailio, MemoryFile, Process,
    call::{Call, Party},
    wait_for, wait_until,
};

use crate::{
    LOAD, share_machine,
    support::{
        deployment::{Deployment, Machine},
        expect_error,
    },
};

const PASSWORD: &str = "open-sesame";

struct Setup {
    deployment: Deployment,
    redis_host: Host,
    redis: Process,
    translators: [Machine; 1],
    servers: [Machine; 2],
    alice: Device,
    mobile: Party,
    plain: Party,
    dispatcher: Kamailio,
    _kept: (Host, [MemoryFile; 2]),
}

/// It keeps nothing on disk, so a restart loses all.
fn start_redis(host: &Host) -> Result<Process> {
    let flags = ["--bind", &host.port.ipv4.to_string(), "--save", "", "--requirepass", PASSWORD];
    let mut redis = Process::spawn(host.namespace.command("redis-server").args(flags))?;
    redis.wait_for_output("Ready to accept")?;
    Ok(redis)
}

impl Setup {
    fn new() -> Result<Self> {
        let deployment = Deployment::new()?;
        let world = &deployment.world;
        let redis_host = world.host()?;
        let front = world.host()?;
        let far_host = world.host()?;
        let redis = start_redis(&redis_host)?;
        let password = MemoryFile::new(PASSWORD)?;
        let translators = [deployment.translator(world.host()?, "")?];
        let flags = format!(
            "--store redis://{}/2 --store-password-file {} --domain example.org --next-hop sip:{}",
            redis_host.port.ipv4,
            password.path(),
            front.port.ipv4
        );
        let servers = [
            deployment.server(world.host()?, &translators, &flags)?,
            deployment.server(world.host()?, &translators, &flags)?,
        ];
        let list = MemoryFile::new(
            servers.each_ref().map(|server| format!("1 sip:{}\n", server.address)).concat(),
        )?;
        let dispatcher = Kamailio::start(front, "dispatcher", &[("LIST", list.path())])?;
        let alice = world.agent(
            world.radios()?,
            "sip:alice@example.org".parse()?,
            &format!("--proxy {}", dispatcher.sip()),
        )?;
        let mobile = Party::on(&alice)?;
        let plain = Party::new(&far_host.namespace, "carol", far_host.port.ipv4)?;
        let _kept = (far_host, [password, list]);
        Ok(Self {
            deployment,
            redis_host,
            redis,
            translators,
            servers,
            alice,
            mobile,
            plain,
            dispatcher,
            _kept,
        })
    }

    fn call(&self) -> Result<Call> {
        Call::start(&self.mobile, self.alice.proxy(), &self.plain.phone.uri, &self.plain, LOAD)
    }

    fn calls_at(&self, server: usize) -> Result<Vec<CallSummary>> {
        self.deployment.ctl(&self.servers[server], "calls")
    }

    /// Of the only call.
    fn owner(&self) -> Result<usize> {
        let counts = [self.calls_at(0)?.len(), self.calls_at(1)?.len()];
        assert_eq!(counts[0] + counts[1], 1);
        Ok(counts[1])
    }

    fn wait_for_members(&self, server: usize, count: usize) -> Result<()> {
        wait_until(&format!("{count} members"), || {
            let status = self.deployment.status(&self.servers[server])?;
            Ok(status.cluster.is_some_and(|cluster| cluster.members.len() == count))
        })
    }

    /// The far end hangs up: its request names the AS that set the call up.
    fn finish(&self, call: Call, survivor: usize) -> Result<()> {
        call.wait_for(100)?;
        let session = call.sessions[1];
        let report = call.finish()?;
        assert!(report.is_complete(), "{report}");
        self.plain.phone.hang_up(session)?;
        self.mobile.phone.ended()?;
        wait_until("the bindings to be freed", || {
            Ok(self.deployment.bindings(&self.servers[survivor])? == [Some(0)])
        })
    }
}

#[test]
fn when_an_as_is_killed_another_carries_its_call_through_handovers() -> Result<()> {
    let _machine = share_machine();
    let mut setup = Setup::new()?;
    let call = setup.call()?;
    let owner = setup.owner()?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    let heard = setup.plain.phone.messages_received();
    setup.servers[owner].process.kill()?;
    // At once, before anybody knows.
    println!("the handover took {} ms", setup.alice.hand_over(&setup.alice.wlan)?.milliseconds);
    setup.alice.switch_radio(&setup.alice.cellular, Duration::from_millis(400))?;
    assert_eq!(setup.calls_at(1 - owner)?[0].handover_count, 3);
    assert_eq!(setup.plain.phone.messages_received(), heard, "the far end noticed");

    // It comes back with no calls and all registrations, and gets the call when the other stops in
    // good order.
    setup.servers[owner].process.restart()?;
    let status = setup.deployment.status(&setup.servers[owner])?;
    assert_eq!((status.calls, status.registrations), (0, 1));
    assert!(setup.servers[1 - owner].process.stop()?.success());
    wait_until("the call to pass back", || Ok(setup.calls_at(owner)?.len() == 1))?;
    setup.finish(call, owner)
}

#[test]
fn a_device_whose_calls_are_at_both_servers_is_buffered_at_both() -> Result<()> {
    let _machine = share_machine();
    let setup = Setup::new()?;
    let mut calls = vec![setup.call()?];
    let other = 1 - setup.owner()?;
    // The dispatcher chooses by Call-ID.
    calls.push(wait_for("a call at the other AS", || {
        let call = setup.call()?;
        if !setup.calls_at(other)?.is_empty() {
            return Ok(Some(call));
        }
        setup.mobile.phone.hang_up(call.sessions[0])?;
        setup.plain.phone.ended().map(|()| None)
    })?);
    for link in [&setup.alice.cellular, &setup.alice.wlan] {
        setup.alice.switch_radio(link, Duration::from_millis(400))?;
    }
    for call in calls {
        call.wait_for(100)?;
        let report = call.finish()?;
        assert!(report.is_complete(), "{report}");
    }
    Ok(())
}

#[test]
fn an_as_that_wakes_after_it_was_replaced_leaves_the_call_alone() -> Result<()> {
    let _machine = share_machine();
    let mut setup = Setup::new()?;
    let call = setup.call()?;
    let owner = setup.owner()?;
    let id = setup.calls_at(owner)?[0].id;
    setup.servers[owner].process.signal(Signal::SIGSTOP)?;
    wait_until("the call to be taken over", || Ok(setup.calls_at(1 - owner)?.len() == 1))?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    setup.alice.wlan.cut()?;

    setup.servers[owner].process.signal(Signal::SIGCONT)?;
    assert!(setup.deployment.ctl::<Value>(&setup.servers[owner], &format!("hangup {id}")).is_err());
    setup.servers[owner].process.wait_for_output("another AS has replaced this one")?;
    setup.wait_for_members(owner, 2)?;
    assert_eq!(setup.owner()?, 1 - owner);
    setup.finish(call, owner)
}

#[test]
fn calls_go_on_while_redis_is_away_and_are_stored_again_when_it_returns_empty() -> Result<()> {
    let _machine = share_machine();
    let mut setup = Setup::new()?;
    let call = setup.call()?;
    let owner = setup.owner()?;
    setup.redis.kill()?;
    (0..2).try_for_each(|server| setup.wait_for_members(server, 0))?;
    // Longer than any lease.
    call.wait_for(u64::from(LOAD.packets) * 5)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    let second = setup.call()?;
    setup.mobile.phone.hang_up(second.sessions[0])?;
    setup.plain.phone.ended()?;
    assert!(
        setup
            .deployment
            .status(&setup.servers[owner])?
            .store_fault
            .is_some_and(|fault| fault.contains("cannot use Redis"))
    );

    setup.redis = start_redis(&setup.redis_host)?;
    (0..2).try_for_each(|server| setup.wait_for_members(server, 2))?;
    setup.servers[owner].process.kill()?;
    setup.alice.hand_over(&setup.alice.wlan)?;
    assert_eq!(setup.calls_at(1 - owner)?.len(), 1);
    setup.finish(call, 1 - owner)
}

#[test]
fn an_as_that_alone_loses_redis_keeps_its_call() -> Result<()> {
    let _machine = share_machine();
    let setup = Setup::new()?;
    let call = setup.call()?;
    let owner = setup.owner()?;
    let hole = format!("blackhole {}", setup.servers[owner].address.ip());
    setup.redis_host.namespace.run(&format!("ip route add {hole}"))?;
    setup.wait_for_members(1 - owner, 1)?;
    call.wait_for(u64::from(LOAD.packets) * 4)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    assert_eq!(setup.owner()?, owner);
    setup.redis_host.namespace.run(&format!("ip route del {hole}"))?;
    setup.wait_for_members(owner, 2)?;
    assert_eq!(setup.owner()?, owner);
    setup.finish(call, owner)
}

#[test]
fn an_as_does_not_start_without_its_store_and_never_shows_the_password() -> Result<()> {
    let _machine = share_machine();
    let setup = Setup::new()?;
    let redis = setup.redis_host.port.ipv4;
    let nobody = setup.dispatcher.sip().ip();
    for (store, cause) in [
        (format!("redis://{redis}"), "NOAUTH"),
        (format!("redis://{nobody}"), "refused"),
        (format!("redis://:{PASSWORD}@{redis}"), "use --store-password-file"),
        (format!("rediss://:{PASSWORD}@{redis}"), "TLS is not spoken"),
    ] {
        let outcome = setup.deployment.server(
            setup.deployment.world.host()?,
            &setup.translators,
            &format!("--store {store}"),
        );
        assert!(outcome.as_ref().is_err_and(|error| !error.to_string().contains(PASSWORD)));
        expect_error(outcome, cause);
    }
    Ok(())
}
