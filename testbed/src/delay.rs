//! A delay element for kernels without netem: the router detours packets through a TUN device, and
//! a thread gives them back later.

use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io::{Read, Write},
    net::IpAddr,
    os::fd::AsFd,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use anyhow::Result;
use etherparse::IpSlice;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::{Namespace, Port, tun::open_tun};

/// Packets on their way. At a gigabit that is still over a second.
const MAX_IN_FLIGHT: usize = 200_000;

type Delays = Mutex<HashMap<(IpAddr, IpAddr), Duration>>;

/// Its thread ends when it is dropped.
pub struct DelayLine(Arc<Delays>);

impl DelayLine {
    pub fn start(router: &Namespace) -> Result<Self> {
        let tun = open_tun(router, "delay")?;
        router.run("ip link set delay up mtu 65000 txqueuelen 32767")?;
        router.run("ip route add default dev delay table 100")?;
        let delays = Arc::new(Delays::default());
        let known = Arc::downgrade(&delays);
        std::thread::spawn(move || run(&tun, &known));
        Ok(Self(delays))
    }

    pub fn add(&self, from: &Port, to: &Port, delay: Duration) -> Result<()> {
        if self.0.lock().expect("no holder panics").insert((from.ipv4, to.ipv4), delay).is_none() {
            from.router.run(&format!(
                "ip rule add iif {} to {} lookup 100 pref 100",
                from.peer_name, to.ipv4
            ))?;
        }
        Ok(())
    }
}

fn run(mut tun: &File, delays: &Weak<Delays>) {
    let mut in_flight: BTreeMap<(Instant, u64), Vec<u8>> = BTreeMap::new();
    let mut buffer = vec![0; 1 << 16];
    let mut serial = 0;
    while let Some(delays) = delays.upgrade() {
        while let Ok(length) = tun.read(&mut buffer) {
            let ends = IpSlice::from_slice(&buffer[..length])
                .ok()
                .map(|ip| (ip.source_addr(), ip.destination_addr()));
            let delay =
                ends.and_then(|ends| delays.lock().expect("no holder panics").get(&ends).copied());
            if let Some(delay) = delay.filter(|_| in_flight.len() < MAX_IN_FLIGHT) {
                serial += 1;
                in_flight.insert((Instant::now() + delay, serial), buffer[..length].to_vec());
            }
        }
        drop(delays);
        let now = Instant::now();
        while let Some(due) = in_flight.first_entry().filter(|entry| entry.key().0 <= now) {
            let _ = tun.write(&due.remove());
        }
        let wait = in_flight.keys().next().map_or(Duration::from_millis(100), |(due, _)| {
            due.saturating_duration_since(Instant::now())
        });
        let _ = ppoll(&mut [PollFd::new(tun.as_fd(), PollFlags::POLLIN)], Some(wait.into()), None);
    }
}
