//! A move that nothing has prepared: the radio switches, the host gets an address, and the device
//! registers. If that fails, the radio goes back.

use std::{net::IpAddr, time::Duration};

use sip_control::mobility::Mac;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Method, Roamer, Setback,
    radio::{Need, Radio},
    read,
};
use crate::{Command, CommandError};

/// For an address, and the proxy's answer there. The way back must fit into the 30 s for which the
/// home network holds the calls, so no further access point is tried after this long either.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// Each try of an access point that leads nowhere silences the calls for [`ARRIVAL_TIMEOUT`].
const REST_AFTER_TIMEOUT: Duration = Duration::from_secs(300);
/// The weak access point that the radio returns to may miss a frame. The first attempts follow each
/// other at once.
const RETURN_ATTEMPTS: usize = 8;
const QUICK_RETURN_ATTEMPTS: usize = 3;

/// What the radio's link was before a move, and so must be after it.
#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    InUse,
    /// The calls are on another interface, and could use this one.
    Spare,
    None,
}

impl<R: Radio + Sync> Roamer<R> {
    pub(super) async fn duty(&self) -> Duty {
        if self.link().await.is_some() {
            return Duty::InUse;
        }
        let links =
            read(&self.jobs, |agent| agent.manager.links().to_vec()).await.unwrap_or_default();
        if links.iter().any(|link| link.name == self.config.interface) {
            Duty::Spare
        } else {
            Duty::None
        }
    }

    pub(super) async fn switch_unprepared(&mut self, duty: Duty) -> Option<(Mac, Method)> {
        let may_buffer = duty == Duty::InUse && self.config.methods.contains(&Method::Buffered);
        let mut is_flowing = true;
        let mut is_buffered = false;
        while let Some(&point) = self.candidates.first()
            && self.excursion.is_none_or(|excursion| excursion.since.elapsed() < ARRIVAL_TIMEOUT)
        {
            if may_buffer && is_flowing {
                is_buffered = self.command(Command::Announce(None)).await.is_ok();
                if !is_buffered && self.would_lose_calls().await {
                    for point in self.candidates.clone() {
                        self.pass_over(point, "the registration is refused");
                    }
                    return None;
                }
            }
            self.depart(duty).await;
            let switched = self.switch_to(point).await;
            let mut arrived = self.resume_duty(duty).await;
            is_flowing = arrived.is_ok();
            // An access point may drop the radio a moment after it has attached, and it then goes
            // back by itself.
            if is_flowing && self.place().await.is_some_and(|place| place != point) {
                arrived = Err(Setback::NotOffered("the radio has not stayed there".to_owned()));
            }
            match switched.and(arrived) {
                Ok(()) => {
                    return Some((
                        point,
                        if is_buffered { Method::Buffered } else { Method::Plain },
                    ));
                }
                Err(setback) => self.pass_over(point, &setback.to_string()),
            }
        }
        None
    }

    async fn depart(&self, duty: Duty) {
        if duty == Duty::InUse {
            let _ = self.command(Command::Depart).await;
        }
    }

    /// Returns when the link works again, wherever the radio is.
    async fn resume_duty(&self, duty: Duty) -> Result<(), Setback> {
        match duty {
            Duty::InUse => self.register(None).await,
            Duty::Spare => {
                timeout(ARRIVAL_TIMEOUT, self.wait_for_link()).await.map_err(|_| Setback::NoArrival)
            }
            Duty::None => Ok(()),
        }
    }

    /// The access point that the radio is attached to.
    async fn place(&mut self) -> Option<Mac> {
        self.radio.survey(Need::default()).await.ok().flatten().map(|survey| survey.current.0)
    }

    /// A home network that refuses us here would also refuse to move the calls.
    async fn would_lose_calls(&self) -> bool {
        let has_calls =
            read(&self.jobs, |agent| agent.manager.registers && agent.b2bua.call_count() > 0).await;
        has_calls == Ok(true)
            && matches!(self.command(Command::Register).await, Err(CommandError::NotRegistered(_)))
    }

    /// A weak signal is better than a network that refuses the calls, or gives no address.
    pub(super) async fn return_to(&mut self, origin: Mac, duty: Duty) {
        let Some(excursion) = self.excursion else { return };
        if excursion.since.elapsed() >= ARRIVAL_TIMEOUT {
            self.trigger.rest_for(self.clock.now(), excursion.point, REST_AFTER_TIMEOUT);
        }
        if self.place().await == Some(origin) {
            return;
        }
        // Where the radio is now the signal is strong, so nothing else would ever move it.
        for attempt in 1..=RETURN_ATTEMPTS {
            self.depart(duty).await;
            let switched = if self.place().await == Some(origin) {
                Ok(())
            } else {
                self.switch_to(origin).await
            };
            if switched.is_err() && attempt < QUICK_RETURN_ATTEMPTS {
                continue;
            }
            let arrived = self.resume_duty(duty).await;
            let is_stranded = switched.is_err() && arrived.is_err();
            match switched.and(arrived) {
                Ok(()) => tracing::info!("back at {origin}"),
                Err(setback) => tracing::warn!("cannot return to {origin}: {setback}"),
            }
            if !is_stranded {
                return;
            }
        }
    }

    async fn wait_for_link(&self) {
        while self.duty().await == Duty::None {
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// The ordinary end of a handover.
    pub(super) async fn register(&self, address: Option<IpAddr>) -> Result<(), Setback> {
        let deadline = Instant::now() + ARRIVAL_TIMEOUT;
        let arrival = async {
            loop {
                match self.arrive(address, false).await {
                    // The interface may show the last network's address until DHCP has noticed the
                    // move.
                    Err(CommandError::NoNetwork | CommandError::NoAnswer { .. }) => {
                        sleep(RETRY_INTERVAL).await
                    }
                    // Another interface has taken the calls meanwhile.
                    Err(CommandError::Superseded(_)) => {
                        self.wait_for_link().await;
                        return Ok(());
                    }
                    outcome => return Ok(outcome.map(drop)?),
                }
            }
        };
        let overdue = async {
            tokio::time::sleep_until(deadline).await;
            // The proxy has answered, and the calls are on their way.
            while read(&self.jobs, |agent| agent.manager.is_moving_calls()).await == Ok(true) {
                sleep(RETRY_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            outcome = arrival => outcome,
            () = overdue => Err(Setback::NoArrival),
        }
    }
}
