//! The steps of the home AS: it picks a device's next network, has it prepared, and releases the
//! last one.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sip_control::{
    b2bua::B2bua,
    mih::{Kind, Message},
    mobility::{MAX_CANDIDATES, Mac, Notice},
    sdp::Demand,
    time::Time,
};

use super::{Roaming, networks::Operator, progress::Reservation, purpose::Purpose};

/// How many seconds a network keeps a reservation for a device that is to come.
const LIFETIME_BEFORE_ARRIVAL: u32 = 30;
/// The same for one that has come.
const LIFETIME_AFTER_ARRIVAL: u32 = 180;
const FIRST_RENEWAL_DELAY: Duration = Duration::from_secs(10);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(60);

impl Roaming {
    /// Answers an IEEE 802.21 request of one of our devices. `None` when the response comes later.
    pub(super) fn serve_subscriber(
        &mut self,
        now: Time,
        from: SocketAddr,
        request: &Message,
        b2bua: &mut B2bua,
    ) -> Option<Message> {
        let node = &request.source;
        let mut usable = request.points.clone();
        usable.retain(|point| self.networks.operator_at(*point).is_some());
        let subscription = self.subscriptions.get_mut(node)?;
        match request.kind {
            Kind::CandidateQuery if subscription.progress().is_querying() => None,
            Kind::CandidateQuery if !usable.is_empty() => {
                subscription.progress_mut().start_query(request, from, usable.len());
                for point in usable {
                    let query = self.request_about(Kind::NetworkQuery, node, point, b2bua);
                    self.ask_network(now, query, Purpose::Query, b2bua);
                }
                None
            }
            Kind::Commit => {
                let key = subscription.transferable_key().cloned();
                let target = subscription.progress().target();
                let is_possible =
                    |target: &Reservation| key.is_some() && request.points == [target.point];
                let Some(target) = target.filter(is_possible) else {
                    return Some(request.refused("the device must register there"));
                };
                let commit = self.request_about(Kind::NetworkCommit, node, target.point, b2bua);
                let purpose = Purpose::Commit { request: Box::new(request.clone()), from };
                self.ask_network(now, Message { key, ..commit }, purpose, b2bua);
                None
            }
            _ => Some(Message { points: usable, ..request.response() }),
        }
    }

    /// Tries the candidates by the user's preferences, and among equals in the device's order.
    pub(super) fn choose_target(
        &mut self,
        now: Time,
        node: &str,
        user: &str,
        candidates: &[Mac],
        b2bua: &mut B2bua,
    ) {
        let mut untried: Vec<Mac> = candidates.iter().copied().take(MAX_CANDIDATES).collect();
        untried.sort_by_key(|point| {
            self.networks.at(*point).map_or(usize::MAX, |network| self.networks.rank(user, network))
        });
        untried.reverse();
        self.reserve_next(now, node, untried, Vec::new(), b2bua);
    }

    /// Goes on with what a network was asked for.
    pub(super) fn handle_answer(
        &mut self,
        now: Time,
        purpose: Purpose,
        request: &Message,
        response: &Message,
        b2bua: &mut B2bua,
    ) {
        let Some(node) = request.node.as_deref() else { return };
        let Some(&point) = request.points.first() else { return };
        let Some(subscription) = self.subscriptions.get_mut(node) else { return };
        let refusal = response.refusal.as_deref();
        if let Some(reason) = refusal
            && !matches!(purpose, Purpose::Inform)
        {
            let user = subscription.identity();
            tracing::info!(%user, access_point = %point, "not prepared: {reason}");
        }
        let progress = subscription.progress_mut();
        let lease = response.lease.filter(|_| refusal.is_none());
        match (purpose, lease) {
            (Purpose::Query, _) => {
                if let Some((device, reply)) = progress.note_candidate(point, refusal.is_none()) {
                    self.transport.send(now, device, &reply, subscription.key());
                }
            }
            (Purpose::Reserve { .. }, Some(lease)) => {
                let target = Reservation { point, lease };
                progress.note_reserved(target);
                self.announce_target(now, node, target, b2bua);
            }
            (Purpose::Reserve { untried, mut refusals }, None) => {
                refusals.extend(response.refusal.clone());
                self.reserve_next(now, node, untried, refusals, b2bua);
            }
            (Purpose::Commit { request: commit, from }, _) => {
                let reply = if lease.is_some_and(|lease| progress.note_context(lease)) {
                    commit.response()
                } else {
                    commit.refused(refusal.unwrap_or("the reservation has changed"))
                };
                self.transport.send(now, from, &reply, subscription.key());
            }
            (Purpose::Inform, _) => {}
        }
    }

