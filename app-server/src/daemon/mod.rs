//! Connects the server to sockets, translators and the clock.

pub(crate) mod batching;
pub(crate) mod listening;
pub(crate) mod mih_socket;
pub(crate) mod node;
pub(crate) mod outputs;
pub(crate) mod writer;

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    path::{Path, PathBuf},
    time::Duration,
};

use daemon_support::{
    Supervisor,
    auth::AccessControl,
    http,
    privileges::{self, CapabilitySet},
};
use futures_util::{FutureExt, future::join_all};
use sip_control::{
    flow::Peer,
    syntax::Host,
    time::{Clock, Time, earliest},
    transport::{ListenError, Lookups, Sockets, Tls},
};
use state_store::Store;
use tokio::sync::mpsc;
use translator_user::control::Request;

use crate::{
    Config, PoolConfig, RedisAddress, Server,
    api::{Api, Query},
    cluster::Cluster,
    daemon::batching::Moderation,
    daemon::listening::Listening,
    daemon::mih_socket::MihSocket,
    daemon::node::{Keeper, Node},
    daemon::writer::Writer,
    detector::Detector,
    history::Ledger,
    history::record_file::RecordFile,
    pool::Pool,
};

const STORE: &str = "as";
/// So many inputs that are already there share one commit.
const BATCH: usize = 64;
/// How long a stopping AS waits for its BYEs to be answered.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

/// Timers run this coarsely. SIP's shortest is ten times as long.
const TICK: Duration = Duration::from_millis(20);

pub struct DaemonConfig {
    /// A wildcard among its addresses stands for those that the host has or gets.
    pub server: Config,
    pub translators: Vec<SocketAddr>,
    pub api: SocketAddr,
    pub tls: Tls,
    /// The public address of a local one, behind one-to-one NAT.
    pub advertised: HashMap<IpAddr, IpAddr>,
    pub pool: PoolConfig,
    /// In front of the API.
    pub gate: AccessControl,
    pub storage: Storage,
    /// The file that gets a line for each finished call.
    pub call_records: Option<PathBuf>,
    /// The context server to tell of sessions.
    pub context: Option<context_server::client::Client>,
}

