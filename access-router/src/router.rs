//! The router as a state machine: whom it expects, and what becomes of their packets.

use std::{
    collections::{HashMap, VecDeque},
    net::{Ipv6Addr, SocketAddrV6},
    str::FromStr,
    time::Duration,
};

use ipnet::Ipv6Net;
use sip_control::{
    digest::Users,
    media::Protocol,
    message_auth::{Key, Replays},
    mobility::Mac,
    time::{Time, Timers, WallClock},
};
use translator_user::{
    BufferLimits,
    buffer::{Buffer, Owner, Pacer, Waiting},
};

use crate::message::{
    Announcement, Carrier, Envelope, Message, NextRouter, Unverified, next_address, tunnel_id,
};

/// Each has a network device.
const MAX_VISITORS: usize = 1024;
const MAX_VISITORS_OF_USER: usize = 16;
const LONGEST_TUNNEL: Duration = Duration::from_secs(32);
/// After an arrival, for the packets that are still in the tunnel.
const LINGER: Duration = Duration::from_secs(2);
const RELEASE_BATCH: usize = 64;
const TCP: u8 = 6;

#[derive(Clone)]
pub struct Config {
    /// Its own on the access link, with the length of the prefix.
    pub address: Ipv6Net,
    pub users: Users,
    pub neighbours: Vec<Neighbour>,
    pub buffer: BufferLimits,
}

/// An access point nearby whose router has the feature. Written as `BSSID=ADDRESS/LENGTH@MAC`.
#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    pub access_point: Mac,
    pub router: NextRouter,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "write an access point, and its router's --address and MAC, such as \
     02:00:5e:00:53:02=2001:db8:2::1/64@02:00:5e:00:53:22"
)]
pub struct BadNeighbour;

impl FromStr for Neighbour {
    type Err = BadNeighbour;

    fn from_str(text: &str) -> Result<Self, BadNeighbour> {
        let read = || {
            let (access_point, (address, mac)) = text
                .split_once('=')
                .and_then(|(point, rest)| Some((point, rest.split_once('@')?)))?;
            let address = address
                .trim()
                .parse()
                .ok()
                .filter(|address: &Ipv6Net| address.prefix_len() <= 64)?;
            Some(Self {
                access_point: access_point.trim().parse().ok()?,
                router: NextRouter { address, mac: mac.trim().parse().ok()? },
            })
        };
        read().ok_or(BadNeighbour)
    }
}

/// What the host must do, in this order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    Send(Carrier, SocketAddrV6, Vec<u8>),
    /// What is bound for `address` goes through it, to `device`. If that fails, call
    /// [`Router::forget`].
    OpenTunnel {
        id: u32,
        address: Ipv6Addr,
        device: Ipv6Addr,
    },
    /// What is bound for the address goes to [`Router::handle_packet`] instead.
    Divert(Ipv6Addr),
    Meet(Announcement),
    /// On the access link.
    Deliver(Ipv6Addr, Box<[u8]>),
    EndDiversion(Ipv6Addr),
    CloseTunnel(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub arrivals: u64,
    /// Requests with a wrong seal, or beyond a limit.
    pub refusals: u64,
    /// Packets that were buffered in vain, or found no room.
    pub lost: u64,
}

enum Stage {
    Tunnelled,
    Holding,
    Releasing(Option<Pacer>),
    Arrived,
}

struct Visitor {
    user: Owner,
    device: Ipv6Addr,
    mac: Mac,
    tunnel: u32,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Expiry(Ipv6Addr),
    Release(Ipv6Addr),
}

pub struct Router {
    config: Config,
    /// By their next address.
    visitors: HashMap<Ipv6Addr, Visitor>,
    held: Buffer<Ipv6Addr>,
    replays: Replays,
    wall_clock: WallClock,
    timers: Timers<Timer>,
    effects: VecDeque<Effect>,
    pub counts: Counts,
}

impl Router {
    pub fn new(config: Config) -> Self {
        let (visitors, replays, timers, effects, counts) = Default::default();
        Self {
            held: Buffer::new(config.buffer.total_bytes, config.buffer.subscriber_bytes),
            config,
            visitors,
            replays,
            wall_clock: WallClock::default(),
            timers,
            effects,
            counts,
        }
    }

