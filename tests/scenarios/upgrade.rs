//! The released daemons are replaced by today's during calls, and work beside them.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use serde_json::Value;
use tempfile::TempDir;
use testbed::{
    Device, Port, Process, World,
    call::{Call, Party},
    softphone::Softphone,
    wait_until,
};
use translator_user::Attach;

use crate::{Basic, LOAD, released_trim, share_machine, trim};

const OUTAGE: Duration = Duration::from_millis(400);

/// A `trim` that can be replaced as a package does it, and room for the daemons' state.
struct Installation(TempDir);

impl Installation {
    fn of(program: &Path) -> Result<Self> {
        let installation = Self(tempfile::tempdir()?);
        std::os::unix::fs::symlink(program, installation.program())?;
        Ok(installation)
    }

    fn program(&self) -> PathBuf {
        self.0.path().join("trim")
    }

    /// For the daemons that start from now on.
    fn replace(&self, program: &Path) -> Result<()> {
        fs::remove_file(self.program())?;
        Ok(std::os::unix::fs::symlink(program, self.program())?)
    }

    fn state_flag(&self, host: &str) -> String {
        format!("--state-dir {}", self.0.path().join(host).display())
    }
}

fn runs(daemon: &Process, program: &Path) -> Result<bool> {
    Ok(fs::read_link(format!("/proc/{}/exe", daemon.id()))? == fs::canonicalize(program)?)
}

fn upgrade(daemon: &mut Process) -> Result<()> {
    assert!(runs(daemon, &released_trim())?);
    assert!(daemon.stop()?.success());
    daemon.restart()?;
    assert!(runs(daemon, &trim())?);
    Ok(())
}

fn behind_nat(wlan: &Port, _: &Port) -> Result<()> {
    wlan.put_behind_nat().map(drop)
}

fn expect_move(from: &Softphone, to: &Softphone) -> Result<()> {
    to.listen(50)?;
    wait_until("the old device's BYE", || Ok(!from.has_call()))
}

/// Bob's call has RTP and TCP through a NAT. Alice's has been pushed to a phone behind NAT, so it
/// is renumbered too.
fn upgrade_during_calls(attach: Attach) -> Result<()> {
    let _machine = share_machine();
    let installed = Installation::of(&released_trim())?;
    let world = World::new(&installed.program(), attach)?;
    let far_hosts = [world.host()?, world.host()?];
    let at_home = installed.state_flag("home");
    let mut home = world.home(world.host()?, &at_home, &at_home)?;
    let flags = |device: &str| format!("--device {device} {}", installed.state_flag(device));
    let mut bob = world.device_with("bob", home.sip, &flags("mobile"), behind_nat)?;
    let mut pc = world.device("alice", home.sip, &flags("pc"))?;
    let mut phone = world.device_with("alice", home.sip, &flags("phone"), behind_nat)?;

    let at_bob = Party::on(&bob)?;
    let dave = Party::new(&far_hosts[0].namespace, "dave", far_hosts[0].port.ipv4)?;
    let call = Call::start(&at_bob, bob.proxy(), &dave.phone.uri, &dave, LOAD)?;
    let at_pc = Softphone::on(&pc)?;
    let at_phone = Softphone::on(&phone)?;
    let carol = Softphone::start(&far_hosts[1].namespace, "carol", far_hosts[1].port.ipv4, 0)?;
    at_pc.dial(&carol.phone.uri, pc.proxy())?;
    carol.listen(10)?;
    pc.ctl::<Value>("push phone")?;
    expect_move(&at_pc, &at_phone)?;
    let all_flows = || call.wait_for(50).and(carol.listen(100)).and(at_phone.listen(100));
    all_flows()?;
    let signalling = [&dave.phone, &carol.phone].map(|far| far.messages_received());

    installed.replace(&trim())?;
    for daemon in
        [&mut home.translator, &mut home.server, &mut bob.agent, &mut pc.agent, &mut phone.agent]
    {
        upgrade(daemon)?;
        all_flows()?;
    }
    [&bob, &pc, &phone].into_iter().try_for_each(|device| device.wait_until_on(&device.wlan))?;

    phone.hand_over(&phone.cellular)?;
    bob.hand_over(&bob.cellular)?;
    all_flows()?;
    bob.switch_radio(&bob.wlan, OUTAGE)?;
    all_flows()?;
    pc.ctl::<Value>("pull")?;
    expect_move(&at_phone, &at_pc)?;
    carol.listen(100)?;

    assert_eq!(carol.count_lost(&[&at_pc, &at_phone]), 0);
    assert_eq!(carol.check_one_stream()?, 0);
    assert_eq!(
        [&dave.phone, &carol.phone].map(|far| far.messages_received()),
        signalling,
        "a far end noticed"
    );
    let session = call.sessions[1];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    dave.phone.hang_up(session)?;
    at_bob.phone.ended()?;
    wait_until("only Alice's binding to be left", || Ok(home.stats()?.bindings == 1))
}

