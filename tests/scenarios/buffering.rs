//! Hard handovers with in-home buffering.

use std::time::Duration;

use anyhow::Result;
use serde_json::Value;
use testbed::{
    Device,
    call::{Call, Party},
    phone::{audio, description, destination},
    rtp::{Path, Stream, enlarge_buffer},
    wait_until,
};
use translator_user::{Attach, BufferLimits};

use crate::{Basic, LOAD, call_between, carries, own_machine, share_machine, two_homes, world};

/// Announced outages of 0.4, 1 and 3 s, on a device with one radio at a time.
fn three_outages(
    device: &Device,
    call: Call,
    after_each: impl Fn(&Call) -> Result<()>,
) -> Result<()> {
    device.cellular.cut()?;
    for (outage_ms, to) in [(400, &device.cellular), (1000, &device.wlan), (3000, &device.cellular)]
    {
        after_each(&call)?;
        device.switch_radio(to, Duration::from_millis(outage_ms))?;
        call.wait_for(u64::from(LOAD.packets) * outage_ms / 1000)?;
    }
    after_each(&call)?;
    let report = call.finish()?;
    println!("{report}");
    assert!(report.is_complete_and_in_order(), "{report}");
    assert!(
        report.rtp.iter().all(|tally| tally.longest_gap >= Duration::from_secs(3)),
        "the outage must be real: {report}"
    );
    Ok(())
}

fn anchored_outages(attach: Attach) -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(attach)?;
    let call = setup.call_out(LOAD)?;
    three_outages(&setup.alice, call, |call| call.wait_for(50))
}

fn optimized_outages(attach: Attach) -> Result<()> {
    let _machine = share_machine();
    let setup = two_homes(attach, ["0s", "0s"])?;
    let (call, _phones) = call_between(&setup)?;
    three_outages(&setup.devices[0], call, |call| {
        setup.wait_until_direct()?;
        assert!(!carries(&setup.homes[0], call)?);
        Ok(())
    })
}

#[test]
fn outages_of_an_anchored_call_under_xdp_lose_and_reorder_nothing() -> Result<()> {
    anchored_outages(Attach::Xdp)
}

#[test]
fn outages_of_an_anchored_call_under_tc_lose_and_reorder_nothing() -> Result<()> {
    anchored_outages(Attach::Tc)
}

#[test]
fn outages_of_an_optimized_call_under_xdp_lose_and_reorder_nothing() -> Result<()> {
    optimized_outages(Attach::Xdp)
}

#[test]
fn outages_of_an_optimized_call_under_tc_lose_and_reorder_nothing() -> Result<()> {
    optimized_outages(Attach::Tc)
}

/// Sets up audio calls, and returns each one's downlink and uplink.
fn audio_calls(
    device: &Device,
    caller: &Party,
    callee: &Party,
    count: usize,
) -> Result<(Vec<Path>, Vec<Path>)> {
    let one = |_| {
        let near = caller.namespace.udp((caller.address(), 0))?;
        let far = callee.namespace.udp((callee.address(), 0))?;
        caller.phone.dial(
            &callee.phone.uri,
            device.proxy(),
            description(caller.address(), &[audio(near.local_addr()?.port())])?,
        );
        let (_, offer) = callee
            .phone
            .pick_up(description(callee.address(), &[audio(far.local_addr()?.port())])?)?;
        let (_, answer) = caller.phone.agreed()?;
        let down = Path {
            sender: far.try_clone()?,
            destination: destination(&offer, 0)?,
            receiver: near.try_clone()?,
        };
        Ok((down, Path { sender: near, destination: destination(&answer, 0)?, receiver: far }))
    };
    (0..count).map(one).collect()
}

#[test]
fn the_default_release_fits_a_phones_socket_buffer_and_a_ten_megabit_link() -> Result<()> {
    let _machine = own_machine();
    let setup = Basic::new(Attach::Auto)?;
    let alice = &setup.alice;
    alice.cellular.limit_downlink(10_000, Duration::from_millis(50))?;
    alice.cellular.limit_uplink(10_000, Duration::from_millis(50))?;
    alice.cellular.cut()?;
    // The sockets keep their default buffer, which holds far fewer than the 1,500 packets of the
    // outage.
    let (down, up) = audio_calls(alice, &setup.mobile, &setup.plain, 1)?;
    let streams = [Stream::start(down, 500), Stream::start(up, 500)];
    streams[0].wait_for(50)?;
    alice.switch_radio(&alice.cellular, Duration::from_secs(3))?;
    streams[0].wait_for(2000)?;
    for stream in streams {
        let tally = stream.finish()?;
        assert!(tally.is_complete_and_in_order(), "{tally}");
    }
    Ok(())
}

