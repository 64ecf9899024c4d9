//! The DSCP and the ECN field of what the translator sends.

use std::{
    net::{SocketAddr, UdpSocket},
    os::fd::AsRawFd,
};

use anyhow::{Result, bail};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use testbed::ng::{self, Client};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{
        relay::Relay,
        relayed_call::{BOTH, RelayedCall, SipSource},
    },
};

const EXPEDITED: u8 = 184;
const CONGESTED: u8 = 3;

/// The TOS byte with which a datagram arrives that was sent with `tos`.
fn carry(
    from: &UdpSocket,
    through: SocketAddr,
    to: &UdpSocket,
    tos: u8,
    length: usize,
) -> Result<u8> {
    setsockopt(to, sockopt::IpRecvTos, &true)?;
    setsockopt(from, sockopt::Ipv4Tos, &tos.into())?;
    from.send_to(&vec![0; length], through)?;
    let mut control = nix::cmsg_space!(u8);
    match recvmsg::<()>(to.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::empty())?
        .cmsgs()?
        .next()
    {
        Some(ControlMessageOwned::Ipv4Tos(tos)) => Ok(tos),
        other => bail!("no TOS in {other:?}"),
    }
}

#[test]
fn the_operators_tos_replaces_the_senders_and_keeps_its_ecn_mark_even_in_fragments() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let relayed = RelayedCall::new(variant, &format!("--tos {EXPEDITED}"))?;
        let hosts = [&relayed.near, &relayed.far];
        let [caller, callee] = hosts.map(|host| SipSource::on(host, host.port.ipv4));
        let [near, far] = hosts.map(|host| host.namespace.udp((host.port.ipv4, 0)));
        let ends = [caller?, callee?];
        let near = near?;
        let far = far?;
        let call = relayed.call(ends.each_ref(), [near.local_addr()?, far.local_addr()?])?;
        for length in [172, 3000] {
            for ecn in 0..=CONGESTED {
                assert_eq!(
                    carry(&near, call.targets[0], &far, 224 | ecn, length)?,
                    EXPEDITED | ecn
                );
                assert_eq!(carry(&far, call.targets[1], &near, ecn, length)?, EXPEDITED | ecn);
            }
        }
    }
    Ok(())
}

#[test]
fn a_congestion_mark_on_the_first_fragment_alone_arrives() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Auto, "")?;
    let near = relay.socket(0)?;
    let far = relay.socket(1)?;
    let (_, ports) = relay.bind(&near, &far)?;
    relay.world.internet.router.run(&format!(
        "nft add table ip marks ; add chain ip marks through {{ type filter hook forward priority \
         0 ; }} ; add rule ip marks through ip daddr {} ip frag-off & 0x1fff == 0 ip ecn set ce",
        ports[0].ip()
    ))?;
    assert_eq!(carry(&near, ports[0], &far, 2, 3000)?, CONGESTED);
    Ok(())
}

#[test]
fn an_offers_tos_holds_until_256_takes_it_back() -> Result<()> {
    let _machine = share_machine();
    for (flags, default) in [("", 32), ("--tos 184", EXPEDITED)] {
        let relay = Relay::new(Attach::Auto, &format!("--ng {} {flags}", ng::ADDRESS))?;
        let client = Client::connect(&relay.host.namespace)?;
        let near = relay.socket(0)?;
        let far = relay.socket(1)?;
        for (asked, expected) in [(Some(96), 96), (Some(-1), 96), (None, 96), (Some(256), default)]
        {
            let keys = Vec::from_iter(asked.map(|tos| ("TOS", ng::Value::Integer(tos))));
            let ports = client.call("c", [near.local_addr()?, far.local_addr()?], &keys)?;
            assert_eq!(
                carry(&near, ports[0], &far, 32, 172)?,
                expected,
                "TOS={asked:?} with {flags:?}"
            );
        }
    }
    Ok(())
}
