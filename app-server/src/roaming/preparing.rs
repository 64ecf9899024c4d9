//! The home network's part: it picks a device's next network, has it prepared, and gives up the
//! last one.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sip_control::{
    mih::{Kind, Message},
    mobility::{Lease, MAX_CANDIDATES, Mac, Notice},
    sdp::Demand,
    time::Time,
};

use super::{Partner, Timer};
use crate::Server;

/// How long a network keeps a place for a device that is to come, and for one that has come.
const LIFETIMES: [u32; 2] = [30, 180];
const UPKEEP: Duration = Duration::from_secs(60);

/// Why another network is asked.
pub(super) enum Purpose {
    Query,
    /// With the candidates that are left, the best last, and why the earlier ones refused.
    Reserve {
        left: Vec<Mac>,
        reasons: Vec<String>,
    },
    /// With the device's request, and where that came from.
    Commit(Box<Message>, SocketAddr),
    None,
}

#[derive(Clone, Copy)]
pub(super) struct Place {
    point: Mac,
    pub lease: Lease,
    /// Whether the device may resume there without registering.
    pub has_context: bool,
}

/// A candidate query that waits for the candidates' networks.
pub(super) struct Query {
    response: Message,
    from: SocketAddr,
    waiting: usize,
}

impl Server {
    fn partner_at(&self, point: Mac) -> Option<Partner> {
        let networks = &self.config.networks;
        Some(networks.at(point)?.agreement.as_ref().and_then(|name| networks.agreement(name)))
    }

    fn demand_of(&self, node: &str) -> Demand {
        let Some(known) = self.roaming.subscriptions.get(node) else { return Demand::default() };
        let there = self
            .b2bua
            .parties_of(&known.identity)
            .filter(|party| party.address == Some(known.address));
        there.map(|party| party.agreement.demand()).sum()
    }

    fn about(&self, kind: Kind, node: &str, point: Mac) -> Message {
        let demand = (kind != Kind::NetworkComplete).then(|| self.demand_of(node));
        let lifetime = (kind == Kind::NetworkCommit).then_some(LIFETIMES[0]);
        Message {
            node: Some(node.to_owned()),
            demand,
            lifetime,
            ..Message::request(kind, "", "", vec![point])
        }
    }

    fn ask_network(&mut self, now: Time, request: Message, purpose: Purpose) {
        match request.points.first().and_then(|point| self.partner_at(*point)) {
            Some(partner) => self.ask(now, partner, request, purpose),
            None => self.conclude(
                now,
                purpose,
                &request,
                &request.refused("there is no roaming agreement"),
            ),
        }
    }

    /// `None` when the response comes later.
    pub(super) fn serve_device(
        &mut self,
        now: Time,
        from: SocketAddr,
        request: &Message,
    ) -> Option<Message> {
        if request.kind == Kind::Complete {
            return Some(self.greet(now, request));
        }
        let node = &request.source;
        let known: Vec<Mac> = request
            .points
            .iter()
            .copied()
            .filter(|point| self.partner_at(*point).is_some())
            .collect();
        let subscription = self.roaming.subscriptions.get_mut(node)?;
        match request.kind {
            Kind::CandidateQuery if subscription.query.is_some() => None,
            Kind::CandidateQuery if !known.is_empty() => {
                subscription.query =
                    Some(Query { response: request.response(), from, waiting: known.len() });
                for point in known {
                    self.ask_network(
                        now,
                        self.about(Kind::NetworkQuery, node, point),
                        Purpose::Query,
                    );
                }
                None
            }
            Kind::Commit => {
                let key = Some(subscription.key.clone()).filter(|_| subscription.is_direct);
                let next = subscription.next.filter(|next| request.points == [next.point]);
                let Some((next, key)) = next.zip(key) else {
                    return Some(request.refused("the device must register there"));
                };
                let commit =
                    Message { key: Some(key), ..self.about(Kind::NetworkCommit, node, next.point) };
                self.ask_network(now, commit, Purpose::Commit(Box::new(request.clone()), from));
                None
            }
            _ => Some(Message { points: known, ..request.response() }),
        }
    }

    /// By the user's preferences, and among equals by the device's order.
    pub(super) fn choose_target(
        &mut self,
        now: Time,
        node: &str,
        user: &str,
        mut candidates: Vec<Mac>,
    ) {
        let networks = &self.config.networks;
        candidates.truncate(MAX_CANDIDATES);
        candidates.sort_by_key(|point| {
            networks.at(*point).map_or(usize::MAX, |network| networks.rank(user, network))
        });
        candidates.reverse();
        self.reserve_next(now, node, candidates, Vec::new());
    }

