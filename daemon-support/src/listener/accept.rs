//! Accepts connections up to a limit, and briefly keeps those beyond them.

use std::{
    collections::VecDeque,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::TcpListener,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use trim_core::rate::source_of;

use super::connection::{Client, Connection};
use crate::{
    Error,
    limits::MAX_EXCESS,
    netlink::tcp_socket_owner,
    privileges::is_root_or_own_user,
    quota::{Quota, Share, open_file_limit},
    tls::Tls,
};

/// A connection that finds the kernel's queue full waits a second for its next try.
const BACKLOG: i32 = 4096;

/// Most connections that a listener keeps open.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionLimits {
    pub total: usize,
    pub per_source: usize,
}

/// How a listener treats its connections.
pub(crate) struct Settings {
    pub limits: ConnectionLimits,
    pub tls: Tls,
    /// Whether to look up which user of this host has opened each connection.
    pub identifies_users: bool,
}

/// Opens a TCP port.
///
/// # Errors
///
/// When the port cannot be had.
pub async fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })
}

/// The room for connections within the limits.
struct Places {
    all: Arc<Semaphore>,
    by_source: Quota,
    /// Local users who may not get in count as one source, so that they cannot crowd out root and
    /// the daemons.
    of_other_users: Quota,
}

impl Places {
    fn new(total: usize, per_source: usize) -> Self {
        let per_source = per_source.min(total.div_ceil(2));
        Self {
            all: Arc::new(Semaphore::new(total)),
            by_source: Quota::new(per_source),
            of_other_users: Quota::new(per_source),
        }
    }

    fn take(
        &mut self,
        source: IpAddr,
        is_other_user: bool,
    ) -> Option<(Share, OwnedSemaphorePermit)> {
        let share = if is_other_user {
            self.of_other_users.take(Ipv4Addr::LOCALHOST.into())
        } else {
            self.by_source.take(source)
        };
        share.zip(self.all.clone().try_acquire_owned().ok())
    }
}

/// The connections past the limit, oldest first. A new one always gets in, since it may be a health
/// check.
struct Excess {
    capacity: usize,
    tasks: VecDeque<(IpAddr, AbortHandle)>,
}

impl Excess {
    fn add(&mut self, address: IpAddr, task: AbortHandle) {
        let source = source_of(address);
        self.tasks.retain(|(_, task)| !task.is_finished());
        if self.tasks.len() >= self.capacity {
            // A source that floods displaces its own connections.
            let oldest = self.tasks.iter().position(|(other, _)| *other == source).unwrap_or(0);
            self.tasks.remove(oldest).inspect(|(_, task)| task.abort());
        }
        self.tasks.push_back((source, task));
    }
}

/// Runs `serve` for each connection, until it is dropped.
pub(crate) async fn accept_all<F>(
    socket: TcpListener,
    settings: Settings,
    serve: impl FnOnce(Connection) -> F + Clone + Send + 'static,
) where
    F: Future<Output = ()> + Send,
{
    let _ = socket2::SockRef::from(&socket).listen(BACKLOG);
    // SIP may take half of the descriptors. With none left, not even a refusal could be sent.
    let descriptors = open_file_limit() / 5 * 2;
    let mut excess = Excess { capacity: MAX_EXCESS.min(descriptors / 4), tasks: VecDeque::new() };
    let ConnectionLimits { total, per_source } = settings.limits;
    let mut places = Places::new(total.min(descriptors - excess.capacity), per_source);
    let mut tasks = JoinSet::new();
    loop {
        let (stream, peer) = match socket.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        while tasks.try_join_next().is_some() {}
        let owner = settings.identifies_users.then(|| tcp_socket_owner(peer, stream.local_addr()?));
        let is_other_user = owner
            .as_ref()
            .is_some_and(|owner| !matches!(owner, Ok(uid) if is_root_or_own_user(*uid)));
        let place = places.take(peer.ip(), is_other_user);
        let client = Client { peer, user: owner.and_then(Result::ok), is_excess: place.is_none() };
        let tls = settings.tls.clone();
        let serve = serve.clone();
        let task = tasks.spawn(async move {
            let _place = place;
            match timeout(client.timeout(), Connection::open(stream, client, &tls)).await {
                Ok(Ok(connection)) => serve(connection).await,
                Ok(Err(error)) => tracing::debug!(%peer, %error, "no TLS"),
                Err(_) => tracing::debug!(%peer, "no TLS handshake in time"),
            }
        });
        if client.is_excess {
            tracing::debug!(%peer, "too many connections are open");
            excess.add(peer.ip(), task);
            // It gets its turn before later ones can displace it.
            tokio::task::yield_now().await;
        }
    }
}
