//! Proactive context transfer: the home network prepares the next one, and one message there
//! resumes the media.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sip_control::{
    mih::{Kind, MAX_MESSAGE_LEN, Message, Unverified},
    mobility::{self, Lease, Mac, Notice},
    time::Clock,
};
use tokio::{
    net::UdpSocket,
    time::{sleep, timeout},
};

use super::{Roamer, Setback, exchange, radio::Radio, read};
use crate::{Command, Link, Outcome, agent::subscription::Membership};

/// Longer than any round trip of an access link, and than one repeated question for its router.
const NEIGHBOUR_PATIENCE: Duration = Duration::from_secs(2);
const NEIGHBOUR_POLL: Duration = Duration::from_millis(1);

/// Speaks IEEE 802.21 from one address of the radio.
struct Node<'a> {
    membership: &'a Membership,
    socket: UdpSocket,
}

impl<'a> Node<'a> {
    async fn at(
        membership: &'a Membership,
        interface: &str,
        address: IpAddr,
    ) -> Result<Self, Setback> {
        let socket = UdpSocket::bind((address, 0)).await?;
        socket.bind_device(Some(interface.as_bytes()))?;
        Ok(Self { membership, socket })
    }

    async fn ask(
        &self,
        server: SocketAddr,
        kind: Kind,
        points: Vec<Mac>,
    ) -> Result<Message, Setback> {
        let Membership { node, key, .. } = self.membership;
        let request = Message {
            transaction: rand::random_range(0..4096),
            ..Message::request(kind, node, &server.to_string(), points)
        };
        let send = || async {
            self.socket
                .send_to(&request.sign(key, Clock::since_epoch().now().into()), server)
                .await
                .map(drop)
        };
        let receive = || async {
            let mut buffer = [0; MAX_MESSAGE_LEN];
            let length = self.socket.recv(&mut buffer).await.ok()?;
            let is_ours = |response: &Message| {
                response.is_response
                    && (response.kind, response.transaction) == (kind, request.transaction)
            };
            Unverified::read(&buffer[..length])?.verify(key).filter(is_ours)
        };
        exchange("the AS", send, receive).await
    }
}

impl<R: Radio + Sync> Roamer<R> {
    pub(super) async fn transfer_context(&mut self, link: &Link) -> Result<Mac, Setback> {
        let membership = read(&self.jobs, |agent| agent.subscription.membership.clone()).await?;
        let membership = membership
            .ok_or_else(|| Setback::NotOffered("the home network does not have it".to_owned()))?;
        let address = link.access.address;
        let home = membership.server;
        let node = Node::at(&membership, &link.name, address).await?;
        let known = node.ask(home, Kind::GetInformation, self.candidates.clone()).await?.points;
        let mut fit = Vec::new();
        if !known.is_empty() {
            fit = node.ask(home, Kind::CandidateQuery, known.clone()).await?.points;
        }
        known
            .iter()
            .filter(|point| !fit.contains(point))
            .for_each(|point| self.pass_over(*point, "its network has no room for the calls"));
        let candidates: Vec<Mac> =
            self.candidates.iter().copied().filter(|point| fit.contains(point)).collect();
        if candidates.is_empty() {
            return Err(Setback::NotOffered(
                "no candidate's network has an agreement, and room".to_owned(),
            ));
        }
        let (point, lease, target) = match self
            .command(Command::Tell(Notice::Moving { address, candidates: candidates.clone() }))
            .await?
        {
            Outcome::Told(Notice::Target { access_point, lease, server, .. })
                if candidates.contains(&access_point) =>
            {
                (access_point, lease, server)
            }
            Outcome::Told(Notice::Refused { reason }) => {
                let reason = reason.escape_debug().to_string();
                candidates.iter().for_each(|point| self.pass_over(*point, &reason));
                return Err(Setback::Refused(reason));
            }
            _ => return Err(Setback::NotOffered("the home network names no candidate".to_owned())),
        };
        let refusal = node.ask(home, Kind::Commit, vec![point]).await?.refusal;
        refusal
            .iter()
            .for_each(|reason| tracing::info!("the security context stays behind: {reason}"));
        let has_context = refusal.is_none() && lease.address.addr().is_ipv4() == address.is_ipv4();

        self.command(Command::Depart).await?;
        let moved = match self.command(Command::Tell(Notice::Pause { address })).await {
            Ok(_) => self
                .switch_to(point)
                .await
                .inspect_err(|failure| self.pass_over(point, &failure.to_string())),
            Err(error) => Err(error.into()),
        };
        let resumed = match moved {
            Ok(()) => {
                self.resume(&membership, link, lease, has_context.then_some((target, point))).await
            }
            failure => failure,
        };
        if resumed.is_err() {
            let _ = self.register(None).await;
        }
        resumed.map(|()| point)
    }

    /// `context` is the AS that has the security context, with the access point.
    async fn resume(
        &mut self,
        membership: &Membership,
        old: &Link,
        lease: Lease,
        context: Option<(SocketAddr, Mac)>,
    ) -> Result<(), Setback> {
        let from = old.access.address;
        let to = lease.address.addr();
        let ifindex = old.access.ifindex;
        self.configure(ifindex, lease).await?;
        let Some((target, point)) = context else { return self.register(Some(to)).await };
        let node = Node::at(membership, &old.name, to).await?;
        let resume = async {
            // The first message has the kernel ask for the router. Held media would overflow the
            // queue that waits for that.
            let meeting = async {
                while !self.host.knows_neighbour(ifindex, lease.gateway).await.unwrap_or(true) {
                    sleep(NEIGHBOUR_POLL).await;
                }
            };
            let _ = timeout(NEIGHBOUR_PATIENCE, meeting).await;
            self.arrive(Some(to), true).await?;
            self.command(Command::Tell(Notice::Resume {
                from,
                to,
                proof: Some(mobility::proof(&membership.key, to)),
            }))
            .await
        };
        match tokio::join!(node.ask(target, Kind::Complete, vec![point]), resume).1 {
            Ok(_) => Ok(()),
            Err(error) => {
                tracing::warn!("{error}; registering instead");
                self.register(Some(to)).await
            }
        }
    }
}
