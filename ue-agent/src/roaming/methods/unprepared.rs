//! A move that nothing has prepared: the radio switches, the host gets an address, and the device
//! registers. If that fails, the radio goes back.

use std::time::Duration;

use sip_control::mobility::Mac;

use crate::roaming::{
    candidates::Candidates,
    config::Method,
    error::RoamError,
    radio::Radio,
    signalling::{ARRIVAL_TIMEOUT, LinkRole, Signalling},
    station::Station,
};

/// Each try of an access point that leads nowhere silences the calls for [`ARRIVAL_TIMEOUT`].
const BACK_OFF_AFTER_TIMEOUT: Duration = Duration::from_secs(300);
/// The weak access point that the radio returns to may miss a frame. The first attempts follow each
/// other at once.
const RETURN_ATTEMPTS: usize = 8;
const QUICK_RETURN_ATTEMPTS: usize = 3;

pub struct UnpreparedMove<'a, R> {
    station: &'a mut Station<R>,
    signalling: &'a Signalling,
    role: LinkRole,
}

impl<'a, R: Radio + Sync> UnpreparedMove<'a, R> {
    /// `role` is the one that the link had before any method was tried.
    pub fn new(station: &'a mut Station<R>, signalling: &'a Signalling, role: LinkRole) -> Self {
        Self { station, signalling, role }
    }

    /// Tries the candidates in turn. Returns where the radio has moved to, and how.
    pub async fn run(
        &mut self,
        candidates: &mut Candidates,
        may_buffer: bool,
    ) -> Option<(Mac, Method)> {
        let mut is_connected = true;
        let mut is_buffered = false;
        while let Some(&point) = candidates.remaining().first()
            && self.timed_out_at().is_none()
        {
            if may_buffer && self.role == LinkRole::Active && is_connected {
                is_buffered = self.signalling.announce().await;
                if !is_buffered && self.signalling.would_lose_calls().await {
                    candidates.reject_all("the registration is refused");
                    return None;
                }
            }
            self.signalling.suspend_role(self.role).await;
            let switched = self.station.switch_to(point).await.map_err(RoamError::from);
            let mut arrived = self.signalling.resume_role(self.role).await;
            is_connected = arrived.is_ok();
            // An access point may drop the radio a moment after it has attached, and it then goes
            // back by itself.
            if is_connected && self.station.access_point().await.is_some_and(|now| now != point) {
                arrived = Err(RoamError::unavailable("the radio has not stayed there"));
            }
            match switched.and(arrived) {
                Ok(()) if is_buffered => return Some((point, Method::Buffered)),
                Ok(()) => return Some((point, Method::Plain)),
                Err(error) => candidates.reject(point, &error.to_string()),
            }
        }
        None
    }

    /// A weak signal is better than a network that refuses the calls, or gives no address.
    pub async fn return_to(&mut self, origin: Mac, candidates: &mut Candidates) {
        if let Some(point) = self.timed_out_at() {
            candidates.back_off_for(point, BACK_OFF_AFTER_TIMEOUT);
        }
        if self.station.last_attempt().is_none() || self.is_at(origin).await {
            return;
        }
        // Where the radio is now the signal is strong, so nothing else would ever move it.
        for attempt in 1..=RETURN_ATTEMPTS {
            self.signalling.suspend_role(self.role).await;
            let mut switched = Ok(());
            if !self.is_at(origin).await {
                switched = self.station.switch_to(origin).await.map_err(RoamError::from);
            }
            if switched.is_err() && attempt < QUICK_RETURN_ATTEMPTS {
                continue;
            }
            let arrived = self.signalling.resume_role(self.role).await;
            let must_retry = switched.is_err() && arrived.is_err();
            match switched.and(arrived) {
                Ok(()) => tracing::info!("back at {origin}"),
                Err(error) => tracing::warn!("cannot return to {origin}: {error}"),
            }
            if !must_retry {
                return;
            }
        }
    }

    async fn is_at(&mut self, point: Mac) -> bool {
        self.station.access_point().await == Some(point)
    }

    /// The access point at which the time for this move has run out, if it has.
    fn timed_out_at(&self) -> Option<Mac> {
        let (point, away) = self.station.last_attempt()?;
        (away >= ARRIVAL_TIMEOUT).then_some(point)
    }
}
