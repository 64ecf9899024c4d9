//! One latching rule finds a phone behind NAT for the AS and for `ng`, and keeps strangers out.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use testbed::nat::PooledNat;
use translator_user::Attach;

use crate::{
    share_machine,
    support::relayed_call::{
        AudioCall, BOTH, RelayedCall, RtpSender, SIP_PORT, Signalling, SipSource,
    },
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// The translator sees the mapping that a STUN server saw.
    Cone,
    /// It sees another port.
    Symmetric,
    /// It sees another address too, and SIP comes from a third.
    Pooled,
}

#[derive(Clone, Copy, Debug)]
enum SdpAddress {
    Private,
    Stun,
    Wrong,
}

/// A phone behind a NAT and one in the open, with their SIP.
struct Phones {
    nat: PooledNat,
    ends: [SipSource; 2],
    last_port: u16,
}

impl Phones {
    fn new(relayed: &RelayedCall) -> Result<Self> {
        let mut nat = PooledNat::new(&relayed.near.port)?;
        nat.map(SIP_PORT, (nat.address(1), 15_062).into())?;
        let mut caller = SipSource::on(&relayed.near, relayed.near.port.ipv4)?;
        caller.source = nat.address(1);
        Ok(Self {
            nat,
            ends: [caller, SipSource::on(&relayed.far, relayed.far.port.ipv4)?],
            last_port: 20_000,
        })
    }
}

/// Gives a socket behind the NAT a port that none has had, on one of its addresses.
fn remap(
    nat: &mut PooledNat,
    last_port: &mut u16,
    talker: &RtpSender,
    address: u8,
) -> Result<SocketAddr> {
    *last_port += 2;
    let outside = SocketAddr::new(nat.address(address), *last_port);
    nat.map(talker.address().port(), outside).map(|()| outside)
}

fn converse(call: &AudioCall<'_>, caller: &mut RtpSender, callee: &mut RtpSender) -> Result<()> {
    caller.say(call.targets[0], callee).context("from the caller")?;
    callee.say(call.targets[1], caller).context("to the caller")
}

fn run_call(
    relayed: &RelayedCall,
    phones: &mut Phones,
    kind: Kind,
    described: SdpAddress,
) -> Result<()> {
    let Phones { nat, ends, last_port } = phones;
    let inside = || RtpSender::on(&relayed.near, relayed.near.port.ipv4, 0);
    let mut phone = inside()?;
    let mut stranger = inside()?;
    let mut far = RtpSender::on(&relayed.far, relayed.far.port.ipv4, 0)?;
    let [seen_by_stun, own_address] = if kind == Kind::Pooled { [2, 3] } else { [1, 1] };
    let stun = remap(nat, last_port, &phone, seen_by_stun)?;
    if kind != Kind::Cone {
        remap(nat, last_port, &phone, own_address)?;
    }
    let in_sdp = match described {
        SdpAddress::Private => phone.address(),
        SdpAddress::Stun => stun,
        SdpAddress::Wrong => "198.51.100.77:4000".parse()?,
    };
    let mut call = relayed.call(ends.each_ref(), [in_sdp, far.address()])?;
    phone.talk_until_heard(call.targets[0], &far)?;
    converse(&call, &mut phone, &mut far).context("at the start")?;

    let mut expect_no_theft = |call: &AudioCall<'_>, nat: &mut PooledNat, last_port: &mut u16| {
        [own_address, 9].into_iter().try_for_each(|address| {
            remap(nat, last_port, &stranger, address)?;
            let packet = stranger.next_packet();
            relayed.expect_drop("wrong_source", &stranger.socket, call.targets[0], &packet)
        })
    };
    expect_no_theft(&call, nat, last_port)?;
    far.say(call.targets[1], &phone).context("after strangers")?;

    remap(nat, last_port, &phone, own_address)?;
    converse(&call, &mut phone, &mut far).context("from a new port in mid-call")?;

    for is_new_stream in [false, true] {
        call.offer("a=inactive")?;
        remap(nat, last_port, &phone, own_address)?;
        call.offer("a=sendrecv")?;
        if is_new_stream {
            phone.begin_new_stream();
        }
        converse(&call, &mut phone, &mut far).context("from a new port after a hold")?;
    }

    call.offer("a=sendrecv")?;
    converse(&call, &mut phone, &mut far)?;
    expect_no_theft(&call, nat, last_port)?;
    converse(&call, &mut phone, &mut far).context("after strangers that followed an offer")
}

