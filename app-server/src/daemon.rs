//! Connects the server to sockets, translators and the clock.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use sip_control::{
    syntax::Host,
    time::{Clock, earliest},
    transport::{Event, ListenError, Sockets, Tls},
};
use tokio::sync::mpsc;
use translator_user::{
    Handle,
    control::{self, MediaLink, Request},
    host::Network,
};

use crate::{Config, Server, api::Api};

/// How long a stopping AS waits for its BYEs to be answered.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

/// Timers run this coarsely. SIP's shortest is ten times as long.
const TICK: Duration = Duration::from_millis(20);

pub struct DaemonConfig {
    /// A wildcard among its addresses stands for those that the host has now.
    pub server: Config,
    pub translators: Vec<SocketAddr>,
    pub api: SocketAddr,
    pub tls: Tls,
    /// The public address of a local one, behind one-to-one NAT.
    pub advertised: HashMap<IpAddr, IpAddr>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Sip(#[from] ListenError),
    #[error(transparent)]
    Host(#[from] translator_user::Error),
}

/// Connecting a UDP socket only looks up the route; nothing is sent.
fn source_for(peer: IpAddr) -> Option<IpAddr> {
    let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((peer, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// SIP must name the address that it speaks from, so each gets a socket of its own.
async fn listen(sockets: &mut Sockets, wanted: &[SocketAddr]) -> Result<Vec<SocketAddr>, Error> {
    let mut bound = Vec::new();
    for address in wanted {
        let mut hosts = vec![address.ip()];
        if address.ip().is_unspecified() {
            hosts = Network::read().await?.links.into_iter().flat_map(|link| link.addresses).collect();
            hosts.retain(|host| host.is_ipv4() == address.is_ipv4());
            hosts.sort_by_key(|host| (host.is_loopback(), *host));
            hosts.dedup();
        }
        for host in hosts {
            bound.push(sockets.listen(SocketAddr::new(host, address.port()), None)?);
        }
    }
    Ok(bound)
}

/// Runs the AS until `stop`, and then ends its calls.
pub async fn run(mut config: DaemonConfig, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let mut sockets = Sockets::new(config.tls);
    config.server.aliases.extend(config.advertised.keys().copied().map(Host::Ip));
    sockets.advertised = config.advertised;
    let addresses = listen(&mut sockets, &config.server.addresses).await?;
    let api_listener = control::listen(config.api).await?;
    if config.server.users.is_empty() && config.server.trust.is_empty() {
        tracing::warn!("with neither --users nor --trust, every call is refused");
    }
    let translators: Vec<Handle> = config.translators.iter().map(|address| Handle::connect(*address)).collect();
    // Connects now, so that a wrong address is logged at once.
    translators.iter().for_each(|translator| translator.submit(Request::Stats {}, drop));
    let (queries, mut asked) = mpsc::channel(64);
    let api = Api { queries, translators: config.translators.iter().copied().zip(translators.clone()).collect() };
    let api = tokio::spawn(axum::serve(api_listener, api.router()).into_future());
    let listed: Vec<String> = addresses.iter().map(ToString::to_string).collect();
    tracing::info!("ready: SIP on {}, API on {}", listed.join(", "), config.api);

    let mut server = Server::new(Config { addresses, source_for, ..config.server }, rand::random());
    let (clock, mut media, mut stop) = (Clock::start(), MediaLink::default(), std::pin::pin!(stop));
    let mut stop_by = None;
    while stop_by.is_none_or(|deadline| clock.now() < deadline && server.b2bua().call_count() > 0) {
        tokio::select! {
            event = sockets.next() => match event {
                Event::Received(packet) => {
                    server.set_backlog(sockets.backlog());
                    server.handle_packet(clock.now(), packet);
                }
                Event::Unreachable(flow) => server.handle_unreachable(clock.now(), &flow),
                Event::Closed(_) => {}
            },
            (ticket, reply) = media.next() => server.handle_media_reply(clock.now(), ticket, reply),
            () = clock.sleep_until(earliest([server.poll_timeout(), stop_by]).map(|at| at.rounded_up(TICK))) => server.handle_timeout(clock.now()),
            Some(query) = asked.recv() => query(&server),
            () = &mut stop, if stop_by.is_none() => {
                server.hang_up_all(clock.now());
                stop_by = Some(clock.now() + STOP_PATIENCE);
            }
        }
        while let Some((ticket, command)) = server.poll_media() {
            if let Some(translator) = ticket.call.pick(&translators) {
                media.send(translator, ticket, command);
            }
        }
        while let Some(packet) = server.poll_transmit() {
            sockets.send(packet);
        }
    }
    api.abort();
    // Replies come in order, so this one shows that the bindings have been freed.
    for translator in &translators {
        let _ = tokio::time::timeout(STOP_PATIENCE, translator.call(Request::Stats {})).await;
    }
    Ok(())
}
