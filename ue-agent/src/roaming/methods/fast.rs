//! Fast session handover: the calls move to the next address through a tunnel, and then the radio
//! follows.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddrV6},
    time::Duration,
};

use access_router::{
    host::{End, Route, Tunnel},
    message::{
        Announcement, Carrier, Envelope, Message, NextRouter, Unverified, next_address, tunnel_id,
    },
    socket::RawSocket,
};
use daemon_support::host::Routing;
use ipnet::{IpNet, Ipv6Net};
use sip_control::{
    message_auth::Key,
    mobility::{Lease, Mac},
    time::Clock,
};
use tokio::time::sleep;
use translator_user::TUNNEL_INTERFACE;

use super::retransmission::exchange;
use crate::{
    model::Link,
    roaming::{
        candidates::Candidates, error::RoamError, radio::Radio, signalling::Signalling,
        station::Station,
    },
};

const TUNNEL_LIFETIME: Duration = Duration::from_secs(32);
/// Behind every other default route: only what is bound to the tunnel takes it.
const TUNNEL_METRIC: u32 = 1 << 20;
/// The announcement has no response, so it is sent again after each of these.
const REPEATS_MS: [u64; 3] = [20, 100, 500];
const PRESENT_ROUTER: &str = "the present router";
const NEXT_ROUTER: &str = "the next router";

/// The device as it speaks to access routers from its present address (RFC 5568).
struct MobileNode {
    user: String,
    key: Key,
    interface: String,
    ifindex: u32,
    address: Ipv6Addr,
    mac: Mac,
}

pub struct FastHandover<'a, R> {
    station: &'a mut Station<R>,
    signalling: &'a Signalling,
    node: MobileNode,
    present_router: Ipv6Addr,
}

fn needs(what: &str) -> RoamError {
    RoamError::Unavailable(format!("it needs {what}"))
}

impl MobileNode {
    async fn ask(
        &self,
        whom: &str,
        to: Ipv6Addr,
        message: Message,
        sequence: u16,
    ) -> Result<Message, RoamError> {
        let socket = RawSocket::open(message.carrier(), self.address, Some(&self.interface))?;
        let to = SocketAddrV6::new(to, 0, 0, self.ifindex);
        let send = || async {
            // A device that sleeps has no steady clock since 1970.
            let stamp = Clock::since_epoch().now().into();
            let envelope = Envelope { message, sequence, user: self.user.clone(), stamp };
            socket.send(to, &envelope.sign(&self.key, self.address)).await
        };
        let receive = || async {
            let received = Unverified::read(message.carrier(), &socket.receive().await.1)?;
            let is_response = matches!(
                (message, received.unchecked.message),
                (Message::Solicit { .. }, Message::Advertise { .. })
                    | (Message::Bind { .. }, Message::Bound { .. })
                    | (Message::Hold { .. }, Message::Held { .. })
            );
            let is_ours = is_response
                && received.unchecked.sequence == sequence
                && received.is_from(&self.key, self.address);
            is_ours.then_some(received.unchecked.message)
        };
        exchange(whom, send, receive).await
    }
}

impl<'a, R: Radio + Sync> FastHandover<'a, R> {
    /// Fails unless `link` has all that the method needs.
    pub async fn prepare(
        station: &'a mut Station<R>,
        signalling: &'a Signalling,
        link: &Link,
    ) -> Result<Self, RoamError> {
        let IpAddr::V6(address) = link.access.address else {
            return Err(needs("IPv6 to the proxy"));
        };
        let (ifindex, mac) = station.host().find_link(&link.name).await?;
        let (user, key) =
            signalling.router_credentials().await.ok_or_else(|| needs("a password"))?;
        let mac = mac.ok_or_else(|| needs("a link with Ethernet headers"))?;
        let proxy = link.proxy.host.ip().ok_or_else(|| needs("a router"))?;
        let egress = Routing::open()?.egress_from(ifindex, address.into(), proxy);
        let Some(IpAddr::V6(present_router)) = egress.map(|egress| egress.next_hop) else {
            return Err(needs("a router"));
        };
        let node = MobileNode { user, key, interface: link.name.clone(), ifindex, address, mac };
        Ok(Self { station, signalling, node, present_router })
    }

