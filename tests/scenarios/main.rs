//! The real daemons with real sockets and peers, in network namespaces. Needs root.

mod access;
mod api_text;
mod binding_owners;
mod buffering;
mod clock_steps;
mod cluster;
mod command_line;
mod connections;
mod context;
mod context_limits;
mod core;
mod crashes;
mod destinations;
mod dns;
mod doctor;
mod durability;
mod guest;
mod handover;
mod host;
mod icmp;
mod interfaces;
mod latching;
mod links;
mod listeners;
mod listings;
mod lost_answers;
mod marking;
mod memory_datapath;
mod monitoring;
mod nat;
mod ng;
mod ng_flags;
mod operator;
mod optimization;
mod overload;
mod peers;
mod phone_features;
mod phone_port;
mod phones;
mod pool;
mod records;
mod redis_restarts;
mod released_stores;
mod released_translator;
mod reload;
mod restarts;
mod roaming;
mod routes;
mod splicing;
mod start_up;
mod storage;
mod support;
mod transfers;
mod translator;
mod transports;
mod upgrade;
mod users;
mod zrtp;

use std::{
    path::{Path, PathBuf},
    sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use anyhow::Result;
use testbed::{
    Device, Distances, Home, Host, TwoHomes, World,
    call::{Call, Load, Party, Report},
};
use translator_user::Attach;

const LOAD: Load = Load { packets: 500, bits: 2e6 };

static MACHINE: RwLock<()> = RwLock::new(());

/// For a test that may run beside others.
fn share_machine() -> RwLockReadGuard<'static, ()> {
    MACHINE.read().unwrap_or_else(PoisonError::into_inner)
}

/// For a test that loads the machine or measures time.
fn own_machine() -> RwLockWriteGuard<'static, ()> {
    MACHINE.write().unwrap_or_else(PoisonError::into_inner)
}

fn trim() -> PathBuf {
    let path = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("trim");
    assert!(
        path.exists(),
        "{} is not built; run the tests with `cargo xtask test`",
        path.display()
    );
    path
}

/// The program of the released commit.
fn released_trim() -> PathBuf {
    let path = trim().ancestors().nth(2).unwrap().join("released/e7ba6b7/trim");
    assert!(path.exists(), "{} is not built; run `cargo xtask build-released`", path.display());
    path
}

fn world(attach: Attach) -> Result<World> {
    World::new(&trim(), attach)
}

/// A mobile device, its home network, and a plain correspondent that the AS trusts.
struct Basic {
    world: World,
    home: Home,
    alice: Device,
    far_host: Host,
    mobile: Party,
    plain: Party,
}

impl Basic {
    fn new(attach: Attach) -> Result<Self> {
        Self::with(world(attach)?, "", |world, home| world.device("alice", home.sip, ""))
    }

    fn with(
        world: World,
        server_flags: &str,
        device: impl FnOnce(&World, &Home) -> Result<Device>,
    ) -> Result<Self> {
        Self::with_flags(world, [server_flags, ""], device)
    }

    /// The translator and the AS keep their state in `folder`/home, and the agent in
    /// `folder`/device.
    fn stored(attach: Attach, folder: &Path, server_flags: &str) -> Result<Self> {
        let [at_home, on_device] =
            ["home", "device"].map(|name| format!("--state-dir {}", folder.join(name).display()));
        let flags = [&format!("{at_home} {server_flags}"), &*at_home];
        Self::with_flags(world(attach)?, flags, |world, home| {
            world.device("alice", home.sip, &on_device)
        })
    }

    fn with_flags(
        world: World,
        [server_flags, translator_flags]: [&str; 2],
        device: impl FnOnce(&World, &Home) -> Result<Device>,
    ) -> Result<Self> {
        let far_host = world.host()?;
        let far_address = world.address(&far_host.port);
        let home = world.home(
            world.host()?,
            &format!("--trust {far_address} {server_flags}"),
            translator_flags,
        )?;
        let alice = device(&world, &home)?;
        let mobile = Party::on(&alice)?;
        let plain = Party::new(&far_host.namespace, "carol", far_address)?;
        Ok(Self { world, home, alice, far_host, mobile, plain })
    }

    fn call_out(&self, load: Load) -> Result<Call> {
        Call::start(&self.mobile, self.alice.proxy(), &self.plain.phone.uri, &self.plain, load)
    }

    fn call_in(&self, load: Load) -> Result<Call> {
        Call::start(&self.plain, self.home.sip, &self.alice.user, &self.mobile, load)
    }

    /// Stops the traffic, hangs up at the device, and waits until nothing is left of the call.
    fn hang_up(&self, call: Call) -> Result<Report> {
        let session = call.sessions[0];
        let report = call.finish()?;
        self.mobile.phone.hang_up(session)?;
        self.plain.phone.ended()?;
        self.wait_until_freed().map(|()| report)
    }

    fn wait_until_freed(&self) -> Result<()> {
        testbed::wait_until("all bindings to be freed", || {
            Ok(self.home.stats()?.bindings == 0
                && self.alice.status()?.translator.is_some_and(|stats| stats.bindings == 0))
        })
    }
}

/// Far enough apart for packets on a direct path to overtake those on the anchored one.
fn two_homes(attach: Attach, optimize_after: [&str; 2]) -> Result<TwoHomes> {
    let flags =
        optimize_after.map(|after| format!("--optimize-after {after} --optimize-jitter 200ms"));
    let distances =
        Distances { to_own_home: 10, to_other_home: 10, between_homes: 10, direct: [0, 0] };
    TwoHomes::new(world(attach)?, [&flags[0], &flags[1]], distances)
}

/// A call from Alice to Bob, and the phones that it needs.
fn call_between(network: &TwoHomes) -> Result<(Call, [Party; 2])> {
    let [alice, bob] = &network.devices;
    let parties = [Party::on(alice)?, Party::on(bob)?];
    Ok((Call::start(&parties[0], alice.proxy(), &bob.user, &parties[1], LOAD)?, parties))
}

fn forwarded(home: &Home) -> Result<u64> {
    let stats = home.stats()?;
    Ok(stats.packets["forwarded_xdp"] + stats.packets["forwarded_tc"])
}

/// Whether a call's media passes a home's translator, judged by its counters. A few probes always
/// may.
fn carries(home: &Home, call: &Call) -> Result<bool> {
    call.wait_for(100)?;
    let before = forwarded(home)?;
    call.wait_for(100)?;
    Ok(forwarded(home)? - before > 20)
}