fn run_matrix(signalling: Signalling, attach: Attach) -> Result<()> {
    let _machine = share_machine();
    let relayed = RelayedCall::new((signalling, attach), "")?;
    let mut phones = Phones::new(&relayed)?;
    for kind in [Kind::Cone, Kind::Symmetric, Kind::Pooled] {
        for described in [SdpAddress::Private, SdpAddress::Stun, SdpAddress::Wrong] {
            run_call(&relayed, &mut phones, kind, described)
                .with_context(|| format!("{kind:?}, {described:?}"))?;
        }
    }
    Ok(())
}

#[test]
fn the_as_finds_and_follows_a_phone_behind_each_nat_whatever_its_sdp_says() -> Result<()> {
    run_matrix(Signalling::As, Attach::Xdp)
}

#[test]
fn ng_finds_and_follows_a_phone_behind_each_nat_whatever_its_sdp_says() -> Result<()> {
    run_matrix(Signalling::Ng, Attach::Tc)
}

#[test]
fn a_private_address_in_sdp_is_latched_at_either_end_when_sip_shows_no_nat() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let relayed = RelayedCall::new(variant, "")?;
        let [caller, callee] =
            [&relayed.near, &relayed.far].map(|host| SipSource::on(host, host.port.ipv4));
        let ends = [caller?, callee?];
        let mut near = RtpSender::on(&relayed.near, relayed.near.port.ipv4, 0)?;
        let mut far = RtpSender::on(&relayed.far, relayed.far.port.ipv4, 0)?;
        let private = "192.168.1.2:4000".parse()?;
        let call = relayed.call(ends.each_ref(), [private, far.address()])?;
        converse(&call, &mut near, &mut far)?;
        let call = relayed.call(ends.each_ref(), [near.address(), private])?;
        far.say(call.targets[1], &near)?;
        near.say(call.targets[0], &far)?;
    }
    Ok(())
}

#[test]
fn a_nat_that_picks_its_own_ports_is_latched_when_sdp_has_its_public_address() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let relayed = RelayedCall::new(variant, "")?;
        let mut caller = SipSource::on(&relayed.near, relayed.near.port.ipv4)?;
        caller.source = relayed.near.port.put_behind_nat()?;
        let callee = SipSource::on(&relayed.far, relayed.far.port.ipv4)?;
        let mut near = RtpSender::on(&relayed.near, relayed.near.port.ipv4, 0)?;
        let mut far = RtpSender::on(&relayed.far, relayed.far.port.ipv4, 0)?;
        let call =
            relayed.call([&caller, &callee], [(caller.source, 998).into(), far.address()])?;
        converse(&call, &mut near, &mut far)?;
    }
    Ok(())
}

