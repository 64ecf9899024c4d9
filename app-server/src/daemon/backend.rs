//! Where a running AS keeps its calls and registrations.

use sip_control::{
    b2bua::CallKey,
    flow::Packet,
    time::{Clock, Time},
};

use super::{config::Storage, local_store::LocalStore};
use crate::{
    cluster::{self, Cluster},
    error::Error,
    history::CallHistory,
    pool::Pool,
    server::Server,
};

/// The opened form of [`Storage`]. It hides from the event loop which kind that is.
pub enum Backend {
    Memory,
    Local(Box<LocalStore>),
    Cluster(Box<Cluster>),
}

pub enum Report {
    /// The commit on the other thread is over.
    Committed,
    Cluster(cluster::Report),
}

impl Report {
    /// Whether it says that another AS has our calls.
    pub fn is_of_replacement(&self) -> bool {
        matches!(self, Self::Cluster(report) if report.is_of_replacement())
    }
}

impl Backend {
    /// Gives the server what is stored. Also returns the clock that the stored deadlines count in.
    pub async fn open(
        storage: Storage,
        server: &mut Server,
        pool: &Pool,
        history: &mut CallHistory,
    ) -> Result<(Self, Clock), Error> {
        match storage {
            Storage::Memory => {
                let clock = Clock::since_epoch();
                server.set_wall_clock(clock.wall_clock());
                Ok((Self::Memory, clock))
            }
            Storage::Folder(folder) => {
                let (store, clock) = LocalStore::open(&folder, server, history)?;
                Ok((Self::Local(Box::new(store)), clock))
            }
            Storage::Redis(redis) => {
                let translators = pool.handles().into_iter().map(|(_, handle)| handle).collect();
                let cluster =
                    Cluster::join(redis, translators, server).await.map_err(Error::Redis)?;
                let clock = cluster.clock();
                Ok((Self::Cluster(Box::new(cluster)), clock))
            }
        }
    }

    pub async fn close(self) {
        if let Self::Cluster(cluster) = self {
            cluster.leave().await;
        }
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        if let Self::Cluster(cluster) = self { Some(cluster) } else { None }
    }

    /// Whether calls outlive the process.
    pub fn is_persistent(&self) -> bool {
        !matches!(self, Self::Memory)
    }

    /// Whether it has the call records that their file has not taken.
    pub fn keeps_call_records(&self) -> bool {
        matches!(self, Self::Local(store) if store.fault().is_none())
    }

    /// Why changes are not being stored.
    pub fn fault(&self) -> Option<&str> {
        match self {
            Self::Memory => None,
            Self::Local(store) => store.fault(),
            Self::Cluster(cluster) => cluster.fault(),
        }
    }

    pub fn handle_packet(&mut self, now: Time, packet: Packet, server: &mut Server) {
        match self {
            Self::Cluster(cluster) => cluster.handle_packet(now, packet, server),
            _ => server.handle_packet(now, packet),
        }
    }

    pub fn handle_timeout(&mut self, now: Time, server: &mut Server) {
        if let Self::Cluster(cluster) = self {
            cluster.handle_timeout(now, server);
        }
    }

    pub fn note_ended(&mut self, now: Time, key: CallKey) {
        if let Self::Cluster(cluster) = self {
            cluster.note_ended(now, key);
        }
    }

    pub fn share_buffering(&mut self, now: Time, server: &mut Server) {
        if let Self::Cluster(cluster) = self {
            cluster.share_buffering(now, server);
        }
    }

    /// Starts to store what is due by `horizon`. No write may be under way.
    pub fn write(
        &mut self,
        now: Time,
        horizon: Time,
        server: &mut Server,
        history: &mut CallHistory,
    ) {
        match self {
            Self::Memory => {}
            Self::Local(store) => store.write(horizon, server, history),
            Self::Cluster(cluster) => cluster.write(now, horizon, server),
        }
    }

    /// While this is true, a report will follow.
    pub fn is_writing(&self) -> bool {
        match self {
            Self::Memory => false,
            Self::Local(store) => store.is_busy(),
            Self::Cluster(cluster) => cluster.is_writing(),
        }
    }

    /// Cancel safe.
    pub async fn next_report(&mut self) -> Option<Report> {
        match self {
            Self::Memory => std::future::pending().await,
            Self::Local(store) => {
                store.committed().await;
                Some(Report::Committed)
            }
            Self::Cluster(cluster) => cluster.next_report().await.map(Report::Cluster),
        }
    }

    pub fn handle_report(&mut self, now: Time, report: Report, server: &mut Server) {
        if let (Self::Cluster(cluster), Report::Cluster(report)) = (self, report) {
            cluster.handle_report(now, report, server);
        }
    }
}
