//! Killed daemons, with few starts: an emulated verifier takes seconds for each.

use anyhow::Result;
use testbed::{call::Load, wait_until};
use translator_user::Attach;

use super::require_guest;
use crate::{
    Basic,
    support::relay::{Family, Relay, pass},
};

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn a_call_loses_nothing_while_both_translators_are_killed_and_replaced() -> Result<()> {
    require_guest();
    let folder = tempfile::tempdir()?;
    let mut setup = Basic::stored(Attach::Tc, folder.path(), "")?;
    let call = setup.call_out(Load { packets: 50, bits: 1e5 })?;
    call.wait_for(20)?;
    setup.home.translator.restart()?;
    setup.alice.agent.restart()?;
    setup.alice.wait_until_on(&setup.alice.wlan)?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    call.wait_for(20)?;
    let report = setup.hang_up(call)?;
    assert!(report.is_complete(), "{report}");
    Ok(())
}

/// Without TCX its filters stay until the next start.
#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn a_killed_translator_without_a_state_directory_leaves_its_ports_to_the_host() -> Result<()> {
    require_guest();
    let mut relay = Relay::new(Attach::Tc, "")?;
    let pair = relay.pair(Family::V4)?;
    pair.check()?;
    relay.daemon.kill()?;
    let host = &relay.host.namespace;
    wait_until("its TAP device to go", || Ok(!host.run("ip link")?.contains("trim")))?;
    pass(&pair.sockets[0], pair.targets[0], &host.udp(pair.targets[0])?, b"for the host").map(drop)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn the_host_s_own_filters_and_their_qdisc_stay() -> Result<()> {
    require_guest();
    let world = crate::world(Attach::Tc)?;
    let host = world.host()?;
    let namespace = host.namespace.clone();
    namespace.run("tc qdisc add dev eth0 clsact")?;
    namespace.run(
        "tc filter add dev eth0 ingress prio 1 protocol ip flower ip_proto sctp action drop",
    )?;
    let listing = || {
        Ok::<_, anyhow::Error>(
            namespace.run("tc qdisc")? + &namespace.run("tc filter show dev eth0 ingress")?,
        )
    };
    let before = listing()?;
    let mut relay = Relay::on(world, host, "")?;
    relay.pair(Family::V4)?.check()?;
    assert!(relay.daemon.stop()?.success());
    assert_eq!(listing()?, before);
    Ok(())
}
