//! Two hosts, and the system under test on the router between them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use sip_control::media::{LegSpec, MediaAddress, Protocol, Rtp, SourcePort};
use testbed::{
    Home, Host, Namespace, Process, World,
    control::{Control, leg},
    ng, wait_until,
};
use translator_user::Attach;

use super::baselines::BaselineProgram;
use crate::trim;

pub const RECEIVER_PORT: u16 = 5000;
/// What the default ports of one address hold.
pub const CALLS_PER_ADDRESS: usize = 5692;
const RELAY: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    /// The packets end where the relay would be.
    SenderAlone,
    BareRedirect,
    Routing,
    Nftables,
    Rtpengine,
    Trim(Attach),
}

impl System {
    pub fn name(self) -> &'static str {
        match self {
            Self::SenderAlone => "sender alone",
            Self::BareRedirect => "bare XDP redirect",
            Self::Routing => "plain routing",
            Self::Nftables => "nftables NAT",
            Self::Rtpengine => "rtpengine",
            Self::Trim(Attach::Xdp) => "trim, XDP",
            Self::Trim(_) => "trim, TC",
        }
    }
}

/// The cores that this process may use.
pub fn cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(nix::unistd::getpid())?;
    Ok((0..CpuSet::count()).rev().filter(|core| allowed.is_set(*core) == Ok(true)).collect())
}

/// Binds the calling thread, and the programs that it starts, to one core.
pub fn pin(core: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &only)?)
}

/// In user space, with one worker, on the default ports of trim.
pub fn rtpengine(host: &Namespace, address: IpAddr) -> Result<Process> {
    let flags = "--config-file=none --foreground --log-stderr --log-level=3 --table=-1 \
                 --num-threads=1 --timeout=3600";
    let process = host.spawn(&format!(
        "rtpengine {flags} --port-min=10000 --port-max=32767 --interface={address} --listen-ng={}",
        ng::ADDRESS
    ))?;
    wait_until("rtpengine to listen", || host.is_listening(ng::ADDRESS.port()))?;
    Ok(process)
}

enum Relay {
    Kernel,
    Redirect { _program: BaselineProgram },
    Rtpengine { client: ng::Client, _process: Process },
    Trim { control: Control, _process: Process },
}

pub struct Rig {
    pub system: System,
    pub from: Host,
    pub to: Host,
    relay: Relay,
    world: World,
}

impl Rig {
    /// Native XDP on a veth needs finished checksums and a peer that polls, which `for_xdp` gives
    /// every system alike.
    pub fn new(system: System, for_xdp: bool, calls: usize) -> Result<Self> {
        let world = World::new(&trim()?, Attach::Auto)?;
        let from = world.host()?;
        let to = world.host()?;
        let router = &world.internet.router;
        for host in [&from, &to].into_iter().filter(|_| for_xdp) {
            host.namespace.run("ethtool -K eth0 tx off gro on")?;
        }
        let near = &from.port.peer_name;
        let far = &to.port.peer_name;
        let relay = match system {
            System::SenderAlone | System::Routing => Relay::Kernel,
            System::BareRedirect => {
                Relay::Redirect { _program: BaselineProgram::redirect(router, near, far)? }
            }
            System::Nftables => {
                router.run("nft add table ip relay")?;
                router.run(
                    "nft add chain ip relay in { type nat hook prerouting priority -100 ; }",
                )?;
                router.run(
                    "nft add chain ip relay out { type nat hook postrouting priority 100 ; }",
                )?;
                router.run(&format!(
                    "nft add rule ip relay in ip daddr {RELAY} dnat to {}",
                    to.port.ipv4
                ))?;
                router.run(&format!("nft add rule ip relay out oifname {far} snat to {RELAY}"))?;
                Relay::Kernel
            }
            System::Rtpengine => Relay::Rtpengine {
                _process: rtpengine(router, RELAY.into())?,
                client: ng::Client::connect(router)?,
            },
            System::Trim(attach) => {
                let more: Vec<String> = (1..calls.div_ceil(CALLS_PER_ADDRESS))
                    .map(|number| format!("10.1.0.{}", 100 + number))
                    .collect();
                more.iter().try_for_each(|address| {
                    router.run(&format!("ip address add {address}/24 dev {near}")).map(drop)
                })?;
                let flags = format!(
                    "--interface {near} {far} --listen {} --attach {attach:?}",
                    Home::CONTROL
                )
                .to_lowercase();
                let _process = world.daemon(
                    router,
                    &format!("translator {flags} --address {RELAY} {}", more.join(" ")),
                )?;
                Relay::Trim { control: Control::connect(router)?, _process }
            }
        };
        Ok(Self { system, from, to, relay, world })
    }

    /// Sets up a call from `sender` to this port of the other host, and returns where to send. A
    /// TCP sender has port 0.
    pub fn call(
        &mut self,
        protocol: Protocol,
        sender: SocketAddr,
        port: u16,
    ) -> Result<SocketAddr> {
        let receiver = SocketAddr::new(self.to.port.ipv4, port);
        Ok(match &mut self.relay {
            Relay::Trim { control, .. } => {
                let source_port =
                    if sender.port() == 0 { SourcePort::Latch } else { SourcePort::Exact };
                let near = LegSpec {
                    remote: Some(MediaAddress::new(sender.ip(), sender.port())),
                    source_port,
                    // As the AS asks for it.
                    rtp: Some(Rtp { clock_rate: 8000, ..Rtp::default() }),
                    ..LegSpec::default()
                };
                let anchor = control.create(protocol, near, leg(receiver))?;
                SocketAddr::new(anchor.addresses[0], anchor.ports[0])
            }
            Relay::Rtpengine { client, .. } => {
                client.call(&sender.to_string(), [sender, receiver], &[])?[0]
            }
            _ if self.system == System::Nftables => SocketAddr::new(RELAY.into(), port),
            _ => receiver,
        })
    }

    /// A sink where this system's packets end.
    pub fn sink(&self) -> Result<BaselineProgram> {
        match self.system {
            System::SenderAlone => {
                BaselineProgram::sink(&self.world.internet.router, &self.from.port.peer_name)
            }
            _ => BaselineProgram::sink(&self.to.namespace, &self.to.port.name),
        }
    }

    /// A figure is worthless if its packets took another hook than the one named.
    pub fn check_hook(&mut self) -> Result<()> {
        let Relay::Trim { control, .. } = &mut self.relay else { return Ok(()) };
        let packets = control.stats()?.packets;
        let [xdp, tc] = [packets["forwarded_xdp"], packets["forwarded_tc"]];
        let (named, other) =
            if self.system == System::Trim(Attach::Xdp) { (xdp, tc) } else { (tc, xdp) };
        ensure!(
            named > other * 100,
            "{} forwarded {xdp} packets in XDP and {tc} in TC",
            self.system.name()
        );
        Ok(())
    }
}
