//! The one rule by which a leg finds its sender (RFC 7362), for the AS and for `ng`.
//!
//! The programs pass the packets of the latched sender, and hand over those of other candidates.
//! The first candidate is latched. After that the stream changes hands only to a better match soon
//! after, to the same RTP stream from a new place, or when the sender has not been heard since an
//! offer or answer.

mod expectation;
mod position;
#[cfg(test)]
mod tests;

use std::{net::SocketAddr, time::Duration};

pub use expectation::Expectation;
use expectation::Rank;
pub use position::Position;
use trim_core::{
    media::{MediaAddress, Negotiation},
    time::Time,
};

const RTP: usize = 0;
/// How long a better match can displace a sender, from its first packet or from the call's first
/// answer.
const DISPLACEMENT_WINDOW: Duration = Duration::from_secs(5);
/// How long a sender must be silent before another can succeed it.
const SENDER_TIMEOUT: Duration = Duration::from_millis(200);
/// How long a neighbour must send while the SDP's address, which might, does not.
const PROBATION: Duration = Duration::from_millis(500);
/// A neighbour that has not passed its probation by then has stopped sending.
const PROBATION_LIMIT: Duration = Duration::from_secs(2);
/// A sender that goes on this long after its peer has named another place has not moved.
const MOVE_TIMEOUT: Duration = Duration::from_secs(1);
/// Most earlier senders that a port remembers.
const MAX_EARLIER: usize = 4;
/// One that only succeeded a silent sender is remembered after so many packets.
const PACKETS_TO_REMEMBER: u64 = 50;

/// A packet that is not from the latched sender.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub source: SocketAddr,
    /// Earlier than now if it has waited.
    pub at: Time,
    pub position: Option<Position>,
    pub is_probe: bool,
    /// Its source is one that the peer has left by signalling, and is still valid.
    pub is_former: bool,
}

/// What the programs know of a port.
#[derive(Clone, Copy, Debug, Default)]
pub struct Observation {
    pub latched: Option<SocketAddr>,
    /// As in [`Arrival`], for the latched sender.
    pub is_former: bool,
    pub packets: u64,
    /// Of a recent packet.
    pub position: Option<Position>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Forward it, and send to its source from now on.
    Latch,
    /// Forward it, and change nothing.
    Pass,
    /// Judge it again at this time, or with none when its source is latched.
    Wait(Option<Time>),
    Refuse,
}

#[derive(Clone, Copy, Debug)]
struct Sender {
    source: SocketAddr,
    since: Time,
    /// The port's count of packets before its first.
    packets_before: u64,
    first: Option<Position>,
    latest: Option<Position>,
    /// It has nothing to show but that the one before it was silent.
    is_unproven: bool,
}

/// A sender that was latched before.
#[derive(Clone, Copy, Debug)]
struct Earlier {
    sender: Sender,
    until: Time,
    was_exact: bool,
    /// Signalling has since named another place.
    has_left: bool,
}

/// The RTP or the RTCP port of a leg.
#[derive(Debug, Default)]
struct Component {
    sender: Option<Sender>,
    /// Oldest first.
    earlier: Vec<Earlier>,
    observed: Observation,
    /// The sender's packets that have come by way of the daemon.
    queued: u64,
    /// When the count of packets was last seen to change.
    heard_at: Time,
    /// The sender has not been heard since the last offer or answer.
    is_open: bool,
    /// Two sources have sent the same stream at once, so its numbers no longer prove anything.
    is_disputed: bool,
    on_probation: Option<(SocketAddr, Time)>,
}

/// The senders of one leg.
#[derive(Debug, Default)]
pub struct Latching {
    expectation: Option<Expectation>,
    /// It stays while the peer has no address.
    last_remote: Option<MediaAddress>,
    negotiation: Negotiation,
    opened_at: Time,
    /// The last description of the call's first offer and answer.
    set_up_at: Time,
    components: [Component; 2],
}

impl Arrival {
    fn continues(&self, sender: &Sender) -> bool {
        self.position.zip(sender.latest).is_some_and(|(own, latest)| own.continues(latest))
    }
}

impl Component {
    fn packets(&self) -> u64 {
        self.observed.packets + self.queued
    }

