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

use super::{Roamer, Setback, exchange, radio::Radio, read};
use crate::{Command, CommandError, Link};

const LIFETIME: Duration = Duration::from_secs(32);
/// Behind every other default route: only what is bound to the tunnel takes it.
const TUNNEL_METRIC: u32 = 1 << 20;
/// The announcement has no response, so it is sent again after each of these.
const REPEATS_MS: [u64; 3] = [20, 100, 500];
/// How often, and how long apart, the agent is asked whether it has seen the tunnel.
const LOOKS: (usize, Duration) = (200, Duration::from_millis(5));

/// The device, as it speaks to routers from its present address.
struct Visitor {
    user: String,
    key: Key,
    interface: String,
    ifindex: u32,
    address: Ipv6Addr,
    mac: Mac,
}

impl Visitor {
    async fn ask(
        &self,
        whom: &str,
        to: Ipv6Addr,
        message: Message,
        sequence: u16,
    ) -> Result<Message, Setback> {
        let socket = RawSocket::open(message.carrier(), self.address, Some(&self.interface))?;
        let to = SocketAddrV6::new(to, 0, 0, self.ifindex);
        let send = || async {
            // A device that sleeps has no steady clock since 1970.
            let envelope = Envelope {
                message,
                sequence,
                user: self.user.clone(),
                stamp: Clock::since_epoch().now().into(),
            };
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

impl<R: Radio + Sync> Roamer<R> {
    pub(super) async fn hand_over_fast(&mut self, link: &Link) -> Result<Mac, Setback> {
        let lacking = |what: &str| Setback::NotOffered(format!("it needs {what}"));
        let IpAddr::V6(address) = link.access.address else {
            return Err(lacking("IPv6 to the proxy"));
        };
        let credentials = read(&self.jobs, |agent| {
            (agent.config.user.identity().user, agent.config.password.as_ref().map(Key::of))
        });
        let (user, key) = credentials.await?;
        let (ifindex, mac) = self.host.find_link(&link.name).await?;
        let key = key.ok_or_else(|| lacking("a password"))?;
        let mac = mac.ok_or_else(|| lacking("a link with Ethernet headers"))?;
        let visitor = Visitor { user, key, interface: link.name.clone(), ifindex, address, mac };
        let proxy = link.proxy.host.ip().ok_or_else(|| lacking("a router"))?;
        let egress = Routing::open()?.egress_from(ifindex, address.into(), proxy);
        let Some(IpAddr::V6(present)) = egress.map(|egress| egress.next_hop) else {
            return Err(lacking("a router"));
        };
        for access_point in self.candidates.clone() {
            let advertised = visitor
                .ask(
                    "the present router",
                    present,
                    Message::Solicit { access_point },
                    rand::random(),
                )
                .await?;
            let Message::Advertise { router: Some(router), .. } = advertised else { continue };
            match self.move_in(&visitor, access_point, router).await {
                Ok(()) => return Ok(access_point),
                Err(Setback::Refused(cause)) => self.pass_over(access_point, &cause),
                Err(setback) => tracing::info!("no fast handover to {access_point}: {setback}"),
            }
        }
        Err(lacking("a next router that has the feature, and takes the calls"))
    }

    /// After a failure, the calls are back on the old address.
    async fn move_in(
        &mut self,
        visitor: &Visitor,
        point: Mac,
        router: NextRouter,
    ) -> Result<(), Setback> {
        let sequence = rand::random();
        let next = router.address.addr();
        let address = next_address(&visitor.key, router.address, visitor.mac, sequence);
        let bind = |lifetime| {
            visitor.ask(
                "the next router",
                next,
                Message::Bind { address, mac: visitor.mac, lifetime },
                sequence,
            )
        };
        if !matches!(bind(LIFETIME).await?, Message::Bound { is_accepted: true, .. }) {
            return Err(Setback::NotOffered("the next router opens no tunnel".to_owned()));
        }
        let outcome = match self.move_calls(visitor, address, next).await {
            Ok(()) => self.follow_calls(visitor, point, router, address).await,
            failure => failure,
        };
        if outcome.is_err() {
            let back = Command::Handover(self.config.interface.clone());
            if self.command(back).await.is_err() {
                let _ = self.register(None).await;
            }
            let _ = bind(Duration::ZERO).await;
        }
        outcome
    }

    async fn move_calls(
        &self,
        visitor: &Visitor,
        address: Ipv6Addr,
        router: Ipv6Addr,
    ) -> Result<(), Setback> {
        self.host.remove_link(TUNNEL_INTERFACE).await?;
        let id = tunnel_id(&visitor.key, address);
        let over = Some(visitor.ifindex);
        let tunnel = Tunnel {
            name: TUNNEL_INTERFACE,
            id,
            end: End::Device,
            local: visitor.address,
            remote: router,
            over,
        };
        let ifindex = self.host.open_tunnel(&tunnel).await?;
        self.host.add_address(ifindex, IpAddr::from(address).into()).await?;
        self.host
            .set_route(Route::through_tunnel(Ipv6Net::default().into(), ifindex, TUNNEL_METRIC))
            .await?;
        for _ in 0..LOOKS.0 {
            let links = read(&self.jobs, |agent| agent.manager.links().to_vec()).await?;
            if links.iter().any(|link| link.access.address == address) {
                return Ok(self
                    .command(Command::Handover(TUNNEL_INTERFACE.to_owned()))
                    .await
                    .map(drop)?);
            }
            sleep(LOOKS.1).await;
        }
        Err(CommandError::LinkDown(TUNNEL_INTERFACE.to_owned()).into())
    }

    async fn follow_calls(
        &mut self,
        visitor: &Visitor,
        point: Mac,
        router: NextRouter,
        address: Ipv6Addr,
    ) -> Result<(), Setback> {
        let next = router.address.addr();
        let ifindex = visitor.ifindex;
        let announcer = RawSocket::open(Carrier::Icmp, address, Some(&visitor.interface))?;
        self.command(Command::Depart).await?;
        if visitor.ask("the next router", next, Message::Hold { address }, rand::random()).await?
            != (Message::Held { is_accepted: true })
        {
            return Err(Setback::NotOffered("the next router does not buffer".to_owned()));
        }
        self.switch_to(point).await.map_err(|failure| Setback::Refused(failure.to_string()))?;
        self.host.add_neighbour(ifindex, next.into(), router.mac).await?;
        let own = IpNet::new_assert(address.into(), router.address.prefix_len());
        self.configure(ifindex, Lease { address: own, gateway: next.into(), proxy: None }).await?;
        let to = SocketAddrV6::new(next, 0, 0, 0);
        let announcement = Announcement { address, mac: visitor.mac }.write();
        let announce = async {
            for wait in [0].into_iter().chain(REPEATS_MS) {
                if wait > 0 {
                    sleep(Duration::from_millis(wait)).await;
                }
                let _ = announcer.send(to, &announcement).await;
            }
        };
        let ((), arrived) = tokio::join!(announce, self.arrive(Some(address.into()), true));
        Ok(arrived.map(drop)?)
    }
}
