//! The router as a state machine: whom it expects, and what becomes of their packets.

use std::{
    collections::{HashMap, VecDeque},
    net::{Ipv6Addr, SocketAddrV6},
    time::Duration,
};

use sip_control::{
    media::Protocol,
    message_auth::{Key, Replays},
    mobility::Mac,
    time::{Time, Timers, WallClock},
};
use translator_user::buffer::{Buffer, Owner, Pacer, Waiting};

use crate::{
    config::Config,
    message::{Announcement, Carrier, Envelope, Message, Unverified, next_address, tunnel_id},
};

/// Each has a network device.
const MAX_VISITORS: usize = 1024;
const MAX_VISITORS_OF_USER: usize = 16;
const LONGEST_TUNNEL: Duration = Duration::from_secs(32);
/// After an arrival, for the packets that are still in the tunnel.
const LINGER: Duration = Duration::from_secs(2);
const RELEASE_BATCH: usize = 64;
const TCP: u8 = 6;

/// What the host must do, in this order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Send this message to this address.
    Send(Carrier, SocketAddrV6, Vec<u8>),
    /// Open a tunnel, and route an address through it. If that fails, call [`Router::forget`].
    OpenTunnel {
        /// The tunnel's VXLAN identifier.
        id: u32,
        /// The device's next address.
        address: Ipv6Addr,
        /// The device's present address, which is the tunnel's other end.
        device: Ipv6Addr,
    },
    /// What is bound for the address goes to [`Router::handle_packet`] instead.
    Divert(Ipv6Addr),
    /// Enter the device that has arrived in the neighbour table.
    Meet(Announcement),
    /// Send this packet to this address on the access link.
    Deliver(Ipv6Addr, Box<[u8]>),
    /// Undo [`Self::Divert`].
    EndDiversion(Ipv6Addr),
    /// Delete the tunnel with this identifier.
    CloseTunnel(u32),
}

/// The router's counters since its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Devices that have announced their arrival.
    pub arrivals: u64,
    /// Requests with a wrong signature, or beyond a limit.
    pub refusals: u64,
    /// Packets that were buffered in vain, or found no room.
    pub lost: u64,
}

enum Stage {
    Tunnelled,
    Buffering,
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

/// The next access router of a fast handover. After each input, call [`Self::poll_effect`] until it
/// gives nothing.
pub struct Router {
    config: Config,
    /// By their next address.
    visitors: HashMap<Ipv6Addr, Visitor>,
    buffer: Buffer<Ipv6Addr>,
    replays: Replays,
    wall_clock: WallClock,
    timers: Timers<Timer>,
    effects: VecDeque<Effect>,
    /// Its counters since the start.
    pub counts: Counts,
}

impl Router {
    /// A router that expects no device yet.
    pub fn new(config: Config) -> Self {
        Self {
            buffer: Buffer::new(config.buffer.total_bytes, config.buffer.subscriber_bytes),
            config,
            visitors: HashMap::new(),
            replays: Replays::default(),
            wall_clock: WallClock::default(),
            timers: Timers::default(),
            effects: VecDeque::new(),
            counts: Counts::default(),
        }
    }

    /// The host could not carry out an [`Effect::Deliver`].
    pub(crate) fn note_undelivered(&mut self) {
        self.counts.lost += 1;
    }

    /// Takes `users` and `neighbours` from `new`, and nothing else. Handovers that are under way go
    /// on.
    pub fn reload(&mut self, new: Config) {
        self.config.users = new.users;
        self.config.neighbours = new.neighbours;
    }

    /// The next thing that the host must do.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// When [`Self::handle_timeout`] is due next.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    /// How many devices have a tunnel.
    pub fn visitor_count(&self) -> usize {
        self.visitors.len()
    }

    /// The size of all packets that are buffered.
    pub fn buffered_bytes(&self) -> usize {
        self.buffer.total_bytes()
    }

    /// Sets the clock for the time of day, which signed messages carry. Until then, that is the
    /// time that the router is given.
    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.wall_clock = wall_clock;
    }