    /// Returns the access point that the radio has moved to.
    pub async fn run(mut self, candidates: &mut Candidates) -> Result<Mac, RoamError> {
        for access_point in candidates.remaining().to_vec() {
            let solicit = Message::Solicit { access_point };
            let reply = self.node.ask(PRESENT_ROUTER, self.present_router, solicit, rand::random());
            let Message::Advertise { router: Some(router), .. } = reply.await? else { continue };
            match self.move_to(access_point, router).await {
                Ok(()) => return Ok(access_point),
                Err(RoamError::Refused(cause)) => candidates.reject(access_point, &cause),
                Err(error) => tracing::info!("no fast handover to {access_point}: {error}"),
            }
        }
        Err(needs("a next router that has the feature, and takes the calls"))
    }

    /// After a failure, the calls are back on the old address.
    async fn move_to(&mut self, point: Mac, router: NextRouter) -> Result<(), RoamError> {
        let sequence = rand::random();
        let next = router.address.addr();
        let mac = self.node.mac;
        let address = next_address(&self.node.key, router.address, mac, sequence);
        let bind = |lifetime| Message::Bind { address, mac, lifetime };
        let reply = self.node.ask(NEXT_ROUTER, next, bind(TUNNEL_LIFETIME), sequence).await?;
        if !matches!(reply, Message::Bound { is_accepted: true, .. }) {
            return Err(RoamError::unavailable("the next router opens no tunnel"));
        }
        let result = match self.move_calls_to_tunnel(address, next).await {
            Ok(()) => self.switch_radio(point, router, address).await,
            failure => failure,
        };
        if result.is_err() {
            self.signalling.hand_back().await;
            let _ = self.node.ask(NEXT_ROUTER, next, bind(Duration::ZERO), sequence).await;
        }
        result
    }

    async fn move_calls_to_tunnel(
        &self,
        address: Ipv6Addr,
        router: Ipv6Addr,
    ) -> Result<(), RoamError> {
        let host = self.station.host();
        host.remove_link(TUNNEL_INTERFACE).await?;
        let tunnel = Tunnel {
            name: TUNNEL_INTERFACE,
            id: tunnel_id(&self.node.key, address),
            end: End::Device,
            local: self.node.address,
            remote: router,
            over: Some(self.node.ifindex),
        };
        let ifindex = host.open_tunnel(&tunnel).await?;
        host.add_address(ifindex, IpAddr::from(address).into()).await?;
        let everywhere = Ipv6Net::default().into();
        host.set_route(Route::through_tunnel(everywhere, ifindex, TUNNEL_METRIC)).await?;
        Ok(self.signalling.hand_over_to(TUNNEL_INTERFACE, address.into()).await?)
    }

    async fn switch_radio(
        &mut self,
        point: Mac,
        router: NextRouter,
        address: Ipv6Addr,
    ) -> Result<(), RoamError> {
        let next = router.address.addr();
        let ifindex = self.node.ifindex;
        let announcer = RawSocket::open(Carrier::Icmp, address, Some(&self.node.interface))?;
        self.signalling.depart().await?;
        let reply =
            self.node.ask(NEXT_ROUTER, next, Message::Hold { address }, rand::random()).await?;
        if reply != (Message::Held { is_accepted: true }) {
            return Err(RoamError::unavailable("the next router does not buffer"));
        }
        self.station
            .switch_to(point)
            .await
            .map_err(|error| RoamError::Refused(error.to_string()))?;
        self.station.host().add_neighbour(ifindex, next.into(), router.mac).await?;
        let own = IpNet::new_assert(address.into(), router.address.prefix_len());
        let lease = Lease { address: own, gateway: next.into(), proxy: None };
        self.station.configure(ifindex, lease).await?;

        let to = SocketAddrV6::new(next, 0, 0, 0);
        let announcement = Announcement { address, mac: self.node.mac }.write();
        let announce = async {
            let _ = announcer.send(to, &announcement).await;
            for wait in REPEATS_MS {
                sleep(Duration::from_millis(wait)).await;
                let _ = announcer.send(to, &announcement).await;
            }
        };
        let ((), resumed) = tokio::join!(announce, self.signalling.resume_at(address.into()));
        Ok(resumed?)
    }
}
