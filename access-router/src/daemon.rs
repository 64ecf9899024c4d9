//! Connects the router to raw sockets, the host's routing and the clock.

use std::{
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6},
    os::fd::AsRawFd,
};

use daemon_support::{
    Supervisor,
    host::{Link, Network},
    monitoring::{self, Reading},
    privileges::{self, CapabilitySet},
};
use ipnet::Ipv6Net;
use sip_control::time::Clock;
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::watch,
    task::JoinSet,
};
use translator_user::{control, kernel::Tap, preflight};

use crate::{
    Config, Counts, Effect, Router,
    host::{End, Host, Route, Tunnel},
    message::Carrier,
    socket::RawSocket,
};

const ETHERNET_LEN: usize = 14;
/// Frames read in one go, so that messages get their turn.
const READ_BATCH: usize = 256;
const METRIC: u32 = 1;

/// The settings of the router as a process on a host.
pub struct DaemonConfig {
    /// The settings of its state machine.
    pub router: Config,
    /// The name of the access link.
    pub interface: String,
    /// Where `/metrics` and `/healthz` are served, if anywhere.
    pub metrics: Option<SocketAddr>,
}

/// The reason why the router could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The interface, the TAP device or the listener for metrics could not be had.
    #[error(transparent)]
    Host(#[from] translator_user::Error),
    /// The access link lacks the configured address, or its prefix is longer than 64 bits.
    #[error(
        "{interface} does not have {address}; give --address as the router has it there, with a \
         prefix of 64 bits or fewer"
    )]
    NoAddress {
        /// The access link's name.
        interface: String,
        /// The configured address.
        address: Ipv6Addr,
    },
    /// The host does not forward IPv6.
    #[error("this host does not forward IPv6; set net.ipv6.conf.all.forwarding=1")]
    NoForwarding,
    /// A raw socket or netlink could not be used.
    #[error(
        "cannot open its sockets and links: {0}; it needs root, or CAP_NET_ADMIN and CAP_NET_RAW"
    )]
    Start(#[from] io::Error),
}

/// Finds the access link.
///
/// # Errors
///
/// When it is not there or lacks the address, or the host does not forward IPv6.
pub fn check_link<'a>(
    network: &'a Network,
    interface: &str,
    address: Ipv6Net,
) -> Result<&'a Link, Error> {
    let link = preflight::interface(network, interface)?;
    if !link.addresses.contains(&address.addr().into()) || address.prefix_len() > 64 {
        return Err(Error::NoAddress { interface: interface.to_owned(), address: address.addr() });
    }
    if std::fs::read_to_string("/proc/sys/net/ipv6/conf/all/forwarding")?.trim() == "0" {
        return Err(Error::NoForwarding);
    }
    Ok(link)
}

/// The sockets and links with which the router's effects are carried out.
struct Datapath {
    host: Host,
    ifindex: u32,
    address: Ipv6Addr,
    tap: Tap,
    icmp: RawSocket,
    mobility: RawSocket,
    packets: RawSocket,
}

impl Datapath {
    async fn new(config: &DaemonConfig) -> Result<Self, Error> {
        let network = Network::read().await?;
        let interface = &config.interface;
        let address = config.router.address;
        let link = check_link(&network, interface, address)?;
        let datapath = Self {
            icmp: RawSocket::open(Carrier::Icmp, Ipv6Addr::UNSPECIFIED, Some(interface))?,
            mobility: RawSocket::open(Carrier::Mobility, address.addr(), None)?,
            packets: RawSocket::for_packets(interface)?,
            host: Host::connect()?,
            ifindex: link.index,
            address: address.addr(),
            tap: Tap::create()?,
        };
        datapath.tap.lengthen_queue().await?;
        datapath.host.set_tap_up(datapath.tap.ifindex).await?;
        // A run that was killed has left its tunnels.
        for stale in
            network.links.iter().filter(|link| link.name.starts_with(&datapath.tunnel_prefix()))
        {
            datapath.host.remove_link(&stale.name).await?;
        }
        Ok(datapath)
    }

    /// One host may run a router for each of several links.
    fn tunnel_prefix(&self) -> String {
        format!("trim{:04x}-", self.ifindex as u16)
    }

    async fn carry_out(&self, effect: &Effect) -> io::Result<()> {
        let name = |id: u32| format!("{}{id:06x}", self.tunnel_prefix());
        let to_tap = |address: Ipv6Addr| Route {
            destination: IpAddr::from(address).into(),
            gateway: None,
            ifindex: self.tap.ifindex,
            metric: METRIC,
        };
        match *effect {
            Effect::Send(Carrier::Icmp, to, ref bytes) => self.icmp.send(to, bytes).await,
            Effect::Send(Carrier::Mobility, to, ref bytes) => self.mobility.send(to, bytes).await,
            Effect::OpenTunnel { id, address, device } => {
                let tunnel = Tunnel {
                    name: &name(id),
                    id,
                    end: End::Router,
                    local: self.address,
                    remote: device,
                    over: None,
                };
                let ifindex = self.host.open_tunnel(&tunnel).await?;
                self.host
                    .set_route(Route::through_tunnel(IpAddr::from(address).into(), ifindex, METRIC))
                    .await
            }
            Effect::Divert(address) => self.host.set_route(to_tap(address)).await,
            Effect::Meet(arrival) => {
                self.host.add_neighbour(self.ifindex, arrival.address.into(), arrival.mac).await
            }
            Effect::Deliver(address, ref packet) => {
                self.packets.send(SocketAddrV6::new(address, 0, 0, 0), packet).await
            }
            Effect::EndDiversion(address) => self.host.remove_route(to_tap(address)).await,
            Effect::CloseTunnel(id) => self.host.remove_link(&name(id)).await,
        }
    }

