//! One latching rule finds a phone behind NAT for the AS and for `ng`, and keeps strangers out.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use testbed::nat::PooledNat;
use translator_user::Attach;

use crate::{
    share_machine,
    support::exchange::{AudioCall, BOTH, Exchange, SIP_PORT, Signaller, Signalling, Talker},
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
enum Described {
    Private,
    Stun,
    Wrong,
}

/// A phone behind a NAT and one in the open, with their SIP.
struct Phones {
    nat: PooledNat,
    ends: [Signaller; 2],
    last_port: u16,
}

impl Phones {
    fn new(exchange: &Exchange) -> Result<Self> {
        let mut nat = PooledNat::new(&exchange.near.port)?;
        nat.map(SIP_PORT, (nat.address(1), 15_062).into())?;
        let mut caller = Signaller::on(&exchange.near, exchange.near.port.ipv4)?;
        caller.source = nat.address(1);
        Ok(Self {
            nat,
            ends: [caller, Signaller::on(&exchange.far, exchange.far.port.ipv4)?],
            last_port: 20_000,
        })
    }
}

/// Gives a socket behind the NAT a port that none has had, on one of its addresses.
fn remap(
    nat: &mut PooledNat,
    last_port: &mut u16,
    talker: &Talker,
    address: u8,
) -> Result<SocketAddr> {
    *last_port += 2;
    let outside = SocketAddr::new(nat.address(address), *last_port);
    nat.map(talker.address().port(), outside).map(|()| outside)
}

fn converse(call: &AudioCall<'_>, caller: &mut Talker, callee: &mut Talker) -> Result<()> {
    caller.say(call.targets[0], callee).context("from the caller")?;
    callee.say(call.targets[1], caller).context("to the caller")
}

fn run_call(
    exchange: &Exchange,
    phones: &mut Phones,
    kind: Kind,
    described: Described,
) -> Result<()> {
    let Phones { nat, ends, last_port } = phones;
    let inside = || Talker::on(&exchange.near, exchange.near.port.ipv4, 0);
    let mut phone = inside()?;
    let mut stranger = inside()?;
    let mut far = Talker::on(&exchange.far, exchange.far.port.ipv4, 0)?;
    let [seen_by_stun, own_address] = if kind == Kind::Pooled { [2, 3] } else { [1, 1] };
    let stun = remap(nat, last_port, &phone, seen_by_stun)?;
    if kind != Kind::Cone {
        remap(nat, last_port, &phone, own_address)?;
    }
    let in_sdp = match described {
        Described::Private => phone.address(),
        Described::Stun => stun,
        Described::Wrong => "198.51.100.77:4000".parse()?,
    };
    let mut call = exchange.call(ends.each_ref(), [in_sdp, far.address()])?;
    phone.talk_until_heard(call.targets[0], &far)?;
    converse(&call, &mut phone, &mut far).context("at the start")?;

    let mut expect_no_theft = |call: &AudioCall<'_>, nat: &mut PooledNat, last_port: &mut u16| {
        [own_address, 9].into_iter().try_for_each(|address| {
            remap(nat, last_port, &stranger, address)?;
            let packet = stranger.next_packet();
            exchange.expect_drop("wrong_source", &stranger.socket, call.targets[0], &packet)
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
    let exchange = Exchange::new((signalling, attach), "")?;
    let mut phones = Phones::new(&exchange)?;
    for kind in [Kind::Cone, Kind::Symmetric, Kind::Pooled] {
        for described in [Described::Private, Described::Stun, Described::Wrong] {
            run_call(&exchange, &mut phones, kind, described)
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
        let exchange = Exchange::new(variant, "")?;
        let [caller, callee] =
            [&exchange.near, &exchange.far].map(|host| Signaller::on(host, host.port.ipv4));
        let ends = [caller?, callee?];
        let mut near = Talker::on(&exchange.near, exchange.near.port.ipv4, 0)?;
        let mut far = Talker::on(&exchange.far, exchange.far.port.ipv4, 0)?;
        let private = "192.168.1.2:4000".parse()?;
        let call = exchange.call(ends.each_ref(), [private, far.address()])?;
        converse(&call, &mut near, &mut far)?;
        let call = exchange.call(ends.each_ref(), [near.address(), private])?;
        far.say(call.targets[1], &near)?;
        near.say(call.targets[0], &far)?;
    }
    Ok(())
}

#[test]
fn a_nat_that_picks_its_own_ports_is_latched_when_sdp_has_its_public_address() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let exchange = Exchange::new(variant, "")?;
        let mut caller = Signaller::on(&exchange.near, exchange.near.port.ipv4)?;
        caller.source = exchange.near.port.put_behind_nat()?;
        let callee = Signaller::on(&exchange.far, exchange.far.port.ipv4)?;
        let mut near = Talker::on(&exchange.near, exchange.near.port.ipv4, 0)?;
        let mut far = Talker::on(&exchange.far, exchange.far.port.ipv4, 0)?;
        let call =
            exchange.call([&caller, &callee], [(caller.source, 998).into(), far.address()])?;
        converse(&call, &mut near, &mut far)?;
    }
    Ok(())
}

#[test]
fn a_better_match_wins_and_a_peer_that_needs_no_nat_has_no_neighbours() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let exchange = Exchange::new(variant, "")?;
        let [caller, callee] =
            [&exchange.near, &exchange.far].map(|host| Signaller::on(host, host.port.ipv4));
        let ends = [caller?, callee?];
        exchange.near.namespace.run("ip address add 10.2.0.3/24 dev eth0")?;
        let mut neighbour = Talker::on(&exchange.near, "10.2.0.3".parse()?, 0)?;
        let mut near = Talker::on(&exchange.near, exchange.near.port.ipv4, 0)?;
        let mut far = Talker::on(&exchange.far, exchange.far.port.ipv4, 0)?;
        let intrusion = neighbour.next_packet();

        let call = exchange.call(ends.each_ref(), ["192.168.1.2:4000".parse()?, far.address()])?;
        neighbour.say(call.targets[0], &far)?;
        converse(&call, &mut near, &mut far)?;
        exchange.expect_drop("wrong_source", &neighbour.socket, call.targets[0], &intrusion)?;

        let call = exchange.call(ends.each_ref(), [near.address(), far.address()])?;
        let handed_over = exchange.home.stats()?.packets["unconfirmed"];
        exchange.expect_drop("wrong_source", &neighbour.socket, call.targets[0], &intrusion)?;
        assert_eq!(
            exchange.home.stats()?.packets["unconfirmed"],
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
    let exchange =
        Exchange::new((Signalling::Ng, Attach::Xdp), "--latch-prefix-v4 30 --latch-prefix-v6 120")?;
    let near = &exchange.near;
    let far = &exchange.far;
    let callee = Signaller::on(far, far.port.ipv4)?;
    for (source, private, inside, outside) in [
        (near.port.ipv4, "192.168.1.2:4000", "10.2.0.3", "10.2.0.4"),
        (near.port.ipv6, "[fd77::2]:4000", "fd00:2::ff", "fd00:2::100"),
    ] {
        let [inside, outside] = [inside, outside].map(|text| {
            let address: IpAddr = text.parse()?;
            near.namespace.run(&format!("ip address add {address} dev eth0"))?;
            Talker::on(near, address, 0)
        });
        let mut inside = inside?;
        let mut outside = outside?;
        let mut listener =
            Talker::on(far, if source.is_ipv4() { far.port.ipv4 } else { far.port.ipv6 }, 0)?;
        let caller = Signaller::on(near, source)?;
        let call = exchange.call([&caller, &callee], [private.parse()?, listener.address()])?;
        let intrusion = outside.next_packet();
        exchange.expect_drop("wrong_source", &outside.socket, call.targets[0], &intrusion)?;
        converse(&call, &mut inside, &mut listener)?;
    }
    Ok(())
}

#[test]
fn a_latch_outlives_a_crash_of_the_translator_and_stays_closed_to_strangers() -> Result<()> {
    let _machine = share_machine();
    for variant in BOTH {
        let folder = tempfile::tempdir()?;
        let mut exchange =
            Exchange::new(variant, &format!("--state-dir {}", folder.path().display()))?;
        let Phones { mut nat, ends, mut last_port } = Phones::new(&exchange)?;
        let mut phone = Talker::on(&exchange.near, exchange.near.port.ipv4, 0)?;
        let mut stranger = Talker::on(&exchange.near, exchange.near.port.ipv4, 0)?;
        let mut far = Talker::on(&exchange.far, exchange.far.port.ipv4, 0)?;
        remap(&mut nat, &mut last_port, &phone, 3)?;
        // The address of the SIP, which is the better match.
        remap(&mut nat, &mut last_port, &stranger, 1)?;
        let call = exchange.call(ends.each_ref(), [phone.address(), far.address()])?;
        converse(&call, &mut phone, &mut far)?;
        let targets = call.targets;

        exchange.home.translator.restart()?;
        far.say(targets[1], &phone)?;
        let intrusion = stranger.next_packet();
        exchange.expect_drop("wrong_source", &stranger.socket, targets[0], &intrusion)?;
        remap(&mut nat, &mut last_port, &phone, 4)?;
        phone.say(targets[0], &far)?;
        far.say(targets[1], &phone)?;
    }
    Ok(())
}