    /// An AS says that a device has arrived. Only the one that it was sent to is believed.
    pub(super) fn note_reported_arrival(
        &mut self,
        now: Time,
        reporter: Operator,
        node: &str,
        b2bua: &mut B2bua,
    ) {
        let target = self.subscriptions.get(node).and_then(|known| known.progress().target());
        if let Some(target) = target
            && self.networks.operator_at(target.point) == Some(reporter)
        {
            self.note_arrival(now, node, target.address(), b2bua);
        }
    }

    /// Keeps the reservation that has this address, and releases the one that the device has left.
    pub(super) fn note_arrival(
        &mut self,
        now: Time,
        node: &str,
        address: IpAddr,
        b2bua: &mut B2bua,
    ) {
        let Some(subscription) = self.subscriptions.get_mut(node) else { return };
        let arrival = subscription.progress_mut().note_arrival(address);
        if arrival.is_at_target {
            self.renewals.set(node.to_owned(), Some(now + FIRST_RENEWAL_DELAY));
        }
        self.release(now, node, arrival.left, b2bua);
    }

    /// The device has arrived, and has used its transferred context.
    pub(super) fn note_resumed(
        &mut self,
        now: Time,
        node: &str,
        address: IpAddr,
        b2bua: &mut B2bua,
    ) {
        self.note_arrival(now, node, address, b2bua);
        if let Some(subscription) = self.subscriptions.get_mut(node) {
            subscription.progress_mut().note_resumed();
        }
    }

    /// Renews the reservation that the device is using, for the calls that it has now.
    pub(super) fn renew_reservation(&mut self, now: Time, node: &str, b2bua: &mut B2bua) {
        let current = self.subscriptions.get(node).and_then(|known| known.progress().current());
        let Some(current) = current else { return };
        self.renewals.set(node.to_owned(), Some(now + RENEWAL_INTERVAL));
        let mut renewal = self.request_about(Kind::NetworkCommit, node, current.point, b2bua);
        renewal.lifetime = Some(LIFETIME_AFTER_ARRIVAL);
        self.ask_network(now, renewal, Purpose::Inform, b2bua);
    }

    pub(super) fn release(
        &mut self,
        now: Time,
        node: &str,
        reservation: Option<Reservation>,
        b2bua: &mut B2bua,
    ) {
        let Some(Reservation { point, .. }) = reservation else { return };
        let complete = self.request_about(Kind::NetworkComplete, node, point, b2bua);
        self.ask_network(now, complete, Purpose::Inform, b2bua);
    }

    fn reserve_next(
        &mut self,
        now: Time,
        node: &str,
        mut untried: Vec<Mac>,
        refusals: Vec<String>,
        b2bua: &mut B2bua,
    ) {
        let Some(point) = untried.pop() else {
            return self.notify(now, node, &Notice::Refused { reason: refusals.join("; ") }, b2bua);
        };
        let commit = self.request_about(Kind::NetworkCommit, node, point, b2bua);
        self.ask_network(now, commit, Purpose::Reserve { untried, refusals }, b2bua);
    }

    /// Tells the device where to go, and which AS serves it there.
    fn announce_target(&mut self, now: Time, node: &str, target: Reservation, b2bua: &mut B2bua) {
        let Reservation { point, lease } = target;
        let server = match self.networks.operator_at(point) {
            Some(Operator::Partner(partner)) => Some(self.networks.agreement(partner).address),
            _ => self.address,
        };
        let Some(server) = server else { return };
        let network =
            self.networks.at(point).map(|network| network.name.clone()).unwrap_or_default();
        let notice = Notice::Target { access_point: point, network, lease, server };
        self.notify(now, node, &notice, b2bua);
    }

    /// Sends a request to the AS that serves the network of its access point.
    fn ask_network(&mut self, now: Time, request: Message, purpose: Purpose, b2bua: &mut B2bua) {
        match request.points.first().and_then(|point| self.networks.operator_at(*point)) {
            Some(operator) => self.ask(now, operator, request, purpose, b2bua),
            None => {
                let refusal = request.refused("there is no roaming agreement");
                self.handle_answer(now, purpose, &request, &refusal, b2bua);
            }
        }
    }

    /// A request between networks, about a device and an access point.
    fn request_about(&self, kind: Kind, node: &str, point: Mac, b2bua: &B2bua) -> Message {
        Message {
            node: Some(node.to_owned()),
            demand: (kind != Kind::NetworkComplete).then(|| self.demand_of(node, b2bua)),
            lifetime: (kind == Kind::NetworkCommit).then_some(LIFETIME_BEFORE_ARRIVAL),
            ..Message::request(kind, "", "", vec![point])
        }
    }

    /// The bandwidth and the codecs of the device's calls.
    fn demand_of(&self, node: &str, b2bua: &B2bua) -> Demand {
        let Some(subscription) = self.subscriptions.get(node) else { return Demand::default() };
        let parties = b2bua.parties_of(subscription.identity());
        let on_device = parties.filter(|party| party.address == Some(subscription.address()));
        on_device.map(|party| party.agreement.demand()).sum()
    }
}