    /// Takes `users` and `neighbours` from `new`, and nothing else. Handovers that are under way go
    /// on.
    pub fn reload(&mut self, new: Config) {
        self.config.users = new.users;
        self.config.neighbours = new.neighbours;
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn visitor_count(&self) -> usize {
        self.visitors.len()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.held.total_bytes()
    }

    /// Unverified messages carry the time of day. Until this is called, that is the time that the
    /// router is given.
    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.wall_clock = wall_clock;
    }

    /// ICMP must come from the access link. What is not sealed by a known user gets no answer.
    pub fn handle_message(
        &mut self,
        now: Time,
        carrier: Carrier,
        from: SocketAddrV6,
        bytes: &[u8],
    ) {
        if let Some(announcement) = Announcement::read(bytes).filter(|_| carrier == Carrier::Icmp) {
            return self.handle_arrival(now, announcement);
        }
        let Some(received) = Unverified::read(carrier, bytes) else { return };
        let envelope = &received.unchecked;
        let device = *from.ip();
        let key = self
            .config
            .users
            .password(&envelope.user)
            .map(Key::of)
            .filter(|key| received.is_from(key, device));
        let time_of_day = self.wall_clock.timestamp(now).0;
        let Some(key) =
            key.filter(|_| self.replays.is_new(time_of_day, envelope.stamp, received.tag))
        else {
            self.counts.refusals += 1;
            return tracing::debug!(%device, user = envelope.user, "refused: wrong password, wrong clock, or a replay");
        };
        let message = match envelope.message {
            Message::Solicit { access_point } => {
                let known =
                    self.config.neighbours.iter().find(|known| known.access_point == access_point);
                Message::Advertise { access_point, router: known.map(|known| known.router) }
            }
            Message::Bind { address, mac, lifetime } => {
                let tunnel = tunnel_id(&key, address);
                let lifetime = lifetime.min(LONGEST_TUNNEL);
                let visitor = Visitor {
                    user: envelope.user.as_str().into(),
                    device,
                    mac,
                    tunnel,
                    stage: Stage::Tunnelled,
                };
                let is_own =
                    address == next_address(&key, self.config.address, mac, envelope.sequence);
                let is_accepted = is_own && self.bind(now, address, visitor, lifetime);
                self.counts.refusals += u64::from(!is_accepted);
                Message::Bound { is_accepted, lifetime }
            }
            Message::Hold { address } => {
                Message::Held { is_accepted: self.hold(now, address, &envelope.user) }
            }
            _ => return,
        };
        let response = Envelope { message, stamp: time_of_day.into(), ..envelope.clone() };
        self.effects.push_back(Effect::Send(carrier, from, response.sign(&key, device)));
    }

    fn bind(&mut self, now: Time, address: Ipv6Addr, visitor: Visitor, lifetime: Duration) -> bool {
        match self.visitors.get(&address) {
            Some(known) if known.device != visitor.device => return false,
            Some(Visitor { stage: Stage::Tunnelled, .. }) => {}
            Some(_) => return true,
            None if lifetime.is_zero() => return true,
            None => {
                let of_user =
                    self.visitors.values().filter(|known| known.user == visitor.user).count();
                let is_taken = self.visitors.values().any(|known| known.tunnel == visitor.tunnel);
                if is_taken
                    || of_user >= MAX_VISITORS_OF_USER
                    || self.visitors.len() >= MAX_VISITORS
                {
                    return false;
                }
                tracing::info!(user = &*visitor.user, %address, device = %visitor.device, "tunnel opened");
                self.effects.push_back(Effect::OpenTunnel {
                    id: visitor.tunnel,
                    address,
                    device: visitor.device,
                });
                self.visitors.insert(address, visitor);
            }
        }
        self.timers.set(Timer::Expiry(address), Some(now + lifetime));
        true
    }

