//! Accepts connections up to a gate's limits, and briefly keeps those beyond them.

use std::{collections::VecDeque, net::IpAddr, sync::Arc, time::Duration};

use sip_control::{
    rate::source_of,
    transport::{Quota, open_file_limit},
};
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};

use super::{
    Client, Connection, Gate,
    limits::{CLIENT_TIMEOUT, EXCESS_TIMEOUT, MAX_EXCESS},
};

/// A connection that finds the kernel's queue full waits a second for its next try.
const BACKLOG: i32 = 4096;

impl Client {
    /// How long it may take to send its first request.
    pub fn timeout(&self) -> Duration {
        if self.is_excess { EXCESS_TIMEOUT } else { CLIENT_TIMEOUT }
    }
}

/// The connections past the limit, oldest first. A new one always gets in, since it may be a health check.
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

/// Runs `converse` for each connection, until it is dropped.
pub(crate) async fn accept_all<F>(
    socket: TcpListener,
    gate: &Gate,
    converse: impl FnOnce(Connection) -> F + Clone + Send + 'static,
) where
    F: Future<Output = ()> + Send,
{
    let _ = socket2::SockRef::from(&socket).listen(BACKLOG);
    // SIP may take half of the descriptors. With none left, not even a refusal could be sent.
    let descriptors = open_file_limit() / 5 * 2;
    let mut excess = Excess { capacity: MAX_EXCESS.min(descriptors / 4), tasks: VecDeque::new() };
    let [total, per_source] = gate.max_connections;
    let places = Arc::new(Semaphore::new(total.min(descriptors - excess.capacity)));
    let mut quota = Quota::new(per_source);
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
        let Ok(local) = stream.local_addr() else { continue };
        let place = quota.take(peer.ip()).zip(places.clone().try_acquire_owned().ok());
        let client = Client { peer, local, is_excess: place.is_none() };
        let (tls, converse) = (gate.tls.clone(), converse.clone());
        let task = tasks.spawn(async move {
            let _place = place;
            match timeout(client.timeout(), Connection::open(stream, client, &tls)).await {
                Ok(Ok(connection)) => converse(connection).await,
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