    async fn apply_effects(&self, router: &mut Router, clock: Clock) {
        let mut has_failed = false;
        while let Some(effect) = router.poll_effect() {
            // The device must not be told of what has not been done.
            if std::mem::take(&mut has_failed) && matches!(effect, Effect::Send(..)) {
                continue;
            }
            match (self.carry_out(&effect).await, effect) {
                (Ok(()), _) => {}
                (Err(_), Effect::Deliver(..)) => router.note_undelivered(),
                (Err(error), Effect::OpenTunnel { address, .. } | Effect::Divert(address)) => {
                    tracing::warn!(%address, "cannot route a device's packets: {error}");
                    router.forget(clock.now(), address);
                    has_failed = true;
                }
                (Err(error), _) => tracing::debug!("{error}"),
            }
        }
    }
}

/// What the metrics show of the router.
#[derive(Clone, Copy, Default)]
struct Snapshot {
    counts: Counts,
    visitors: usize,
    buffered: usize,
}

fn reading(Snapshot { counts, visitors, buffered }: Snapshot) -> Reading {
    Reading::default()
        .gauge("router_visitors", "Devices that have a tunnel", visitors)
        .gauge("router_buffered_bytes", "Packets that are being held", buffered)
        .counter("router_arrivals", "Devices that have announced themselves", counts.arrivals)
        .counter(
            "router_refusals",
            "Requests with a wrong seal, or beyond a limit",
            counts.refusals,
        )
        .counter(
            "router_lost_packets",
            "Packets that were held in vain, or found no room",
            counts.lost,
        )
}

/// Runs the router until `stop`, and then closes its tunnels.
///
/// # Errors
///
/// When the host lacks a privilege, the interface or the address.
pub async fn run(config: DaemonConfig, stop: impl Future<Output = ()>) -> Result<(), Error> {
    run_supervised(config, Supervisor::default(), stop).await
}

/// As [`run`]. It tells `supervisor` when it is ready, and gives that one's settings to
/// [`Router::reload`].
///
/// # Errors
///
/// As for [`run`].
pub async fn run_supervised(
    config: DaemonConfig,
    mut supervisor: Supervisor<Config>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let datapath = Datapath::new(&config).await?;
    let (state, watched) = watch::channel(Snapshot::default());
    let mut tasks = JoinSet::new();
    if let Some(address) = config.metrics {
        let pages =
            monitoring::router(move || std::future::ready(Some(reading(*watched.borrow()))));
        tasks.spawn(monitoring::serve_pages(control::listen(address).await?, pages));
    }
    // SAFETY: `datapath` keeps the descriptor open, and is dropped after `tap`.
    let tap =
        unsafe { AsyncFd::register_with_interest(datapath.tap.as_raw_fd(), Interest::READABLE) }
            .map_err(io::Error::from)?;
    privileges::keep_only(CapabilitySet::NET_ADMIN);
    tracing::info!("ready: {} on {}", config.router.address, config.interface);
    supervisor.report_ready();
    let clock = Clock::since_epoch();
    let mut router = Router::new(config.router);
    let mut stop = std::pin::pin!(stop);
    router.set_wall_clock(clock.wall_clock());
    let mut buffer = vec![0; ETHERNET_LEN + (1 << 16)];
    loop {
        tokio::select! {
            (from, bytes) = datapath.icmp.receive() => {
                router.handle_message(clock.now(), Carrier::Icmp, from, &bytes);
            }
            (from, bytes) = datapath.mobility.receive() => {
                router.handle_message(clock.now(), Carrier::Mobility, from, &bytes);
            }
            Ok(mut ready) = tap.readable() => {
                let mut take = |frame: &[u8]| {
                    let packet = frame.get(ETHERNET_LEN..).unwrap_or_default();
                    router.handle_packet(clock.now(), packet);
                };
                let read_one = |_| datapath.tap.read(&mut buffer).map(&mut take);
                if (0..READ_BATCH).map(read_one).any(|frame| frame.is_none()) {
                    ready.clear_ready();
                }
            }
            () = clock.sleep_until(router.poll_timeout()) => router.handle_timeout(clock.now()),
            Some(config) = supervisor.next_reload() => router.reload(config),
            () = &mut stop => break,
        }
        datapath.apply_effects(&mut router, clock).await;
        state.send_replace(Snapshot {
            counts: router.counts,
            visitors: router.visitor_count(),
            buffered: router.buffered_bytes(),
        });
    }
    router.forget_all(clock.now());
    datapath.apply_effects(&mut router, clock).await;
    Ok(())
}
