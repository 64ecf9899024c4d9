//! The roaming interface: its radio, and the address that a prepared handover gives it.

use std::{io, time::Duration};

use access_router::host::Host;
use sip_control::mobility::{Lease, Mac};
use tokio::{sync::watch, time::Instant};

use super::{
    leases::Leases,
    radio::{Radio, ScanNeed, Survey},
};
use crate::host::link_watcher::Assignment;

/// The radio has left the access point that worked, and has found no other yet.
#[derive(Clone, Copy)]
struct Departure {
    at: Instant,
    last_tried: Mac,
}

pub struct Station<R> {
    radio: R,
    host: Host,
    leases: Leases,
    assignment: watch::Sender<Option<Assignment>>,
    departure: Option<Departure>,
}

impl<R: Radio> Station<R> {
    pub fn new(
        radio: R,
        host: Host,
        leases: Leases,
        assignment: watch::Sender<Option<Assignment>>,
    ) -> Self {
        Self { radio, host, leases, assignment, departure: None }
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Waits until the next survey is due, and makes it.
    pub async fn next_survey(&mut self, need: ScanNeed) -> io::Result<Option<Survey>> {
        self.radio.pause(need).await;
        self.radio.survey(need).await
    }

    /// The access point that the radio is attached to.
    pub async fn access_point(&mut self) -> Option<Mac> {
        let survey = self.radio.survey(ScanNeed::default()).await.ok()??;
        Some(survey.current.0)
    }

    /// Call it before the first switch of a move.
    pub fn begin_move(&mut self) {
        self.departure = None;
        self.leases.note_metrics();
    }

    /// The last access point tried in this move, and the time since the move's first switch.
    pub fn last_attempt(&self) -> Option<(Mac, Duration)> {
        self.departure.map(|departure| (departure.last_tried, departure.at.elapsed()))
    }

    /// Switches the radio, and removes what was configured for the network that is left.
    pub async fn switch_to(&mut self, point: Mac) -> io::Result<()> {
        let at = self.departure.map_or_else(Instant::now, |departure| departure.at);
        self.departure = Some(Departure { at, last_tried: point });
        self.radio.switch(point).await?;
        self.assignment.send_replace(None);
        if let Err(error) = self.leases.release() {
            tracing::debug!("cannot remove the last network's address: {error}");
        }
        Ok(())
    }

    /// Gives the interface the address and the default route of a lease.
    pub async fn configure(&mut self, ifindex: u32, lease: Lease) -> io::Result<()> {
        let address = lease.address.addr();
        self.assignment.send_replace(Some(Assignment { address, proxy: lease.proxy }));
        self.host.add_address(ifindex, lease.address).await?;
        self.leases.route(ifindex, address, lease.gateway)
    }
}