    fn hear(&mut self, now: Time, position: Option<Position>) {
        self.heard_at = now;
        self.is_open = false;
        if let Some(sender) = &mut self.sender {
            sender.latest =
                position.filter(|position| position.sequence.is_some()).or(sender.latest);
        }
    }

    /// Unlatches the sender, which may come back.
    fn retire(&mut self, now: Time, was_exact: bool) {
        let packets = self.packets();
        let is_notable = |sender: &Sender| {
            !sender.is_unproven || packets >= sender.packets_before + PACKETS_TO_REMEMBER
        };
        let Some(sender) = self.sender.take().filter(is_notable) else { return };
        if self.earlier.len() == MAX_EARLIER {
            // Nobody can make up a long time as the sender.
            let tenure = |at: &usize| self.earlier[*at].until - self.earlier[*at].sender.since;
            let shortest = (0..MAX_EARLIER).min_by_key(tenure).unwrap_or(0);
            self.earlier.remove(shortest);
        }
        self.earlier.push(Earlier { sender, until: now, was_exact, has_left: false });
    }

    fn earlier_at(&self, source: SocketAddr) -> Option<&Earlier> {
        self.earlier.iter().find(|earlier| earlier.sender.source == source)
    }
}

/// Why a source is latched.
#[derive(Clone, Copy, PartialEq)]
enum Claim {
    /// There was no sender, or a worse match, which is forgotten.
    Match,
    SameStream,
    Silence,
    /// It was the sender before, at this place in the list, and those after it are forgotten.
    Return(usize),
}

impl Latching {
    /// Takes what signalling says now. Both ports must just have been observed.
    pub fn expect(
        &mut self,
        now: Time,
        expectation: Option<Expectation>,
        negotiation: Negotiation,
        has_moved: bool,
    ) {
        let remote = expectation.map(|expectation| expectation.remote());
        if has_moved {
            // A hold by c=0.0.0.0 is no move.
            let has_left =
                remote.is_some() && (self.expectation.is_some() || remote != self.last_remote);
            for component in 0..2 {
                self.retire(now, component);
                let port = &mut self.components[component];
                port.earlier.iter_mut().for_each(|earlier| earlier.has_left |= has_left);
                port.is_disputed = false;
                port.on_probation = None;
            }
        }
        if has_moved || negotiation.descriptions != self.negotiation.descriptions {
            self.opened_at = now;
            self.components.iter_mut().for_each(|port| port.is_open = true);
            if !negotiation.renegotiated {
                self.set_up_at = now;
            }
        }
        self.expectation = expectation;
        self.last_remote = remote.or(self.last_remote);
        self.negotiation = negotiation;
    }

    /// After a restart: the last offer and answer are long over.
    pub fn settle(&mut self) {
        self.opened_at = Time::ZERO;
        self.set_up_at = Time::ZERO;
        self.components.iter_mut().for_each(|port| port.is_open = false);
    }

    pub fn expectation(&self) -> Option<&Expectation> {
        self.expectation.as_ref()
    }

    /// The programs latch the signalled port by themselves, and a restart leaves latches that are
    /// not known here.
    pub fn observe(&mut self, now: Time, component: usize, observation: Observation) {
        let port = &mut self.components[component];
        if port.sender.map(|sender| sender.source) != observation.latched {
            port.sender = observation.latched.map(|source| Sender {
                source,
                since: Time::ZERO,
                packets_before: 0,
                first: None,
                latest: None,
                is_unproven: false,
            });
        }
        let before = std::mem::replace(&mut port.observed, observation);
        if before.packets != observation.packets {
            port.hear(
                now,
                observation.position.filter(|_| before.position != observation.position),
            );
        }
    }

    /// Notes a packet of the latched sender that the programs have not counted.
    pub fn note_queued(&mut self, now: Time, component: usize, position: Option<Position>) {
        self.components[component].queued += 1;
        self.components[component].hear(now, position);
    }

    /// Whether a TCP client may be at this address.
    pub fn admits_client(&self, source: SocketAddr) -> bool {
        self.expectation.is_some_and(|expectation| match expectation.rank(RTP, source) {
            Some(Rank::Neighbour) => expectation.rules_out_described(),
            rank => rank.is_some(),
        })
    }

