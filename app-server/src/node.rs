//! A running AS: the server with its sockets, its translators and its store, and the order in which outputs leave.

use std::time::Duration;

use sip_control::{
    b2bua::Happening,
    flow::Packet,
    time::{Clock, Time, earliest},
    transport::{Event, Lookups, Sockets},
};

use crate::{
    Server,
    cluster::{self, Cluster},
    ledger::Ledger,
    mih_socket::MihSocket,
    pool::{self, Pool},
    writer::Writer,
};

/// Longer than the journal puts anything off.
const LAST_CALL: Duration = Duration::from_secs(60);

pub(crate) enum Keeper {
    Memory,
    File(Box<Writer>),
    Redis(Box<Cluster>),
}

pub(crate) enum Kept {
    /// What these packets tell is in the file.
    Written(Vec<Packet>),
    Cluster(cluster::Report),
}

impl Keeper {
    /// Cancel safe.
    pub async fn next_report(&mut self) -> Option<Kept> {
        match self {
            Self::Memory => std::future::pending().await,
            Self::File(writer) => Some(Kept::Written(writer.written().await)),
            Self::Redis(cluster) => cluster.reports.recv().await.map(Kept::Cluster),
        }
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        if let Self::Redis(cluster) = self { Some(cluster) } else { None }
    }

    pub fn fault(&self) -> Option<&str> {
        match self {
            Self::Memory => None,
            Self::File(writer) => writer.fault.as_deref(),
            Self::Redis(cluster) => cluster.fault.as_deref(),
        }
    }
}

pub(crate) struct Node {
    pub clock: Clock,
    pub server: Server,
    pub sockets: Sockets,
    pub lookups: Lookups,
    pub mih: MihSocket,
    pub pool: Pool,
    pub keeper: Keeper,
    pub ledger: Ledger,
}

impl Node {
    /// False while another AS may be taking our calls.
    pub fn may_act(&self) -> bool {
        self.keeper.cluster().is_none_or(|cluster| cluster.may_act(self.clock.now()))
    }

    /// The pool's polls wake it once a second, which also retries a store that has failed.
    pub fn poll_timeout(&self) -> Option<Time> {
        let of_cluster = self.keeper.cluster().and_then(Cluster::poll_timeout);
        earliest([self.server.poll_timeout(), self.pool.poll_timeout(), of_cluster]).filter(|_| self.may_act())
    }

    pub fn handle_timeout(&mut self) {
        if !self.may_act() {
            return;
        }
        let now = self.clock.now();
        self.server.handle_timeout(now);
        self.pool.handle_timeout(now, &mut self.server.b2bua);
        if let Keeper::Redis(cluster) = &mut self.keeper {
            cluster.handle_timeout(now, &mut self.server);
        }
    }

    pub fn handle_socket(&mut self, event: Event) {
        let now = self.clock.now();
        match event {
            _ if !self.may_act() => {}
            Event::Received(packet) => {
                self.server.set_backlog(self.sockets.backlog());
                match &mut self.keeper {
                    Keeper::Redis(cluster) => cluster.handle_packet(now, packet, &mut self.server),
                    _ => self.server.handle_packet(now, packet),
                }
            }
            Event::Unreachable(flow) => self.server.handle_unreachable(now, &flow),
            Event::Closed(_) => {}
        }
    }

    pub fn handle_pool(&mut self, report: pool::Report) {
        self.pool.handle_report(self.clock.now(), report, &mut self.server.b2bua);
    }

    pub fn handle_keeper(&mut self, report: Kept) {
        let packets = match (report, &mut self.keeper) {
            (Kept::Written(packets), _) => packets,
            (Kept::Cluster(report), Keeper::Redis(cluster)) => {
                cluster.handle_report(self.clock.now(), report, &mut self.server)
            }
            (Kept::Cluster(_), _) => return,
        };
        // SIP repeats what is dropped here.
        if self.may_act() {
            packets.into_iter().for_each(|packet| self.sockets.send(packet));
        }
    }

    /// No peer learns what the store does not know. With `is_last`, nothing is put off.
    pub fn flush(&mut self, is_last: bool) {
        if !self.may_act() {
            return;
        }
        let now = self.clock.now();
        let horizon = if is_last { now + LAST_CALL } else { now };
        while let Some(request) = self.server.b2bua.poll_media_request() {
            self.pool.send(request);
        }
        while let Some(query) = self.server.b2bua.poll_query() {
            self.lookups.start(query);
        }
        while let Some(event) = self.server.b2bua.poll_event() {
            if let (Keeper::Redis(cluster), Happening::Ended { .. }) = (&mut self.keeper, &event.happening) {
                cluster.note_ended(now, event.session);
            }
            self.ledger.note(event);
        }
        self.ledger.file.iter_mut().for_each(|file| file.write(now));
        match &mut self.keeper {
            Keeper::Memory => {}
            Keeper::File(writer) => {
                writer.write(horizon, &mut self.server);
                if writer.is_busy() {
                    return;
                }
            }
            Keeper::Redis(cluster) => {
                cluster.flush(now, horizon, &mut self.server).into_iter().for_each(|packet| self.sockets.send(packet));
            }
        }
        while let Some(packet) = self.server.poll_transmit() {
            self.sockets.send(packet);
        }
        std::iter::from_fn(|| self.server.poll_mih()).for_each(|datagram| self.mih.send(datagram));
    }

    /// Writes all that is left, so that the next run or another AS can go on with the calls.
    pub async fn hand_on(mut self) {
        loop {
            self.flush(true);
            match &self.keeper {
                Keeper::File(writer) if writer.is_busy() => {}
                Keeper::File(_) if self.server.b2bua.has_changes() => continue,
                Keeper::Redis(cluster) if cluster.has_more_to_write(&self.server) && self.may_act() => {}
                _ => break,
            }
            let Some(report) = self.keeper.next_report().await else { break };
            self.handle_keeper(report);
        }
        if let Keeper::Redis(cluster) = self.keeper {
            cluster.leave().await;
        }
    }
}
