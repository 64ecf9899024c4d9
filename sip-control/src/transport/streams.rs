//! Finds or makes the connection for each message that goes over TCP or TLS.

use super::{connection, destination};
use std::{collections::HashMap, net::SocketAddr};

use daemon_support::quota::Share;
use rand::{SeedableRng, rngs::StdRng};
use tokio::sync::mpsc;

use super::{
    Sockets,
    connection::Connector,
    destination::Destination,
    event::{Accepted, Event, Internal},
    outgoing::Outgoing,
    resolver::look_up,
};
use crate::{
    flow::{Flow, Peer, Transport},
    locate::Query,
    syntax::Host,
};

/// Most messages waiting to be written to one connection.
const WRITE_QUEUE: usize = 4096;
/// So many may wait even when other connections have used up the bytes.
const ASSURED_QUEUE: usize = 8;

struct Writer {
    /// What its peer's certificate must have; `None` for a connection that the peer made.
    name: Option<Host>,
    queue: mpsc::Sender<Outgoing>,
}

/// The connections of one listening address. Names that share a server have one each.
#[derive(Default)]
pub(super) struct Connections(HashMap<Peer, Vec<Writer>>);

impl Connections {
    /// With a name, only a connection that is verified for it will do.
    fn find(&self, peer: &Peer, name: Option<&Host>) -> Option<mpsc::Sender<Outgoing>> {
        let fits = |writer: &&Writer| {
            !writer.queue.is_closed() && (name.is_none() || writer.name.as_ref() == name)
        };
        self.0.get(peer)?.iter().find(fits).map(|writer| writer.queue.clone())
    }

    fn add(&mut self, peer: Peer, name: Option<Host>) -> mpsc::Receiver<Outgoing> {
        let (queue, receiver) = mpsc::channel(WRITE_QUEUE);
        self.0.entry(peer).or_default().push(Writer { name, queue });
        receiver
    }

    pub fn forget_closed(&mut self, peer: &Peer) {
        let Some(writers) = self.0.get_mut(peer) else { return };
        writers.retain(|writer| !writer.queue.is_closed());
        if writers.is_empty() {
            self.0.remove(peer);
        }
    }
}

impl Sockets {
    pub(super) fn send_on_stream(&mut self, outgoing: Outgoing) {
        let flow = &outgoing.packet.flow;
        let Some(listener) = self.listeners.get(&flow.local) else { return };
        if let Some(queue) = listener
            .connections
            .find(&flow.peer, destination::required_name(&outgoing.packet).as_ref())
        {
            return self.enqueue(Some(queue), outgoing);
        }
        match destination::of(&outgoing.packet, self.outbound_proxies.as_deref()) {
            Destination::Peer(peer, name) => self.send_to(peer, name, outgoing),
            Destination::Named(query) => self.send_to_name(query, outgoing),
        }
    }

    pub(super) fn send_to(&mut self, peer: Peer, name: Option<Host>, outgoing: Outgoing) {
        let flow = Flow { local: outgoing.packet.flow.local, peer };
        let configured = flow.peer.address().and_then(|address| self.peer_names.get(&address));
        let name =
            name.or_else(|| configured.cloned()).filter(|_| flow.peer.transport == Transport::Tls);
        let find = |sockets: &Self| {
            sockets.listeners.get(&flow.local)?.connections.find(&flow.peer, name.as_ref())
        };
        if find(self).is_none() {
            // These connections are made at a peer's word, so they count against it.
            let source =
                outgoing.packet.flow.peer.host.ip().filter(|_| flow != outgoing.packet.flow);
            match source.map(|source| self.reconnections.take(source)) {
                Some(None) => {}
                share => self.connect(flow.clone(), name.clone(), share.flatten()),
            }
        }
        self.enqueue(find(self), outgoing);
    }

    /// Of a name's servers it takes the one that the peer spoke from, or else always the same.
    fn send_to_name(&mut self, query: Query, outgoing: Outgoing) {
        let Ok(permit) = self.lookup_slots.clone().try_acquire_owned() else {
            return self.enqueue(None, outgoing);
        };
        let Some(listener) = self.listeners.get_mut(&outgoing.packet.flow.local) else { return };
        let events = self.sender.clone();
        listener.tasks.spawn(async move {
            let Flow { local, peer: old } = &outgoing.packet.flow;
            let servers = look_up(&query).await.servers(&mut StdRng::seed_from_u64(0));
            drop(permit);
            let is_of_family = |address: SocketAddr| address.is_ipv4() == local.is_ipv4();
            let reachable =
                servers.into_iter().filter(|server| server.address().is_some_and(is_of_family));
            let at_source =
                Peer { port: query.port.unwrap_or(old.transport.default_port()), ..old.clone() };
            let peer = reachable.min_by_key(|server| server.host != old.host).unwrap_or(at_source);
            let _ = events
                .send(Internal::Located { peer, name: Host::Name(query.name), outgoing })
                .await;
        });
    }

    fn enqueue(&self, queue: Option<mpsc::Sender<Outgoing>>, mut outgoing: Outgoing) {
        let has_room = outgoing.count_in(&self.unwritten);
        let refused = match queue
            .filter(|queue| has_room || WRITE_QUEUE - queue.capacity() < ASSURED_QUEUE)
        {
            Some(queue) => {
                queue.try_send(outgoing).err().map(mpsc::error::TrySendError::into_inner)
            }
            None => Some(outgoing),
        };
        if let Some(refused) = refused {
            let _ = self.sender.try_send(Internal::Event(Event::Unreachable(refused.packet.flow)));
        }
    }

    fn connect(&mut self, flow: Flow, name: Option<Host>, share: Option<Share>) {
        let Some(listener) = self.listeners.get_mut(&flow.local) else { return };
        let Some(permit) = connection::take_slot(&self.connection_slots) else { return };
        let name = name.unwrap_or_else(|| flow.peer.host.clone());
        let queue = listener.connections.add(flow.peer.clone(), Some(name.clone()));
        let connector = Connector {
            from: listener.bound.ip(),
            device: listener.device.clone(),
            tls: self.tls.clone(),
            name,
            permit,
            share,
        };
        listener.tasks.spawn(connector.run(flow, queue, self.sender.clone()));
    }

    pub(super) fn serve(&mut self, flow: Flow, accepted: Accepted) {
        let Some(listener) = self.listeners.get_mut(&flow.local) else { return };
        let queue = listener.connections.add(flow.peer.clone(), None);
        listener.tasks.spawn(connection::run(accepted, flow, queue, self.sender.clone()));
    }
}

#[cfg(test)]
mod tests {
    use std::{net::TcpListener, time::Duration};

    use bytes::Bytes;

    use super::*;
    use crate::flow::Packet;

    #[tokio::test]
    async fn what_waits_for_a_peer_that_reads_nothing_is_bounded_in_bytes() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut sockets = Sockets::default();
        let local = sockets.listen("127.0.0.1:0".parse().unwrap(), None).unwrap();
        let flow = Flow { local, peer: Peer::new(Transport::Tcp, listener.local_addr().unwrap()) };
        let message = Bytes::from(format!("SIP/2.0 200 OK\r\nX: {}\r\n\r\n", "x".repeat(60_000)));
        // 18 MB, in far fewer messages than may wait.
        for _ in 0..300 {
            sockets.send(Packet { flow: flow.clone(), bytes: message.clone() });
        }
        let event = tokio::time::timeout(Duration::from_secs(5), sockets.next()).await;
        assert!(matches!(event, Ok(Event::Unreachable(lost)) if lost == flow));
    }
}