    /// Both ports must just have been observed.
    pub fn judge(&mut self, now: Time, component: usize, arrival: &Arrival) -> Verdict {
        let Some(expectation) = self.expectation else { return Verdict::Refuse };
        match self.weigh(now, &expectation, component, arrival) {
            Ok(claim) => {
                self.latch(now, component, arrival, claim);
                Verdict::Latch
            }
            Err(verdict) => verdict,
        }
    }

    fn weigh(
        &mut self,
        now: Time,
        expected: &Expectation,
        component: usize,
        arrival: &Arrival,
    ) -> Result<Claim, Verdict> {
        let rank = expected.rank(component, arrival.source);
        // A leg has one address, and RTP chooses it.
        let owner = self.components[RTP].sender.filter(|_| component != RTP);
        let is_elsewhere = owner.is_some_and(|owner| owner.source.ip() != arrival.source.ip());
        if arrival.is_former {
            let is_kept = rank.is_some()
                && !is_elsewhere
                && self.keeps_mapping(now, expected, component, arrival);
            return if is_kept { Ok(Claim::Match) } else { Err(Verdict::Pass) };
        }
        let rank = rank.ok_or(Verdict::Refuse)?;
        let is_owners = owner.is_some_and(|owner| arrival.continues(&owner));
        if is_elsewhere {
            return Err(if is_owners { Verdict::Pass } else { Verdict::Refuse });
        }
        match self.components[component].sender {
            Some(_) if is_owners => Ok(Claim::Match),
            Some(sender) => self.weigh_against(now, expected, component, arrival, rank, &sender),
            None if rank < Rank::SdpAddress
                && self.senders_rank(1 - component) >= Some(Rank::SdpAddress) =>
            {
                Err(Verdict::Refuse)
            }
            None if rank == Rank::Neighbour && !expected.rules_out_described() => {
                self.try_neighbour(component, arrival)
            }
            None => Ok(Claim::Match),
        }
    }

    /// Whether a source that the peer has left is where it still is, as when a NAT gives it the
    /// same port again.
    fn keeps_mapping(
        &self,
        now: Time,
        expected: &Expectation,
        component: usize,
        arrival: &Arrival,
    ) -> bool {
        let port = &self.components[component];
        let has_stayed = |earlier: &Earlier| {
            !earlier.has_left || !earlier.was_exact && now >= earlier.until + MOVE_TIMEOUT
        };
        port.sender.is_none()
            && (expected.remote().port == 0
                || port.earlier_at(arrival.source).is_some_and(has_stayed))
    }

    /// The SDP's address might send, so a neighbour is latched only when that has let its chance go
    /// by.
    fn try_neighbour(&mut self, component: usize, arrival: &Arrival) -> Result<Claim, Verdict> {
        let goes_on = self.components[component]
            .earlier
            .iter()
            .any(|earlier| arrival.continues(&earlier.sender));
        let other = self.components[1 - component].sender;
        if goes_on || other.is_some_and(|other| other.source.ip() == arrival.source.ip()) {
            return Ok(Claim::Match);
        }
        let probation = &mut self.components[component].on_probation;
        probation.take_if(|(_, since)| arrival.at > *since + PROBATION_LIMIT);
        let (source, since) = *probation.get_or_insert((arrival.source, arrival.at));
        if source == arrival.source && arrival.at >= since + PROBATION {
            Ok(Claim::Match)
        } else {
            Err(Verdict::Wait(None))
        }
    }

