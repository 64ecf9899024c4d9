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

use super::retransmission::exchange;
use crate::{
    agent::MihCredentials,
    model::{CommandError, Link, Outcome},
    roaming::{
        candidates::Candidates, error::RoamError, radio::Radio, signalling::Signalling,
        station::Station,
    },
};

/// For the router's link-layer address. It is longer than any round trip of an access link, and
/// than one repeated solicitation.
const NEIGHBOUR_TIMEOUT: Duration = Duration::from_secs(2);
const NEIGHBOUR_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Speaks IEEE 802.21 from one address of the radio.
struct MihClient {
    credentials: MihCredentials,
    socket: UdpSocket,
}

/// The network that the home network has chosen.
struct Target {
    access_point: Mac,
    lease: Lease,
    server: SocketAddr,
}

pub struct ContextTransfer<'a, R> {
    station: &'a mut Station<R>,
    signalling: &'a Signalling,
    /// The link that is being left, and the client at its address.
    link: &'a Link,
    client: MihClient,
}

impl MihClient {
    async fn bind(
        credentials: MihCredentials,
        interface: &str,
        address: IpAddr,
    ) -> Result<Self, RoamError> {
        let socket = UdpSocket::bind((address, 0)).await?;
        socket.bind_device(Some(interface.as_bytes()))?;
        Ok(Self { credentials, socket })
    }

    async fn ask_home(&self, kind: Kind, points: Vec<Mac>) -> Result<Message, RoamError> {
        self.ask(self.credentials.server, kind, points).await
    }

    async fn ask(
        &self,
        server: SocketAddr,
        kind: Kind,
        points: Vec<Mac>,
    ) -> Result<Message, RoamError> {
        let MihCredentials { node, key, .. } = &self.credentials;
        let mut request = Message::request(kind, node, &server.to_string(), points);
        request.transaction = rand::random_range(0..4096);
        let send = || async {
            let bytes = request.sign(key, Clock::since_epoch().now().into());
            self.socket.send_to(&bytes, server).await.map(drop)
        };
        let receive = || async {
            let mut buffer = [0; MAX_MESSAGE_LEN];
            let length = self.socket.recv(&mut buffer).await.ok()?;
            let response = Unverified::read(&buffer[..length])?.verify(key)?;
            let is_ours = response.kind == kind && response.transaction == request.transaction;
            (response.is_response && is_ours).then_some(response)
        };
        exchange("the AS", send, receive).await
    }
}

impl<'a, R: Radio + Sync> ContextTransfer<'a, R> {
    /// Fails unless the device has a subscription to context transfer.
    pub async fn prepare(
        station: &'a mut Station<R>,
        signalling: &'a Signalling,
        link: &'a Link,
    ) -> Result<Self, RoamError> {
        let Some(credentials) = signalling.mih_credentials().await else {
            return Err(RoamError::unavailable("the home network does not have it"));
        };
        let client = MihClient::bind(credentials, &link.name, link.access.address).await?;
        Ok(Self { station, signalling, link, client })
    }

    /// Returns the access point that the radio has moved to.
    pub async fn run(mut self, candidates: &mut Candidates) -> Result<Mac, RoamError> {
        let target = self.negotiate(candidates).await?;
        let point = target.access_point;
        let refusal = self.client.ask_home(Kind::Commit, vec![point]).await?.refusal;
        if let Some(reason) = &refusal {
            tracing::info!("the security context stays behind: {reason}");
        }
        let keeps_family =
            target.lease.address.addr().is_ipv4() == self.link.access.address.is_ipv4();

        self.signalling.depart().await?;
        let result = self.switch(candidates, &target, refusal.is_none() && keeps_family).await;
        if result.is_err() {
            let _ = self.signalling.register(None).await;
        }
        result.map(|()| point)
    }

    /// Has the home network choose among the candidates whose networks have room.
    async fn negotiate(&self, candidates: &mut Candidates) -> Result<Target, RoamError> {
        let heard = candidates.remaining().to_vec();
        let known = self.client.ask_home(Kind::GetInformation, heard).await?.points;
        let mut with_room = Vec::new();
        if !known.is_empty() {
            with_room = self.client.ask_home(Kind::CandidateQuery, known.clone()).await?.points;
        }
        for point in known.into_iter().filter(|point| !with_room.contains(point)) {
            candidates.reject(point, "its network has no room for the calls");
        }
        let mut offered = candidates.remaining().to_vec();
        offered.retain(|point| with_room.contains(point));
        if offered.is_empty() {
            return Err(RoamError::unavailable(
                "no candidate's network has an agreement, and room",
            ));
        }
        let moving =
            Notice::Moving { address: self.link.access.address, candidates: offered.clone() };
        match self.signalling.notify(moving).await? {
            Outcome::Told(Notice::Target { access_point, lease, server, .. })
                if offered.contains(&access_point) =>
            {
                Ok(Target { access_point, lease, server })
            }
            Outcome::Told(Notice::Refused { reason }) => {
                let reason = reason.escape_debug().to_string();
                for point in offered {
                    candidates.reject(point, &reason);
                }
                Err(RoamError::Refused(reason))
            }
            _ => Err(RoamError::unavailable("the home network names no candidate")),
        }
    }

    /// `has_context` says whether the target's AS has the security context.
    async fn switch(
        &mut self,
        candidates: &mut Candidates,
        target: &Target,
        has_context: bool,
    ) -> Result<(), RoamError> {
        self.signalling.notify(Notice::Pause { address: self.link.access.address }).await?;
        if let Err(error) = self.station.switch_to(target.access_point).await {
            candidates.reject(target.access_point, &error.to_string());
            return Err(error.into());
        }
        self.station.configure(self.link.access.ifindex, target.lease).await?;
        let address = target.lease.address.addr();
        if has_context {
            let credentials = self.client.credentials.clone();
            let client = MihClient::bind(credentials, &self.link.name, address).await?;
            let complete = client.ask(target.server, Kind::Complete, vec![target.access_point]);
            match tokio::join!(complete, self.resume(target.lease)).1 {
                Ok(()) => return Ok(()),
                Err(error) => tracing::warn!("{error}; registering instead"),
            }
        }
        self.signalling.register(Some(address)).await
    }

    async fn resume(&self, lease: Lease) -> Result<(), CommandError> {
        // The first message has the kernel ask for the router. Buffered media would overflow the
        // queue that waits for that.
        let host = self.station.host();
        let resolved = async {
            while !host
                .knows_neighbour(self.link.access.ifindex, lease.gateway)
                .await
                .unwrap_or(true)
            {
                sleep(NEIGHBOUR_POLL_INTERVAL).await;
            }
        };
        let _ = timeout(NEIGHBOUR_TIMEOUT, resolved).await;
        let to = lease.address.addr();
        self.signalling.resume_at(to).await?;
        let proof = Some(mobility::proof(&self.client.credentials.key, to));
        let notice = Notice::Resume { from: self.link.access.address, to, proof };
        self.signalling.notify(notice).await.map(drop)
    }
}