#[test]
fn latched_and_renumbered_calls_lose_nothing_in_an_upgrade_under_tc() -> Result<()> {
    upgrade_during_calls(Attach::Tc)
}

#[test]
fn latched_and_renumbered_calls_lose_nothing_in_an_upgrade_under_xdp() -> Result<()> {
    upgrade_during_calls(Attach::Xdp)
}

/// Calls in both directions with soft and announced handovers, and then a push and a pull.
fn work_together(at_home: &Path, on_devices: &Path) -> Result<()> {
    let _machine = share_machine();
    let installed = Installation::of(at_home)?;
    let setup = Basic::with(World::new(&installed.program(), Attach::Tc)?, "", |world, home| {
        installed.replace(on_devices)?;
        world.device_with("alice", home.sip, "", behind_nat)
    })?;
    let Basic { world, home, alice, .. } = &setup;
    assert!(
        runs(&home.server, at_home)?
            && runs(&home.translator, at_home)?
            && runs(&alice.agent, on_devices)?
    );
    for start in [Basic::call_out, Basic::call_in] {
        let call = start(&setup, LOAD)?;
        alice.hand_over(&alice.cellular)?;
        call.wait_for(50)?;
        alice.switch_radio(&alice.wlan, OUTAGE)?;
        alice.cellular.restore()?;
        call.wait_for(200)?;
        let sessions = call.sessions;
        let report = call.finish()?;
        assert!(report.is_complete(), "{report}");
        setup.mobile.phone.act(move |phone, now| {
            sessions.into_iter().for_each(|session| phone.hang_up(now, session))
        });
        setup.mobile.phone.ended()?;
        setup.plain.phone.ended()?;
        setup.wait_until_freed()?;
    }

    let with_phone = |device: Device| Softphone::on(&device).map(|phone| (device, phone));
    let (pc, at_pc) = with_phone(world.device("bob", home.sip, "--device pc")?)?;
    let (_tv, at_tv) = with_phone(world.device("bob", home.sip, "--device tv")?)?;
    let far_host = world.host()?;
    let dave = Softphone::start(&far_host.namespace, "dave", far_host.port.ipv4, 0)?;
    at_pc.dial(&dave.phone.uri, pc.proxy())?;
    pc.ctl::<Value>("push tv")?;
    expect_move(&at_pc, &at_tv)?;
    pc.ctl::<Value>("pull")?;
    expect_move(&at_tv, &at_pc)?;
    dave.listen(50)?;
    assert_eq!((dave.count_lost(&[&at_pc, &at_tv]), dave.check_one_stream()?), (0, 0));
    Ok(())
}

#[test]
fn the_released_agent_works_with_todays_as() -> Result<()> {
    work_together(&trim(), &released_trim())
}

#[test]
fn todays_agent_works_with_the_released_as() -> Result<()> {
    work_together(&released_trim(), &trim())
}