/// Where calls and registrations are kept.
pub enum Storage {
    /// They end with the process.
    Memory,
    Folder(PathBuf),
    /// Shared with other ASs.
    Redis(RedisAddress),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Sip(#[from] ListenError),
    #[error(transparent)]
    Host(#[from] translator_user::Error),
    #[error(transparent)]
    Store(#[from] state_store::Error),
    #[error("{0}; check that Redis 6.2 or later runs there, and its password")]
    Redis(String),
    #[error("cannot listen on the --mih address: {0}")]
    Mih(io::Error),
    #[error("cannot use {} for call records: {cause}", path.display())]
    Records { path: PathBuf, cause: io::Error },
}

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
    Ok(Store::remove(state_dir, STORE)?)
}

/// Also returns the clock that the stored deadlines count in.
async fn keeper(
    storage: Storage,
    server: &mut Server,
    pool: &Pool,
    ledger: &mut Ledger,
) -> Result<(Keeper, Clock), Error> {
    let mut adopt = |clock: Clock| {
        server.set_wall_clock(clock.wall_clock());
        clock
    };
    Ok(match storage {
        Storage::Memory => (Keeper::Memory, adopt(Clock::since_epoch())),
        Storage::Folder(folder) => {
            let mut store = Store::open(&folder, STORE)?;
            let clock = adopt(Clock::starting_at(Time::ZERO + store.keep_time()?));
            ledger.file.iter_mut().try_for_each(|file| file.restore(&store))?;
            server.keep_journal();
            server.restore(clock.now(), &store)?;
            let calls = server.b2bua().call_count();
            let registrations = server.registrar().iter().count();
            tracing::info!(
                "going on with {calls} calls and {registrations} registrations from {}",
                folder.display()
            );
            (Keeper::File(Box::new(Writer::new(store))), clock)
        }
        Storage::Redis(redis) => {
            let translators = pool.handles().into_iter().map(|(_, handle)| handle).collect();
            let cluster = Cluster::join(redis, translators, server).await.map_err(Error::Redis)?;
            let clock = cluster.clock();
            (Keeper::Redis(Box::new(cluster)), clock)
        }
    })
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
    let open =
        |path: PathBuf| RecordFile::open(&path).map_err(|cause| Error::Records { path, cause });
    let mut ledger = Ledger::new(config.call_records.map(open).transpose()?);
    let pool = Pool::new(&config.translators, config.pool);
    let mut server = Server::new(Config { addresses, source_for, ..config.server }, rand::random());
    server.enable_events_and_dns();
    let (keeper, clock) = keeper(config.storage, &mut server, &pool, &mut ledger).await?;

    let (queries, asked) = mpsc::channel(64);
    let translators = pool.handles();
    let detector = config
        .context
        .map(|client| tokio::spawn(Detector::new(client, queries.clone(), pool.handles()).run()));
    let following = tokio::spawn(listening.follow(queries.clone()));
    let pages = Api::new(queries, translators.clone()).router();
    let api = tokio::spawn(http::serve(api_listener, config.gate, pages));
    tracing::info!("ready: SIP on {}, API on {}", listed.join(", "), config.api);
    supervisor.report_ready();
    let node = Node {
        clock,
        server,
        sockets,
        lookups: Lookups::default(),
        mih,
        pool,
        keeper,
        ledger,
        queue: Default::default(),
    };
    let outcome = serve(node, asked, supervisor, stop).await;
    following.abort();
    api.abort();
    detector.inspect(|task| task.abort());
    // Replies come in order, so this one shows that the bindings have been freed.
    let last = translators
        .iter()
        .map(|(_, handle)| tokio::time::timeout(STOP_PATIENCE, handle.call(Request::Stats {})));
    join_all(last).await;
    outcome
}

async fn serve(
    mut node: Node,
    mut asked: mpsc::Receiver<Query>,
    mut supervisor: Supervisor<Config>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let clock = node.clock;
    let mut stop = std::pin::pin!(stop);
    let mut stop_by = None;
    let mut next_tick = clock.now();
    let mut moderation = Moderation::default();
    let mut is_behind = false;
    while stop_by
        .is_none_or(|deadline| clock.now() < deadline && node.server.b2bua().call_count() > 0)
    {
        node.flush(false);
        if !is_behind && let Some(later) = moderation.next_round(clock.now()) {
            clock.sleep_until(Some(later)).await;
        }
        // What is overdue may be waiting for the store, and must not make the loop spin.
        let deadline =
            earliest([node.poll_timeout(), stop_by]).map(|at| at.rounded_up(TICK).max(next_tick));
        tokio::select! {
            event = node.sockets.next() => node.handle_socket(event),
            Some(report) = node.pool.reports.recv() => node.handle_pool(report),
            Some(report) = node.keeper.next_report() => node.handle_keeper(report),
            () = clock.sleep_until(deadline) => {
                next_tick = clock.now().rounded_up(TICK);
                node.handle_timeout();
            }
            (query, answer) = node.lookups.next() => node.server.b2bua_mut().handle_answer(clock.now(), query, answer),
            (from, bytes) = node.mih.next() => node.server.handle_mih(clock.now(), from, &bytes),
            Some(query) = asked.recv() => query(&mut node),
            Some(config) = supervisor.next_reload() => node.server.reload(config),
            () = &mut stop, if stop_by.is_none() => {
                if !matches!(node.keeper, Keeper::Memory) {
                    break;
                }
                node.server.hang_up_all(clock.now());
                stop_by = Some(clock.now() + STOP_PATIENCE);
            }
        }
        is_behind = (1..BATCH).all(|_| {
            let report = node.pool.reports.try_recv().ok();
            let event = node.sockets.next().now_or_never();
            let query = asked.try_recv().ok();
            let of_keeper = node.keeper.next_report().now_or_never().flatten();
            let datagram = node.mih.next().now_or_never();
            let has_input = datagram.is_some()
                || report.is_some()
                || event.is_some()
                || query.is_some()
                || of_keeper.is_some();
            report.into_iter().for_each(|report| node.handle_pool(report));
            of_keeper.into_iter().for_each(|report| node.handle_keeper(report));
            event.into_iter().for_each(|event| node.handle_socket(event));
            datagram.inspect(|(from, bytes)| node.server.handle_mih(clock.now(), *from, bytes));
            query.into_iter().for_each(|query| query(&mut node));
            has_input
        });
    }
    node.hand_on().await
}
