//! What roaming asks of the agent, for the one interface that roams.

use std::{net::IpAddr, time::Duration};

use sip_control::{message_auth::Key, mobility::Notice};
use tokio::time::{sleep, timeout};

use super::error::RoamError;
use crate::{
    agent::{Agent, MihCredentials},
    handle::AgentHandle,
    model::{Arrival, Command, CommandError, Link, Outcome},
};

/// For an address, and the proxy's answer there. The way back must fit into the 30 s for which the
/// home network buffers, so no further access point is tried after this long either.
pub const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// How often, and how long apart, the agent is asked whether it has seen a new address.
const ADDRESS_POLLS: usize = 200;
const ADDRESS_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// What the radio's link is to the calls. After a move it must be the same as before.
#[derive(Clone, Copy, PartialEq)]
pub enum LinkRole {
    Active,
    /// The calls are on another interface, and could use this one.
    Standby,
    Unusable,
}

pub struct Signalling {
    agent: AgentHandle,
    interface: String,
}

impl Signalling {
    pub fn new(agent: AgentHandle, interface: String) -> Self {
        Self { agent, interface }
    }

    pub async fn role(&self) -> LinkRole {
        if self.is_active().await {
            LinkRole::Active
        } else if self.links().await.iter().any(|link| link.name == self.interface) {
            LinkRole::Standby
        } else {
            LinkRole::Unusable
        }
    }

    /// Whether the radio carries a call.
    pub async fn has_call(&self) -> bool {
        self.holds(|agent| agent.b2bua().call_count() > 0).await && self.is_active().await
    }

    /// The radio's link, if the calls use it and a move can be prepared. Behind NAT, the next
    /// address cannot be known beforehand.
    pub async fn link_without_nat(&self) -> Option<Link> {
        let current = self.agent.read(|agent| {
            let manager = agent.manager();
            manager.current().filter(|link| manager.registrations().nat_of(link).is_none()).cloned()
        });
        current.await?.filter(|link| link.name == self.interface)
    }

    pub async fn router_credentials(&self) -> Option<(String, Key)> {
        self.agent.read(Agent::router_credentials).await?
    }

    pub async fn mih_credentials(&self) -> Option<MihCredentials> {
        self.agent.read(Agent::mih_credentials).await?
    }

    /// Asks the home network to buffer. Returns whether it does.
    pub async fn announce(&self) -> bool {
        self.command(Command::Announce(None)).await.is_ok()
    }

    /// Buffers the uplink until [`Self::resume_at`] or [`Self::register`].
    pub async fn depart(&self) -> Result<(), CommandError> {
        self.command(Command::Depart).await.map(drop)
    }

    /// Sends a NOTIFY in the subscription to context transfer.
    pub async fn notify(&self, notice: Notice) -> Result<Outcome, CommandError> {
        self.command(Command::Tell(notice)).await
    }

    /// Moves the calls to another interface, as soon as the agent has seen its `address`.
    pub async fn hand_over_to(&self, interface: &str, address: IpAddr) -> Result<(), CommandError> {
        for _ in 0..ADDRESS_POLLS {
            if self.links().await.iter().any(|link| link.access.address == address) {
                return self.command(Command::Handover(interface.to_owned())).await.map(drop);
            }
            sleep(ADDRESS_POLL_INTERVAL).await;
        }
        Err(CommandError::LinkDown(interface.to_owned()))
    }

    /// Moves the calls back to the radio's own interface, whatever state they are in.
    pub async fn hand_back(&self) {
        if self.command(Command::Handover(self.interface.clone())).await.is_err() {
            let _ = self.register(None).await;
        }
    }

    /// Ends a prepared move: the home network already expects the calls at `address`.
    pub async fn resume_at(&self, address: IpAddr) -> Result<(), CommandError> {
        self.arrive(Some(address), true).await
    }

    /// Ends a move in the ordinary way, with a REGISTER and an offer for each call.
    pub async fn register(&self, address: Option<IpAddr>) -> Result<(), RoamError> {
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
                        self.wait_until_usable().await;
                        return Ok(());
                    }
                    result => return Ok(result?),
                }
            }
        };
        let overdue = async {
            sleep(ARRIVAL_TIMEOUT).await;
            // The proxy has answered, and the calls are on their way.
            while self.holds(|agent| agent.manager().is_moving_calls()).await {
                sleep(RETRY_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            result = arrival => result,
            () = overdue => Err(RoamError::NoArrival),
        }
    }

    /// Buffers the uplink, if the calls use the radio.
    pub async fn suspend_role(&self, role: LinkRole) {
        if role == LinkRole::Active {
            let _ = self.depart().await;
        }
    }

    /// Returns when the link has its role again, wherever the radio is.
    pub async fn resume_role(&self, role: LinkRole) -> Result<(), RoamError> {
        match role {
            LinkRole::Active => self.register(None).await,
            LinkRole::Standby => {
                let usable = timeout(ARRIVAL_TIMEOUT, self.wait_until_usable());
                usable.await.map_err(|_| RoamError::NoArrival)
            }
            LinkRole::Unusable => Ok(()),
        }
    }

    /// A home network that refuses a REGISTER here would also refuse to move the calls.
    pub async fn would_lose_calls(&self) -> bool {
        let has_calls = self.holds(|agent| {
            agent.manager().registrations().is_enabled() && agent.b2bua().call_count() > 0
        });
        has_calls.await
            && matches!(self.command(Command::Register).await, Err(CommandError::NotRegistered(_)))
    }

    async fn wait_until_usable(&self) {
        while self.role().await == LinkRole::Unusable {
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn arrive(&self, address: Option<IpAddr>, is_prepared: bool) -> Result<(), CommandError> {
        let arrival = Arrival { interface: self.interface.clone(), address, is_prepared };
        self.command(Command::Arrive(arrival)).await.map(drop)
    }

    async fn is_active(&self) -> bool {
        let current = self.agent.read(|agent| agent.manager().current().cloned()).await;
        current.flatten().is_some_and(|link| link.name == self.interface)
    }

    async fn links(&self) -> Vec<Link> {
        self.agent.read(|agent| agent.manager().links().to_vec()).await.unwrap_or_default()
    }

    async fn holds(&self, condition: fn(&Agent) -> bool) -> bool {
        self.agent.read(condition).await == Some(true)
    }

    async fn command(&self, command: Command) -> Result<Outcome, CommandError> {
        self.agent.command(command).await.unwrap_or(Err(CommandError::Busy))
    }
}
