//! A running AS: the server with its sockets, its translators and its store, and the order in which
//! outputs leave.

use std::time::Duration;

use sip_control::{
    b2bua::Happening,
    time::{Clock, Time, earliest},
    transport::{Event, Lookups, Sockets},
};

use crate::{
    Error, Server,
    cluster::{self, Cluster},
    daemon::mih_socket::MihSocket,
    daemon::outputs::{OutputQueue, Outputs},
    daemon::writer::Writer,
    history::Ledger,
    history::record_file::RecordFile,
    pool::{self, Pool},
};

/// Longer than the journal puts anything off.
const LAST_CALL: Duration = Duration::from_secs(60);

pub(crate) enum Keeper {
    Memory,
    File(Box<Writer>),
    Redis(Box<Cluster>),
}

pub(crate) enum Kept {
    /// The commit on the other thread is over.
    Written,
    Cluster(cluster::Report),
}

impl Keeper {
    /// Cancel safe.
    pub async fn next_report(&mut self) -> Option<Kept> {
        match self {
            Self::Memory => std::future::pending().await,
            Self::File(writer) => {
                writer.written().await;
                Some(Kept::Written)
            }
            Self::Redis(cluster) => cluster.next_report().await.map(Kept::Cluster),
        }
    }

    fn is_writing(&self) -> bool {
        match self {
            Self::Memory => false,
            Self::File(writer) => writer.is_busy(),
            Self::Redis(cluster) => cluster.is_writing(),
        }
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        if let Self::Redis(cluster) = self { Some(cluster) } else { None }
    }

    pub fn fault(&self) -> Option<&str> {
        match self {
            Self::Memory => None,
            Self::File(writer) => writer.fault.as_deref(),
            Self::Redis(cluster) => cluster.fault(),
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
    pub queue: OutputQueue,
}

impl Node {
    /// False while another AS may be taking our calls.
    pub fn may_act(&self) -> bool {
        self.keeper.cluster().is_none_or(|cluster| cluster.may_act(self.clock.now()))
    }

    /// The pool's polls wake it once a second, which also retries a store that has failed.
    pub fn poll_timeout(&self) -> Option<Time> {
        let of_cluster = self.keeper.cluster().and_then(Cluster::poll_timeout);
        let of_records = self.ledger.file.as_ref().and_then(RecordFile::poll_timeout);
        earliest([self.server.poll_timeout(), self.pool.poll_timeout(), of_cluster, of_records])
            .filter(|_| self.may_act())
    }

    pub fn handle_timeout(&mut self) {
        if !self.may_act() {
            return;
        }
        let now = self.clock.now();
        self.server.handle_timeout(now);
        self.pool.handle_timeout(now, self.server.b2bua_mut());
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
        self.pool.handle_report(self.clock.now(), report, self.server.b2bua_mut());
    }

    pub fn handle_keeper(&mut self, report: Kept) {
        if let (Kept::Cluster(report), Keeper::Redis(cluster)) = (report, &mut self.keeper) {
            let is_replaced = report.is_of_replacement();
            cluster.handle_report(self.clock.now(), report, &mut self.server);
            if is_replaced {
                self.queue = OutputQueue::default();
            }
        }
    }

    fn send(&mut self, outputs: Outputs) {
        outputs.packets.into_iter().for_each(|packet| self.sockets.send(packet));
        outputs.deletions.into_iter().for_each(|request| self.pool.send(request));
    }

    /// No peer learns what the store does not know. With `is_last`, nothing is put off.
    pub fn flush(&mut self, is_last: bool) {
        let now = self.clock.now();
        let horizon = if is_last { now + LAST_CALL } else { now };
        while let Some(event) = self.server.b2bua_mut().poll_event() {
            if let (Keeper::Redis(cluster), Happening::Ended { .. }) =
                (&mut self.keeper, &event.happening)
            {
                cluster.note_ended(now, event.session);
            }
            self.ledger.note(event);
        }
        self.ledger.file.iter_mut().for_each(|file| file.write(now, is_last));
        if !self.may_act() {
            return;
        }
        while let Some(query) = self.server.b2bua_mut().poll_query() {
            self.lookups.start(query);
        }
        if let Keeper::Redis(cluster) = &mut self.keeper {
            cluster.share_buffering(now, &mut self.server);
        }
        self.queue.gather(&mut self.server, &mut self.pool);
        if self.keeper.is_writing() {
            return;
        }
        let written = self.queue.advance();
        self.send(written);
        // Under load each commit is followed by the next, so these cannot wait for a pause.
        std::iter::from_fn(|| self.server.poll_mih()).for_each(|datagram| self.mih.send(datagram));
        match &mut self.keeper {
            Keeper::Memory => {}
            Keeper::File(writer) => {
                writer.write(horizon, &mut self.server, self.ledger.file.as_mut())
            }
            Keeper::Redis(cluster) => cluster.write(now, horizon, &mut self.server),
        }
        if !self.keeper.is_writing() {
            let written = self.queue.advance();
            self.send(written);
        }
    }

    /// Writes all that is left, so that the next run or another AS can go on with the calls.
    ///
    /// # Errors
    ///
    /// When call records are lost.
    pub async fn hand_on(mut self) -> Result<(), Error> {
        loop {
            self.flush(true);
            match &self.keeper {
                Keeper::File(writer) if writer.is_busy() => {}
                Keeper::File(_) if self.server.b2bua().has_changes() => continue,
                Keeper::Redis(cluster)
                    if cluster.has_more_to_write(&self.server) && self.may_act() => {}
                _ => break,
            }
            let Some(report) = self.keeper.next_report().await else { break };
            self.handle_keeper(report);
        }
        let has_store = matches!(&self.keeper, Keeper::File(writer) if writer.fault.is_none());
        if let Keeper::Redis(cluster) = self.keeper {
            cluster.leave().await;
        }
        self.ledger.file.map_or(Ok(()), |file| file.close(has_store))
    }
}
