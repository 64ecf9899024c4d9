//! Connects the server to sockets, translators and the clock.

mod backend;
mod batching;
mod config;
mod listening;
mod local_store;
mod mih_socket;
pub(crate) mod node;
mod outputs;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    path::Path,
};

use backend::Backend;
pub use config::{DaemonConfig, Storage};
use daemon_support::{
    Supervisor, http,
    privileges::{self, CapabilitySet},
};
use futures_util::future::join_all;
use listening::Listening;
use local_store::LocalStore;
use mih_socket::MihSocket;
use node::{Node, STOP_TIMEOUT};
use sip_control::{flow::Peer, syntax::Host, transport::Sockets};
use tokio::time::timeout;
use translator_user::{Handle, control::Request};

use crate::{
    api::{self, Api},
    detector::Detector,
    error::Error,
    history::CallHistory,
    pool::Pool,
    server::{Config, Server},
};

/// Connecting a UDP socket only looks up the route; nothing is sent.
fn source_for(peer: IpAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((peer, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// Gives up the calls and registrations in a state directory. Returns whether there were any files.
///
/// # Errors
///
/// When an AS is using them.
pub fn reset(state_dir: &Path) -> Result<bool, Error> {
    Ok(LocalStore::remove(state_dir)?)
}

/// Runs the AS until `stop`. Calls that are kept only in memory are then ended.
///
/// Once it listens, the calling thread loses all its capabilities.
pub async fn run(config: DaemonConfig, stop: impl Future<Output = ()>) -> Result<(), Error> {
    run_supervised(config, Supervisor::default(), stop).await
}

/// As [`run`]. It tells `supervisor` when it is ready, and gives that one's settings to
/// [`Server::reload`].
pub async fn run_supervised(
    mut config: DaemonConfig,
    mut supervisor: Supervisor<Config>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let mut sockets = Sockets::new(config.tls);
    config.server.aliases.extend(config.advertised.keys().copied().map(Host::Ip));
    sockets.advertised = config.advertised;
    sockets.set_outbound_proxies(config.server.next_hop.iter().filter_map(Peer::of).collect());
    sockets.report_icmp();
    let mut listening = Listening::new(config.server.addresses.clone()).await?;
    let addresses = listening.open(&mut sockets)?;
    let mih = MihSocket::listen(config.server.mih).await.map_err(Error::Mih)?;
    let api_listener = config.gate.listen(config.api).await?;
    privileges::keep_only(CapabilitySet::empty());
    if config.server.users.is_empty() && config.server.trust.is_empty() {
        tracing::warn!("with neither --users nor --trust, every call is refused");
    }
    let listed: Vec<String> = addresses.iter().map(ToString::to_string).collect();
    let mut history = CallHistory::open(config.call_records.as_deref())?;
    let pool = Pool::new(&config.translators, config.pool);
    let translators = pool.handles();
    let mut server = Server::new(Config { addresses, source_for, ..config.server }, rand::random());
    server.enable_events_and_dns();
    let (backend, clock) = Backend::open(config.storage, &mut server, &pool, &mut history).await?;
    let (node, handle) = Node::new(clock, server, sockets, mih, pool, backend, history);

    let routes = api::router(Api::new(handle.clone(), translators.clone()));
    let mut tasks = vec![
        tokio::spawn(listening.follow(handle.clone())),
        tokio::spawn(http::serve(api_listener, config.gate, routes)),
    ];
    if let Some(client) = config.context {
        tasks.push(tokio::spawn(Detector::new(client, handle, translators.clone()).run()));
    }
    tracing::info!("ready: SIP on {}, API on {}", listed.join(", "), config.api);
    supervisor.report_ready();
    let outcome = node.run(supervisor, stop).await;
    tasks.iter().for_each(|task| task.abort());
    wait_for_deletions(&translators).await;
    outcome
}

/// A translator replies in order, so its reply to one more request shows that it has freed the
/// bindings.
async fn wait_for_deletions(translators: &[(SocketAddr, Handle)]) {
    let ask = async |handle: &Handle| timeout(STOP_TIMEOUT, handle.call(Request::Stats {})).await;
    join_all(translators.iter().map(|(_, handle)| ask(handle))).await;
}