    fn weigh_against(
        &self,
        now: Time,
        expected: &Expectation,
        component: usize,
        arrival: &Arrival,
        rank: Rank,
        sender: &Sender,
    ) -> Result<Claim, Verdict> {
        let port = &self.components[component];
        let before = port.earlier_at(arrival.source);
        if before.is_some()
            && arrival.position.zip(sender.first).is_some_and(|(own, first)| own.lags(first))
        {
            return Err(Verdict::Pass);
        }
        let senders_rank = self.senders_rank(component);
        let has_left = before.is_some_and(|earlier| earlier.has_left);
        let returning =
            port.earlier.iter().position(|earlier| self.returns(arrival, earlier, sender));
        if let Some(at) = returning
            .filter(|_| !has_left && !senders_rank.is_some_and(|rank| expected.is_certain(rank)))
        {
            return Ok(Claim::Return(at));
        }
        let is_same_stream = arrival.continues(sender) && !has_left;
        // An agent's probe opens the new mapping, while its late packets may have latched the old
        // one.
        if is_same_stream && !port.is_disputed || arrival.is_probe && port.observed.is_former {
            return Ok(Claim::SameStream);
        }
        let may_be_displaced = now < sender.since.max(self.set_up_at) + DISPLACEMENT_WINDOW;
        if Some(rank) > senders_rank && (may_be_displaced || expected.is_certain(rank)) {
            return Ok(Claim::Match);
        }
        // Once the SDP's address has sent, it is known to be the peer's.
        let is_plausible = match rank {
            Rank::SdpAddress | Rank::Exact => true,
            _ if senders_rank >= Some(Rank::SdpAddress) => false,
            Rank::Neighbour => {
                expected.rules_out_described() || senders_rank == Some(Rank::Neighbour)
            }
            Rank::SipAddress | Rank::SipAddressAndPort => true,
        };
        if !(is_same_stream || is_plausible && self.is_open(component))
            || arrival.at < port.heard_at
        {
            return Err(Verdict::Refuse);
        }
        let silent_at = port.heard_at.max(self.opened_at) + SENDER_TIMEOUT;
        if now < silent_at { Err(Verdict::Wait(Some(silent_at))) } else { Ok(Claim::Silence) }
    }

    /// Whether a packet shows that a sender which was displaced has not gone.
    fn returns(&self, arrival: &Arrival, earlier: &Earlier, sender: &Sender) -> bool {
        let ssrc = |sender: &Sender| sender.latest.map(|latest| latest.ssrc);
        if arrival.source != earlier.sender.source {
            return arrival.continues(&earlier.sender) && ssrc(sender) != ssrc(&earlier.sender);
        }
        // The NAT may have given its port to somebody else, so the port alone counts only against a
        // doubtful sender.
        let port_counts = sender.is_unproven && self.opened_at > sender.since;
        arrival.continues(&earlier.sender) || port_counts
    }

    /// RTCP is silent for seconds at a time, so it stays closed if RTP has gone on as before.
    fn is_open(&self, component: usize) -> bool {
        let rtp = &self.components[RTP];
        let rtp_goes_on =
            !rtp.is_open && rtp.sender.is_some_and(|sender| sender.since < self.opened_at);
        let port = &self.components[component];
        port.observed.is_former || port.is_open && !rtp_goes_on
    }

    fn senders_rank(&self, component: usize) -> Option<Rank> {
        self.expectation?.rank(component, self.components[component].sender?.source)
    }

    fn retire(&mut self, now: Time, component: usize) {
        let rank = self.senders_rank(component);
        self.components[component].retire(now, rank == Some(Rank::Exact));
    }

    fn latch(&mut self, now: Time, component: usize, arrival: &Arrival, claim: Claim) {
        let replaced = self.components[component].sender;
        if matches!(claim, Claim::SameStream | Claim::Silence) {
            self.retire(now, component);
        }
        let port = &mut self.components[component];
        let rtp_position = arrival.position.filter(|position| position.sequence.is_some());
        let mut sender = Sender {
            source: arrival.source,
            since: now,
            packets_before: port.packets(),
            first: arrival.position,
            latest: rtp_position,
            is_unproven: claim == Claim::Silence,
        };
        // A stream that goes on keeps its age, so that it cannot be displaced anew.
        match (claim, replaced) {
            (Claim::SameStream, Some(replaced)) => {
                sender.since = replaced.since;
                sender.latest = rtp_position.or(replaced.latest);
                sender.is_unproven = replaced.is_unproven;
            }
            (Claim::Return(at), Some(replaced)) => {
                sender.since = port.earlier[at].sender.since;
                port.is_disputed |=
                    replaced.latest.zip(arrival.position).is_some_and(|(a, b)| a.ssrc == b.ssrc);
                port.earlier.truncate(at);
            }
            _ => {}
        }
        port.earlier.retain(|earlier| earlier.sender.source != arrival.source);
        port.sender = Some(sender);
        port.observed.is_former = arrival.is_former;
        port.on_probation = None;
        port.hear(now, None);
    }
}
