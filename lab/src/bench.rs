//! The cost of one RTP packet from a sender's socket, through the system under test, into a receiver's socket.
//!
//! One pinned thread sends and receives, and the kernel does the forwarding on
//! the same core, so elapsed time is the whole cost.

use std::{
    net::{SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    sys::resource::{Resource, getrlimit, setrlimit},
    unistd::Pid,
};
use sip_control::media::Protocol;
use testbed::{
    Home, Process, World,
    control::{Control, leg},
    quantile,
    rtp::{PACKET_LEN, enlarge_buffer},
};
use translator_user::Attach;

use crate::{Progress, trim};

const ROUND: Duration = Duration::from_millis(500);
/// Packets sent before the receiver is emptied.
const BATCH: usize = 50;

#[derive(clap::Args)]
pub struct Arguments {
    /// Rounds of half a second for each system
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..=1000))]
    runs: u16,
    /// Calls that the packets are spread over
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..=5000))]
    calls: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum System {
    Routing,
    Nftables,
    Trim(Attach),
}

/// The offloads of the sender's and the receiver's veth.
#[derive(Clone, Copy, PartialEq)]
enum Links {
    Default,
    /// Native XDP needs finished checksums, and a peer that polls.
    ForXdp,
}

struct Rig {
    system: System,
    links: Links,
    senders: Vec<UdpSocket>,
    receiver: UdpSocket,
    translator: Option<(Process, Control)>,
    microseconds: Vec<f64>,
    sent: u64,
    delivered: u64,
    _world: World,
}

impl Rig {
    /// The system under test is the router between two hosts.
    fn new(system: System, links: Links, calls: u16) -> Result<Self> {
        let world = World::new(&trim()?, Attach::Auto)?;
        let (from, to, router) = (world.host()?, world.host()?, &world.internet.router);
        if links == Links::ForXdp {
            [&from, &to].iter().try_for_each(|host| host.namespace.run("ethtool -K eth0 tx off gro on").map(drop))?;
        }
        let receiver = to.namespace.udp((to.port.ipv4, 5000))?;
        enlarge_buffer(&receiver)?;
        receiver.set_nonblocking(true)?;
        let (relay, far) = (SocketAddr::from(([10, 1, 0, 1], 10_000)), receiver.local_addr()?);
        let mut translator = None;
        match system {
            System::Routing => {}
            System::Nftables => {
                router.run("nft add table ip relay")?;
                router.run("nft add chain ip relay in { type nat hook prerouting priority -100 ; }")?;
                router.run("nft add chain ip relay out { type nat hook postrouting priority 100 ; }")?;
                router.run(&format!("nft add rule ip relay in udp dport {} dnat to {far}", relay.port()))?;
                router.run(&format!("nft add rule ip relay out udp dport {} snat to {}", far.port(), relay.ip()))?;
            }
            System::Trim(attach) => {
                let (interfaces, attach) =
                    (format!("{} {}", from.port.peer_name, to.port.peer_name), format!("{attach:?}").to_lowercase());
                let arguments = format!(
                    "translator --interface {interfaces} --address {} --listen {} --attach {attach}",
                    relay.ip(),
                    Home::CONTROL
                );
                translator = Some((world.daemon(router, &arguments)?, Control::connect(router)?));
            }
        }
        let senders = (0..calls).map(|_| {
            let socket = from.namespace.udp((from.port.ipv4, 0))?;
            socket.connect(match &mut translator {
                Some((_, control)) => {
                    (relay.ip(), control.create(Protocol::Udp, leg(socket.local_addr()?), leg(far))?.ports[0]).into()
                }
                None if system == System::Nftables => relay,
                None => far,
            })?;
            Ok(socket)
        });
        let senders = senders.collect::<Result<_>>()?;
        Ok(Self {
            system,
            links,
            senders,
            receiver,
            translator,
            microseconds: Vec::new(),
            sent: 0,
            delivered: 0,
            _world: world,
        })
    }

    /// Returns the microseconds for each delivered packet.
    fn round(&mut self) -> Result<f64> {
        let (start, before, mut packet) = (Instant::now(), self.delivered, [0x80; PACKET_LEN]);
        let mut senders = self.senders.iter().cycle();
        while start.elapsed() < ROUND {
            for sender in senders.by_ref().take(BATCH) {
                sender.send(&packet)?;
                self.sent += 1;
            }
            while self.receiver.recv(&mut packet).is_ok() {
                self.delivered += 1;
            }
        }
        ensure!(self.delivered > before, "{} delivered nothing", self.name());
        Ok(start.elapsed().as_secs_f64() * 1e6 / (self.delivered - before) as f64)
    }

    fn name(&self) -> &'static str {
        match self.system {
            System::Routing => "plain routing",
            System::Nftables => "nftables NAT",
            System::Trim(Attach::Xdp) => "trim, XDP",
            System::Trim(_) => "trim, TC",
        }
    }

    /// The figure is worthless if the packets took another hook than the one named.
    fn check_hook(&mut self) -> Result<()> {
        let Some((_, control)) = &mut self.translator else { return Ok(()) };
        let counter = if self.system == System::Trim(Attach::Xdp) { "forwarded_xdp" } else { "forwarded_tc" };
        let counted = control.stats()?.packets[counter];
        ensure!(
            counted as f64 > self.delivered as f64 * 0.99,
            "only {counted} of {} packets count as {counter}",
            self.delivered
        );
        Ok(())
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let systems = [System::Routing, System::Nftables, System::Trim(Attach::Tc), System::Trim(Attach::Xdp)];
    let plan = systems[..3]
        .iter()
        .map(|system| (*system, Links::Default))
        .chain(systems.map(|system| (system, Links::ForXdp)));
    let mut rigs = plan.map(|(system, links)| Rig::new(system, links, arguments.calls)).collect::<Result<Vec<_>>>()?;

    let (this_thread, mut one_core) = (Pid::from_raw(0), CpuSet::new());
    let allowed = sched_getaffinity(this_thread)?;
    one_core.set((0..CpuSet::count()).rfind(|core| allowed.is_set(*core) == Ok(true)).unwrap_or(0))?;
    sched_setaffinity(this_thread, &one_core)?;
    rigs.iter_mut().try_for_each(|rig| rig.round().map(drop))?;
    let progress = Progress::new("round", arguments.runs.into())?;
    for _ in 0..arguments.runs {
        for rig in &mut rigs {
            let cost = rig.round()?;
            rig.microseconds.push(cost);
        }
        progress.step();
    }
    drop(progress);
    rigs.iter_mut().try_for_each(Rig::check_hook)?;

    println!(
        "{PACKET_LEN}-byte RTP over veth, {} calls, one core, sender and receiver included; {} interleaved rounds",
        arguments.calls, arguments.runs
    );
    for (links, heading) in [(Links::Default, "default offloads"), (Links::ForXdp, "tx off, gro on")] {
        println!("\n{heading:<18}µs/packet   quartiles   to routing   lost");
        let mut routing = None;
        for rig in rigs.iter().filter(|rig| rig.links == links) {
            let [low, median, high] = [0.25, 0.5, 0.75].map(|fraction| quantile(&rig.microseconds, fraction));
            let ratio = median / *routing.get_or_insert(median);
            println!(
                "  {:<16}{median:>9.2}   {low:.2}-{high:.2}   {ratio:>10.2}   {:>4}",
                rig.name(),
                rig.sent - rig.delivered
            );
        }
    }
    Ok(())
}