    fn reserve_next(&mut self, now: Time, node: &str, mut left: Vec<Mac>, reasons: Vec<String>) {
        match left.pop() {
            Some(point) => self.ask_network(
                now,
                self.about(Kind::NetworkCommit, node, point),
                Purpose::Reserve { left, reasons },
            ),
            None => self.notify(now, node, &Notice::Refused { reason: reasons.join("; ") }),
        }
    }

    pub(super) fn conclude(
        &mut self,
        now: Time,
        purpose: Purpose,
        request: &Message,
        response: &Message,
    ) {
        let Some((node, &point)) = request.node.as_deref().zip(request.points.first()) else {
            return;
        };
        let Some(subscription) = self.roaming.subscriptions.get_mut(node) else { return };
        let key = subscription.key.clone();
        if let Some(reason) =
            response.refusal.as_deref().filter(|_| !matches!(purpose, Purpose::None))
        {
            tracing::info!(user = %subscription.identity, access_point = %point, "not prepared: {reason}");
        }
        match (purpose, response.lease.filter(|_| response.refusal.is_none())) {
            (Purpose::Query, _) => {
                let Some(query) = &mut subscription.query else { return };
                query.response.points.extend(response.refusal.is_none().then_some(point));
                query.waiting -= 1;
                if let Some(Query { response, from, .. }) =
                    subscription.query.take_if(|query| query.waiting == 0)
                {
                    self.roaming.send(now, from, &response, &key);
                }
            }
            (Purpose::Reserve { .. }, Some(lease)) => {
                subscription.next = Some(Place { point, lease, has_context: false });
                let networks = &self.config.networks;
                let partner = self.partner_at(point).flatten();
                let Some(server) =
                    partner.map(|at| networks.agreements[at].address).or(self.config.mih)
                else {
                    return;
                };
                let network =
                    networks.at(point).map(|network| network.name.clone()).unwrap_or_default();
                self.notify(
                    now,
                    node,
                    &Notice::Target { access_point: point, network, lease, server },
                );
            }
            (Purpose::Reserve { left, mut reasons }, None) => {
                reasons.extend(response.refusal.clone());
                self.reserve_next(now, node, left, reasons);
            }
            (Purpose::Commit(asked, from), lease) => {
                let next = subscription.next.as_mut().filter(|next| Some(next.lease) == lease);
                let reply = match next.map(|next| next.has_context = true) {
                    Some(()) => asked.response(),
                    None => asked.refused(
                        response.refusal.as_deref().unwrap_or("the reservation has changed"),
                    ),
                };
                self.roaming.send(now, from, &reply, &key);
            }
            (Purpose::None, _) => {}
        }
    }

    /// The network that the device was sent to says that it is there.
    pub(super) fn note_arrival_from(&mut self, now: Time, partner: Partner, node: &str) {
        let next = self.roaming.subscriptions.get(node).and_then(|subscription| subscription.next);
        if let Some(next) = next.filter(|next| self.partner_at(next.point) == Some(partner)) {
            self.note_place(now, node, next.lease.address.addr());
        }
    }

    /// Keeps the place that has this address, and frees the one that the device has left.
    pub(super) fn note_place(&mut self, now: Time, node: &str, address: IpAddr) {
        let Some(subscription) = self.roaming.subscriptions.get_mut(node) else { return };
        let is_here = |place: &Place| place.lease.address.addr() == address;
        let left = subscription.stay.take_if(|stay| !is_here(stay));
        if let Some(next) = subscription.next.filter(is_here) {
            subscription.stay = Some(next);
            self.roaming.timers.set(Timer::Upkeep(node.to_owned()), Some(now + UPKEEP / 6));
        }
        left.inspect(|left| self.give_up(now, node, left));
    }

    pub(super) fn give_up(&mut self, now: Time, node: &str, place: &Place) {
        self.ask_network(now, self.about(Kind::NetworkComplete, node, place.point), Purpose::None);
    }

    /// Renews the device's place, for the calls that it has now.
    pub(super) fn keep_up(&mut self, now: Time, node: &str) {
        let Some(stay) =
            self.roaming.subscriptions.get(node).and_then(|subscription| subscription.stay)
        else {
            return;
        };
        self.roaming.timers.set(Timer::Upkeep(node.to_owned()), Some(now + UPKEEP));
        let renewal = Message {
            lifetime: Some(LIFETIMES[1]),
            ..self.about(Kind::NetworkCommit, node, stay.point)
        };
        self.ask_network(now, renewal, Purpose::None);
    }
}
