//! Media with a peer that the host reaches only by ESP.

use std::net::IpAddr;

use anyhow::Result;
use testbed::{Namespace, wait_until};
use translator_user::Attach;

use super::require_guest;
use crate::support::relay::{Family, Relay};

/// Each end then drops what comes from the other in the clear.
fn require_esp(ends: [(&Namespace, IpAddr); 2], mode: &str) -> Result<()> {
    const KEY: &str = "0x000102030405060708090a0b0c0d0e0f10111213";
    for (from, to) in [(0, 1), (1, 0)] {
        let between = format!("src {} dst {}", ends[from].1, ends[to].1);
        for (at, direction) in [(from, "out"), (to, "in")] {
            let esp = format!("{between} proto esp spi 0x100{from} mode {mode}");
            ends[at].0.run(&format!("ip xfrm state add {esp} aead rfc4106(gcm(aes)) {KEY} 128"))?;
            ends[at].0.run(&format!(
                "ip xfrm policy add {between} proto 17 dir {direction} tmpl {esp}"
            ))?;
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn the_host_encrypts_and_decrypts_the_media_of_a_leg_that_a_policy_covers() -> Result<()> {
    require_guest();
    let mut relay = Relay::new(Attach::Tc, "")?;
    let [host, peer] = [&relay.host, &relay.peers[1]].map(|side| side.port.clone());
    for mode in ["transport", "tunnel"] {
        for family in [Family::V4, Family::V6] {
            let running = relay.pair(family)?;
            require_esp([&host, &peer].map(|port| (&port.host, family.address(port))), mode)?;
            wait_until("the policy to apply", || {
                host.host.is_listening(running.targets[1].port())
            })?;
            for pair in [running, relay.pair(family)?] {
                (0..20).try_for_each(|number| pair.check_with(&[number; 172]))?;
                pair.check_with(&[1; 3000])?;
            }
        }
        for side in [&host.host, &peer.host] {
            let counters =
                side.enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/xfrm_stat")?))?;
            assert!(counters.lines().all(|line| line.ends_with("\t0")), "{mode}: {counters}");
            side.run("ip xfrm policy flush")?;
            side.run("ip xfrm state flush")?;
        }
    }
    assert_eq!(relay.control.stats()?.drops.values().sum::<u64>(), 0);
    Ok(())
}