#[test]
fn a_better_match_wins_and_a_peer_that_needs_no_nat_has_no_neighbours() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let relayed = RelayedCall::new(variant, "")?;
        let [caller, callee] =
            [&relayed.near, &relayed.far].map(|host| SipSource::on(host, host.port.ipv4));
        let ends = [caller?, callee?];
        relayed.near.namespace.run("ip address add 10.2.0.3/24 dev eth0")?;
        let mut neighbour = RtpSender::on(&relayed.near, "10.2.0.3".parse()?, 0)?;
        let mut near = RtpSender::on(&relayed.near, relayed.near.port.ipv4, 0)?;
        let mut far = RtpSender::on(&relayed.far, relayed.far.port.ipv4, 0)?;
        let intrusion = neighbour.next_packet();

        let call = relayed.call(ends.each_ref(), ["192.168.1.2:4000".parse()?, far.address()])?;
        neighbour.say(call.targets[0], &far)?;
        converse(&call, &mut near, &mut far)?;
        relayed.expect_drop("wrong_source", &neighbour.socket, call.targets[0], &intrusion)?;

        let call = relayed.call(ends.each_ref(), [near.address(), far.address()])?;
        let handed_over = relayed.home.stats()?.packets["unconfirmed"];
        relayed.expect_drop("wrong_source", &neighbour.socket, call.targets[0], &intrusion)?;
        assert_eq!(
            relayed.home.stats()?.packets["unconfirmed"],
            handed_over,
            "the kernel drops it"
        );
        far.say(call.targets[1], &near)?;
    }
    Ok(())
}

#[test]
fn the_operator_sets_how_far_a_neighbour_may_be_in_each_family() -> Result<()> {
    let _machine = share_machine();
    let relayed = RelayedCall::new(
        (Signalling::Ng, Attach::Xdp),
        "--latch-prefix-v4 30 --latch-prefix-v6 120",
    )?;
    let near = &relayed.near;
    let far = &relayed.far;
    let callee = SipSource::on(far, far.port.ipv4)?;
    for (source, private, inside, outside) in [
        (near.port.ipv4, "192.168.1.2:4000", "10.2.0.3", "10.2.0.4"),
        (near.port.ipv6, "[fd77::2]:4000", "fd00:2::ff", "fd00:2::100"),
    ] {
        let [inside, outside] = [inside, outside].map(|text| {
            let address: IpAddr = text.parse()?;
            near.namespace.run(&format!("ip address add {address} dev eth0"))?;
            RtpSender::on(near, address, 0)
        });
        let mut inside = inside?;
        let mut outside = outside?;
        let mut listener =
            RtpSender::on(far, if source.is_ipv4() { far.port.ipv4 } else { far.port.ipv6 }, 0)?;
        let caller = SipSource::on(near, source)?;
        let call = relayed.call([&caller, &callee], [private.parse()?, listener.address()])?;
        let intrusion = outside.next_packet();
        relayed.expect_drop("wrong_source", &outside.socket, call.targets[0], &intrusion)?;
        converse(&call, &mut inside, &mut listener)?;
    }
    Ok(())
}

#[test]
fn a_latch_outlives_a_crash_of_the_translator_and_stays_closed_to_strangers() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let folder = tempfile::tempdir()?;
        let mut relayed =
            RelayedCall::new(variant, &format!("--state-dir {}", folder.path().display()))?;
        let Phones { mut nat, ends, mut last_port } = Phones::new(&relayed)?;
        let mut phone = RtpSender::on(&relayed.near, relayed.near.port.ipv4, 0)?;
        let mut stranger = RtpSender::on(&relayed.near, relayed.near.port.ipv4, 0)?;
        let mut far = RtpSender::on(&relayed.far, relayed.far.port.ipv4, 0)?;
        remap(&mut nat, &mut last_port, &phone, 3)?;
        // The address of the SIP, which is the better match.
        remap(&mut nat, &mut last_port, &stranger, 1)?;
        let call = relayed.call(ends.each_ref(), [phone.address(), far.address()])?;
        converse(&call, &mut phone, &mut far)?;
        let targets = call.targets;

        relayed.home.translator.restart()?;
        far.say(targets[1], &phone)?;
        let intrusion = stranger.next_packet();
        relayed.expect_drop("wrong_source", &stranger.socket, targets[0], &intrusion)?;
        remap(&mut nat, &mut last_port, &phone, 4)?;
        phone.say(targets[0], &far)?;
        far.say(targets[1], &phone)?;
    }
    Ok(())
}