#[test]
fn a_thousand_calls_are_buffered_at_once_and_another_goes_on() -> Result<()> {
    let _machine = own_machine();
    let (_, hard) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, hard, hard)?;
    let far_memory = |setup: &Basic| setup.home.translator.peak_memory();
    let world = world(Attach::Auto)?;
    // All thousand belong to one subscriber here, which would otherwise meet that limit first.
    let far_host = world.host()?;
    let home = world.home(world.host()?, "", "--buffer-per-subscriber 256MiB")?;
    let alice = world.device("alice", home.sip, "")?;
    let mobile = Party::on(&alice)?;
    let plain = Party::new(&far_host.namespace, "carol", far_host.port.ipv4)?;
    let setup = Basic { world, home, alice, far_host, mobile, plain };

    let bob = setup.world.device("bob", setup.home.sip, "")?;
    let (other, _) = audio_calls(&bob, &Party::on(&bob)?, &setup.plain, 1)?;
    let (down, up) = audio_calls(&setup.alice, &setup.mobile, &setup.plain, 1000)?;
    down.iter().chain(&up).chain(&other).try_for_each(|path| enlarge_buffer(&path.receiver))?;
    setup.alice.cellular.cut()?;
    let memory_before = far_memory(&setup)?;
    let streams = [Stream::start(down, 50), Stream::start(up, 5), Stream::start(other, 50)];
    streams[0].wait_for(20_000)?;
    setup.alice.switch_radio(&setup.alice.cellular, Duration::from_secs(1))?;
    wait_until("the buffer to empty", || Ok(setup.home.stats()?.buffered_bytes == 0))?;

    let [down, up, other] = streams.map(Stream::finish);
    let down = down?;
    let up = up?;
    let other = other?;
    let stats = setup.home.stats()?;
    let grown = far_memory(&setup)? - memory_before;
    println!(
        "down: {down}\nup: {up}\nother: {other}\nheld {} bytes, memory grew by {grown}",
        stats.peak_buffered_bytes
    );
    assert!([&down, &up, &other].iter().all(|tally| tally.is_complete_and_in_order()), "{stats:?}");
    assert!(stats.peak_buffered_bytes > 50_000 * 200, "a second of all calls must have been held");
    assert!(
        grown < stats.peak_buffered_bytes * 3 / 2
            && grown < BufferLimits::default().total_bytes as u64
    );
    assert!(other.longest_gap < Duration::from_millis(500), "{other}");
    Ok(())
}

#[test]
fn an_announcement_alone_buffers_until_the_next_link_appears() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let alice = &setup.alice;
    let call = setup.call_in(LOAD)?;
    alice.ctl::<Value>("announce")?;
    alice.cellular.cut()?;
    alice.wlan.cut()?;
    wait_until("packets to be held", || Ok(setup.home.stats()?.buffered_bytes > 50_000))?;
    // The same network and address again.
    alice.wlan.restore()?;
    alice.wait_until_on(&alice.wlan)?;
    call.wait_for(500)?;
    let report = call.finish()?;
    assert!(report.is_complete_and_in_order(), "{report}");
    Ok(())
}

#[test]
fn a_device_that_never_returns_frees_everything() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::with(world(Attach::Auto)?, "--longest-hold 1s", |world, home| {
        world.device("alice", home.sip, "")
    })?;
    let (down, _) = audio_calls(&setup.alice, &setup.mobile, &setup.plain, 1)?;
    let _stream = Stream::start(down, 500);
    setup.alice.cellular.cut()?;
    setup.alice.ctl::<Value>("announce")?;
    setup.alice.wlan.cut()?;
    setup.plain.phone.ended()?;
    wait_until("the binding to be freed", || Ok(setup.home.stats()?.bindings == 0))?;
    let stats = setup.home.stats()?;
    assert!(stats.buffered_bytes == 0 && stats.drops["binding_freed"] > 100, "{stats:?}");
    Ok(())
}
