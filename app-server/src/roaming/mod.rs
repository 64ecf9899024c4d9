//! Proactive context transfer. An AS prepares its own subscribers' moves, and hosts devices in the
//! networks that it serves.
//!
//! A network of its own is asked by the same messages as another AS's, without the wire.

mod hosting;
mod networks;
mod preparing;
mod subscriptions;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use hosting::Guest;
pub use networks::{AccessNetworks, BadNetworks};
use preparing::Purpose;
use rand::rngs::StdRng;
use sip_control::{
    message_auth::{Key, Replays, Stamp},
    mih::{Message, Unverified},
    time::{Time, Timers, WallClock},
};
use subscriptions::Subscription;

use crate::Server;

/// The waits for another AS's response.
const WAITS: [Duration; 3] =
    [Duration::from_millis(300), Duration::from_millis(600), Duration::from_millis(900)];
/// As many as a transaction's twelve bits tell apart.
const MAX_ASKED: u16 = 4096;

/// An agreement's place in the file; `None` is this AS.
type Partner = Option<usize>;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Subscription(String),
    Upkeep(String),
    Guest(IpAddr),
    Asked(u16),
}

struct Asked {
    partner: usize,
    request: Message,
    purpose: Purpose,
    attempts: usize,
}

pub(crate) struct Roaming {
    rng: StdRng,
    /// By node, which is also our tag in the dialog.
    subscriptions: HashMap<String, Subscription>,
    guests: HashMap<IpAddr, Guest>,
    /// The addresses of each node.
    addresses: BTreeMap<String, Vec<IpAddr>>,
    asked: HashMap<u16, Asked>,
    last_transaction: u16,
    wall_clock: WallClock,
    last_stamp: Stamp,
    replays: Replays,
    timers: Timers<Timer>,
    outbox: VecDeque<(SocketAddr, Vec<u8>)>,
}

impl Roaming {
    pub fn new(rng: StdRng) -> Self {
        let (subscriptions, guests, addresses, asked, last_stamp, replays, timers, outbox) =
            Default::default();
        Self {
            rng,
            subscriptions,
            guests,
            addresses,
            asked,
            last_transaction: 0,
            wall_clock: WallClock::default(),
            last_stamp,
            replays,
            timers,
            outbox,
        }
    }

    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.wall_clock = wall_clock;
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    fn send(&mut self, now: Time, to: SocketAddr, message: &Message, key: &Key) {
        let stamp = Stamp::from(self.wall_clock.timestamp(now).0);
        // No two are the same, however close together they are sent. One that is a second behind
        // shows a step.
        let is_taken = self.last_stamp.0.wrapping_sub(stamp.0) < 1 << 32;
        self.last_stamp = if is_taken { Stamp(self.last_stamp.0.wrapping_add(1)) } else { stamp };
        self.outbox.push_back((to, message.sign(key, self.last_stamp)));
    }
}

impl Server {
    /// IEEE 802.21 messages to send from the `mih` address.
    pub fn poll_mih(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.roaming.outbox.pop_front()
    }

    /// The devices that have an address in the networks that this AS serves.
    pub fn guest_count(&self) -> usize {
        self.roaming.guests.len()
    }

    /// What is not sealed with the key of a subscription, a guest or an agreement gets no answer.
    pub fn handle_mih(&mut self, now: Time, from: SocketAddr, bytes: &[u8]) {
        let Some(received) = Unverified::read(bytes) else { return };
        let claim = received.unchecked();
        let partner = self
            .config
            .networks
            .agreement(&claim.source)
            .filter(|_| claim.kind.is_between_networks());
        let key = match partner {
            Some(at) => Some(self.config.networks.agreements[at].key.clone()),
            None if claim.kind.is_between_networks() || claim.is_response => None,
            None => self.key_of_guest(claim).or_else(|| {
                self.roaming.subscriptions.get(&claim.source).map(|known| known.key.clone())
            }),
        };
        let opened = key.and_then(|key| Some((received.verify(&key)?, key)));
        let time_of_day = self.roaming.wall_clock.timestamp(now).0;
        let Some((message, key)) = opened
            .filter(|_| self.roaming.replays.is_new(time_of_day, received.stamp, received.tag))
        else {
            return tracing::debug!(%from, "dropped an 802.21 message: its key or its time is wrong");
        };
        let response = match partner {
            Some(at) if message.is_response => {
                return self.handle_partners_response(now, at, &message);
            }
            Some(_) => Some(self.serve_network(now, partner, &message)),
            None => self.serve_device(now, from, &message),
        };
        response.inspect(|response| self.roaming.send(now, from, response, &key));
    }

    /// `purpose` hears of the response, or of a refusal that stands for silence.
    fn ask(&mut self, now: Time, partner: Partner, mut request: Message, purpose: Purpose) {
        let Some(partner) = partner else {
            let response = self.serve_network(now, None, &request);
            return self.conclude(now, purpose, &request, &response);
        };
        let roaming = &mut self.roaming;
        let mut numbers = (1..=MAX_ASKED).map(|step| (roaming.last_transaction + step) % MAX_ASKED);
        let Some(transaction) = numbers.find(|number| !roaming.asked.contains_key(number)) else {
            return self.conclude(
                now,
                purpose,
                &request,
                &request.refused("too many handovers are being prepared"),
            );
        };
        let name = &self.config.networks.agreements[partner].name;
        request.transaction = transaction;
        request.source = name.clone();
        request.destination = name.clone();
        roaming.last_transaction = transaction;
        self.repeat(now, Asked { partner, request, purpose, attempts: 0 });
    }

    fn repeat(&mut self, now: Time, mut asked: Asked) {
        let agreement = &self.config.networks.agreements[asked.partner];
        let Some(wait) = WAITS.get(asked.attempts) else {
            tracing::warn!(
                "the AS of {} at {} does not answer; check its secret and clock",
                agreement.name,
                agreement.address
            );
            let silence =
                asked.request.refused(format_args!("the AS of {} does not answer", agreement.name));
            return self.conclude(now, asked.purpose, &asked.request, &silence);
        };
        asked.attempts += 1;
        self.roaming.send(now, agreement.address, &asked.request, &agreement.key);
        self.roaming.timers.set(Timer::Asked(asked.request.transaction), Some(now + *wait));
        self.roaming.asked.insert(asked.request.transaction, asked);
    }

    fn handle_partners_response(&mut self, now: Time, partner: usize, response: &Message) {
        let is_answered =
            |asked: &Asked| asked.partner == partner && asked.request.kind == response.kind;
        if self.roaming.asked.get(&response.transaction).is_some_and(is_answered)
            && let Some(asked) = self.roaming.asked.remove(&response.transaction)
        {
            self.roaming.timers.set(Timer::Asked(response.transaction), None);
            self.conclude(now, asked.purpose, &asked.request, response);
        }
    }

    pub(crate) fn run_roaming_timers(&mut self, now: Time) {
        while let Some(timer) = self.roaming.timers.pop_due(now) {
            match timer {
                Timer::Subscription(node) => self.end_subscription(now, &node),
                Timer::Upkeep(node) => self.keep_up(now, &node),
                Timer::Guest(address) => self.dismiss(address),
                Timer::Asked(number) => self
                    .roaming
                    .asked
                    .remove(&number)
                    .into_iter()
                    .for_each(|asked| self.repeat(now, asked)),
            }
        }
    }
}
