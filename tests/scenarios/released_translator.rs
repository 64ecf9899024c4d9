//! Latching where a released daemon is on the other side of the control protocol, or of an upgrade.

use std::net::SocketAddr;

use anyhow::Result;
use testbed::{
    Home, World,
    call::{Call, Party},
    nat::PooledNat,
    ng::{self, Client, list},
};
use translator_user::Attach;

use crate::{LOAD, released_trim, share_machine, support::relayed_call::RtpSender, trim, world};

#[test]
fn an_as_and_a_translator_of_different_releases_carry_a_call_from_behind_nat() -> Result<()> {
    let _machine = share_machine();
    for programs in [[trim(), released_trim()], [released_trim(), trim()]] {
        let of_server = World::new(&programs[0], Attach::Tc)?;
        let of_translator = World::new(&programs[1], Attach::Tc)?;
        let [home, near, far] = [of_server.host()?, of_server.host()?, of_server.host()?];
        let sip = SocketAddr::new(home.port.ipv4, 5060);
        let _translator = of_translator.translator(&home, "")?;
        let flags = format!(
            "--translator {} --api {} --trust {}",
            Home::CONTROL,
            Home::API,
            near.port.put_behind_nat()?
        );
        let server = of_server.daemon(&home.namespace, &format!("as --sip {sip} {flags}"))?;
        let caller = Party::new(&near.namespace, "alice", near.port.ipv4)?;
        let callee = Party::new(&far.namespace, "carol", far.port.ipv4)?;
        let call = Call::start(&caller, sip, &callee.phone.uri, &callee, LOAD)?;
        call.wait_for(50)?;
        let report = call.finish()?;
        assert!(
            report.is_unnoticed() && !server.output().contains("translator"),
            "{report}\n{}",
            server.output()
        );
    }
    Ok(())
}

#[test]
fn a_call_that_the_release_latched_over_ng_stays_latched_and_follows_a_new_offer() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let [host, near, far] = [world.host()?, world.host()?, world.host()?];
    let folder = tempfile::tempdir()?;
    let flags = format!("--ng {} --state-dir {}", ng::ADDRESS, folder.path().display());
    let mut released = World::new(&released_trim(), Attach::Tc)?.translator(&host, &flags)?;
    let mut phone = RtpSender::on(&near, near.port.ipv4, 0)?;
    let mut callee = RtpSender::on(&far, far.port.ipv4, 0)?;
    let mut nat = PooledNat::new(&near.port)?;
    nat.map(phone.address().port(), (nat.address(1), 20_000).into())?;
    let client = Client::connect(&host.namespace)?;
    let ends = [phone.address(), callee.address()];
    let source = [("received-from", list(&format!("IP4,{}", nat.address(1))))];
    let targets = client.call("c", ends, &source)?;
    phone.say(targets[0], &callee)?;

    assert!(released.stop()?.success());
    let _translator = world.translator(&host, &flags)?;
    callee.say(targets[1], &phone)?;
    client.call("c", ends, &source)?;
    callee.say(targets[1], &phone)?;
    nat.map(phone.address().port(), (nat.address(2), 20_002).into())?;
    phone.say(targets[0], &callee)?;
    callee.say(targets[1], &phone)
}
