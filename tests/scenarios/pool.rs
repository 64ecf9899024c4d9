//! One AS with several translators.

use anyhow::Result;
use serde_json::Value;
use sip_control::b2bua::CallSummary;
use testbed::{
    Device,
    call::{Call, Party},
    phone::{audio, description, destination},
    wait_until,
};

use crate::{
    LOAD, share_machine,
    support::{
        deployment::{Deployment, Machine},
        expect_error,
        relay::pass,
    },
};

struct Setup {
    deployment: Deployment,
    translators: [Machine; 2],
    server: Machine,
    devices: [Device; 2],
    phones: [Party; 2],
}

impl Setup {
    fn new(translator_flags: [&str; 2]) -> Result<Self> {
        let deployment = Deployment::new()?;
        let world = &deployment.world;
        let translators = [
            deployment.translator(world.host()?, translator_flags[0])?,
            deployment.translator(world.host()?, translator_flags[1])?,
        ];
        let server = deployment.server(
            world.host()?,
            &translators,
            "--optimize-after never --translator-patience 1s",
        )?;
        let devices =
            [world.device("alice", server.address, "")?, world.device("bob", server.address, "")?];
        let phones = [Party::on(&devices[0])?, Party::on(&devices[1])?];
        Ok(Self { deployment, translators, server, devices, phones })
    }

    fn call(&self) -> Result<Call> {
        Call::start(
            &self.phones[0],
            self.devices[0].proxy(),
            &self.devices[1].user,
            &self.phones[1],
            LOAD,
        )
    }

    fn call_without_media(&self) -> Result<()> {
        let [offer, answer] =
            self.phones.each_ref().map(|party| description(party.address(), &[audio(4000)]));
        self.phones[0].phone.dial(&self.devices[1].user, self.devices[0].proxy(), offer?);
        self.phones[1].phone.pick_up(answer?)?;
        self.phones[0].phone.agreed().map(drop)
    }

    /// Which translator has the first call.
    fn anchor(&self) -> Result<usize> {
        let address = self.deployment.ctl::<Vec<CallSummary>>(&self.server, "calls")?[0].streams[0]
            .translator;
        Ok(self.translators.iter().position(|one| Some(one.address) == address).unwrap())
    }

    fn drain(&self, translator: usize, flags: &str) -> Result<()> {
        self.deployment
            .ctl::<Value>(
                &self.server,
                &format!("drain {} {flags}", self.translators[translator].address),
            )
            .map(drop)
    }

    fn bindings(&self) -> Result<Vec<u64>> {
        Ok(self.deployment.bindings(&self.server)?.into_iter().flatten().collect())
    }
}

#[test]
fn calls_spread_by_load_and_pass_over_a_translator_that_drains() -> Result<()> {
    let _machine = share_machine();
    let setup = Setup::new(["--ports 10000-10399", "--ports 10000-11199"])?;
    (0..40).try_for_each(|_| setup.call_without_media())?;
    let spread = setup.bindings()?;
    assert!((9..=11).contains(&spread[0]) && spread[0] + spread[1] == 40, "{spread:?}");

    setup.drain(1, "")?;
    (0..10).try_for_each(|_| setup.call_without_media())?;
    assert_eq!(setup.bindings()?, [spread[0] + 10, spread[1]]);
    setup.drain(1, "--stop")?;
    setup.call_without_media()?;
    assert_eq!(setup.bindings()?, [spread[0] + 10, spread[1] + 1]);

    (0..2).try_for_each(|translator| setup.drain(translator, ""))?;
    let offer = description(setup.phones[0].address(), &[audio(4000)])?;
    setup.phones[0].phone.dial(&setup.devices[1].user, setup.devices[0].proxy(), offer);
    expect_error(setup.phones[0].phone.agreed(), "503");
    Ok(())
}

#[test]
fn draining_moves_a_running_call_and_loses_nothing() -> Result<()> {
    let _machine = share_machine();
    let mut setup = Setup::new(["", ""])?;
    let call = setup.call()?;
    let old = setup.anchor()?;
    setup.drain(old, "--move")?;
    wait_until("the translator to be drained", || Ok(setup.bindings()?[old] == 0))?;
    setup.translators[old].process.stop()?;
    setup.devices[0].hand_over(&setup.devices[0].cellular)?;
    call.wait_for(200)?;
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

#[test]
fn the_calls_of_a_translator_whose_host_dies_go_on_at_another() -> Result<()> {
    let _machine = share_machine();
    let setup = Setup::new(["", ""])?;
    let call = setup.call()?;
    let old = setup.anchor()?;
    setup.translators[old].host.port.cut()?;
    wait_until("the call to move", || Ok(setup.anchor()? != old))?;
    call.wait_for(200)?;
    setup.devices[1].hand_over(&setup.devices[1].cellular)?;
    call.wait_for(200)?;
    let report = call.finish()?;
    println!("{report}");
    assert!(report.is_unnoticed(), "{report}");

    setup.translators[old].host.port.restore()?;
    wait_until("the old bindings to be freed", || {
        Ok(setup.deployment.bindings(&setup.server)?[old] == Some(0))
    })
}

#[test]
fn a_plain_peer_is_told_of_the_new_binding_when_a_translator_comes_back_empty() -> Result<()> {
    let _machine = share_machine();
    let mut setup = crate::Basic::new(translator_user::Attach::Tc)?;
    let alice = &setup.alice;
    let carol = &setup.plain;
    let near = alice.namespace.udp((alice.internal, 4000))?;
    let far = carol.namespace.udp((carol.address(), 5000))?;
    setup.mobile.phone.dial(
        &carol.phone.uri,
        alice.proxy(),
        description(alice.internal, &[audio(4000)])?,
    );
    carol.phone.pick_up(description(carol.address(), &[audio(5000)])?)?;
    let target = destination(&setup.mobile.phone.agreed()?.1, 0)?;
    pass(&near, target, &far, b"before")?;

    setup.home.translator.kill()?;
    setup.home.translator = setup.world.translator(&setup.home.host, "--ports 20000-20099")?;
    let new = destination(&carol.phone.agreed()?.1, 0)?;
    wait_until("the call to settle", || Ok(setup.home.calls()?[0].settled))?;
    pass(&near, target, &far, b"after")?;
    pass(&far, new, &near, b"and back").map(drop)
}