    fn hold(&mut self, now: Time, address: Ipv6Addr, user: &str) -> bool {
        let Some(visitor) =
            self.visitors.get_mut(&address).filter(|visitor| *visitor.user == *user)
        else {
            return false;
        };
        if matches!(visitor.stage, Stage::Tunnelled) {
            visitor.stage = Stage::Holding;
            self.effects.push_back(Effect::Divert(address));
            self.timers.set(Timer::Expiry(address), Some(now + self.config.buffer.longest_hold));
        }
        true
    }

    /// Only the link-layer address that the sealed FBU named can have the packets.
    fn handle_arrival(&mut self, now: Time, announcement: Announcement) {
        let address = announcement.address;
        let Some(visitor) =
            self.visitors.get_mut(&address).filter(|visitor| visitor.mac == announcement.mac)
        else {
            return;
        };
        match visitor.stage {
            Stage::Tunnelled => self.effects.push_back(Effect::Divert(address)),
            Stage::Holding => {}
            Stage::Releasing(_) | Stage::Arrived => return,
        }
        tracing::info!(user = &*visitor.user, %address, packets = self.held.len(address), "arrived");
        visitor.stage =
            Stage::Releasing(self.config.buffer.extra_rate.map(|rate| Pacer::new(now, rate)));
        self.counts.arrivals += 1;
        self.effects.push_back(Effect::Meet(announcement));
        self.timers.set(Timer::Expiry(address), None);
        self.release(now, address);
    }

    /// An IPv6 packet that was diverted.
    pub fn handle_packet(&mut self, now: Time, packet: &[u8]) {
        let Some(header) = packet.first_chunk::<40>().filter(|header| header[0] >> 4 == 6) else {
            return;
        };
        let address = Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|at| header[24 + at]));
        let Some(visitor) = self.visitors.get_mut(&address) else { return };
        match &mut visitor.stage {
            Stage::Arrived => {
                return self.effects.push_back(Effect::Deliver(address, packet.into()));
            }
            Stage::Releasing(Some(pacer)) => pacer.note_arrival(packet.len()),
            _ => {}
        }
        let protocol = if header[6] == TCP { Protocol::Tcp } else { Protocol::Udp };
        self.counts.lost += self
            .held
            .push(address, &visitor.user, protocol, Waiting { since: now, bytes: packet.into() })
            .len() as u64;
    }

    fn release(&mut self, now: Time, address: Ipv6Addr) {
        let Some(Visitor { stage: Stage::Releasing(pacer), .. }) = self.visitors.get_mut(&address)
        else {
            return;
        };
        for _ in 0..RELEASE_BATCH {
            let Some(length) = self.held.front(address).map(|packet| packet.bytes.len()) else {
                self.visitors.entry(address).and_modify(|visitor| visitor.stage = Stage::Arrived);
                self.effects.push_back(Effect::EndDiversion(address));
                return self.timers.set(Timer::Expiry(address), Some(now + LINGER));
            };
            if let Some(Err(later)) = pacer.as_mut().map(|pacer| pacer.take(now, length)) {
                return self.timers.set(Timer::Release(address), Some(later));
            }
            self.effects.extend(
                self.held.pop(address).map(|packet| Effect::Deliver(address, packet.bytes)),
            );
        }
        self.timers.set(Timer::Release(address), Some(now + Duration::from_micros(1)));
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Release(address) => self.release(now, address),
                Timer::Expiry(address) => self.forget(now, address),
            }
        }
    }

    pub fn forget(&mut self, now: Time, address: Ipv6Addr) {
        let Some(visitor) = self.visitors.remove(&address) else { return };
        self.counts.lost += self.held.drop_older(address, now, Duration::ZERO);
        [Timer::Expiry(address), Timer::Release(address)]
            .into_iter()
            .for_each(|timer| self.timers.set(timer, None));
        if matches!(visitor.stage, Stage::Holding | Stage::Releasing(_)) {
            self.effects.push_back(Effect::EndDiversion(address));
        }
        self.effects.push_back(Effect::CloseTunnel(visitor.tunnel));
    }

    pub fn forget_all(&mut self, now: Time) {
        self.visitors
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|address| self.forget(now, address));
    }
}