    /// Takes a message from a device. ICMP must come from the access link. What is not signed by a
    /// known user gets no answer.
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
            let user = &envelope.user;
            tracing::debug!(%device, user, "refused: wrong password, wrong clock, or a replay");
            return;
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
                Message::Held { is_accepted: self.start_buffering(now, address, &envelope.user) }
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
                let device = visitor.device;
                tracing::info!(user = &*visitor.user, %address, %device, "tunnel opened");
                self.effects.push_back(Effect::OpenTunnel { id: visitor.tunnel, address, device });
                self.visitors.insert(address, visitor);
            }
        }
        self.timers.set(Timer::Expiry(address), Some(now + lifetime));
        true
    }

    fn start_buffering(&mut self, now: Time, address: Ipv6Addr, user: &str) -> bool {
        let Some(visitor) =
            self.visitors.get_mut(&address).filter(|visitor| *visitor.user == *user)
        else {
            return false;
        };
        if matches!(visitor.stage, Stage::Tunnelled) {
            visitor.stage = Stage::Buffering;
            self.effects.push_back(Effect::Divert(address));
            self.timers.set(Timer::Expiry(address), Some(now + self.config.buffer.longest_hold));
        }
        true
    }

    /// Only the link-layer address that the signed FBU named can have the packets.
    fn handle_arrival(&mut self, now: Time, announcement: Announcement) {
        let address = announcement.address;
        let Some(visitor) =
            self.visitors.get_mut(&address).filter(|visitor| visitor.mac == announcement.mac)
        else {
            return;
        };
        match visitor.stage {
            Stage::Tunnelled => self.effects.push_back(Effect::Divert(address)),
            Stage::Buffering => {}
            Stage::Releasing(_) | Stage::Arrived => return,
        }
        let packets = self.buffer.len(address);
        tracing::info!(user = &*visitor.user, %address, packets, "arrived");
        visitor.stage =
            Stage::Releasing(self.config.buffer.extra_rate.map(|rate| Pacer::new(now, rate)));
        self.counts.arrivals += 1;
        self.effects.push_back(Effect::Meet(announcement));
        self.timers.set(Timer::Expiry(address), None);
        self.release(now, address);
    }

    /// Takes an IPv6 packet that was diverted.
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
            .buffer
            .push(address, &visitor.user, protocol, Waiting { since: now, bytes: packet.into() })
            .len() as u64;
    }

    fn release(&mut self, now: Time, address: Ipv6Addr) {
        let Some(Visitor { stage: Stage::Releasing(pacer), .. }) = self.visitors.get_mut(&address)
        else {
            return;
        };
        for _ in 0..RELEASE_BATCH {
            let Some(length) = self.buffer.front(address).map(|packet| packet.bytes.len()) else {
                self.visitors.entry(address).and_modify(|visitor| visitor.stage = Stage::Arrived);
                self.effects.push_back(Effect::EndDiversion(address));
                return self.timers.set(Timer::Expiry(address), Some(now + LINGER));
            };
            if let Some(Err(later)) = pacer.as_mut().map(|pacer| pacer.take(now, length)) {
                return self.timers.set(Timer::Release(address), Some(later));
            }
            self.effects.extend(
                self.buffer.pop(address).map(|packet| Effect::Deliver(address, packet.bytes)),
            );
        }
        self.timers.set(Timer::Release(address), Some(now + Duration::from_micros(1)));
    }

    /// Releases the packets that are due, and closes the tunnels that have expired.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Release(address) => self.release(now, address),
                Timer::Expiry(address) => self.forget(now, address),
            }
        }
    }

    /// Closes the tunnel for an address, and drops what is buffered for it.
    pub fn forget(&mut self, now: Time, address: Ipv6Addr) {
        let Some(visitor) = self.visitors.remove(&address) else { return };
        self.counts.lost += self.buffer.drop_older(address, now, Duration::ZERO);
        self.timers.set(Timer::Expiry(address), None);
        self.timers.set(Timer::Release(address), None);
        if matches!(visitor.stage, Stage::Buffering | Stage::Releasing(_)) {
            self.effects.push_back(Effect::EndDiversion(address));
        }
        self.effects.push_back(Effect::CloseTunnel(visitor.tunnel));
    }

    /// Closes every tunnel.
    pub fn forget_all(&mut self, now: Time) {
        let addresses: Vec<_> = self.visitors.keys().copied().collect();
        for address in addresses {
            self.forget(now, address);
        }
    }
}
