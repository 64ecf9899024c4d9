//! All that a translator does outside the kernel's fast path.
//!
//! [`Engine`] only joins its parts. Each part keeps its own state, timers and loss counters, and
//! none knows the engine. This file takes requests and restores bindings, and `events.rs` takes
//! packets and timers. State for a new feature goes into a new part, which hears of each request in
//! `Engine::configure` and of a binding's end in `Engine::free`.

mod binding_table;
mod buffering;
mod events;
mod leases;
mod leg_config;
mod path_mtu;
mod persistence;
mod presence;
mod probes;
mod receptions;
mod report;
mod route_builder;
mod senders;
mod splicing;
mod takeover;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod unconfirmed;

use std::collections::BTreeMap;

use binding_table::{Binding, BindingTable};
use buffering::Buffering;
use leases::Leases;
use leg_config::{LegChange, LegConfig};
use path_mtu::PathMtus;
pub use persistence::CHECKPOINT_POLL;
use persistence::{Persistence, Urgency};
use presence::Presence;
use probes::Probes;
use receptions::Receptions;
use report::Report;
use route_builder::{LegFacts, RouteBuilder};
use senders::Senders;
use splicing::Splicing;
use state_store::Store;
use takeover::OldSlots;
use translator_common::Route;
use trim_core::media::{BindingId, LegSpec, Protocol, Traffic};
use unconfirmed::Unconfirmed;

use crate::{
    Config, Error, Options,
    control::{
        BindingInfo, BindingOwner, Drain, ErrorCode, ExtendedReply, ExtendedRequest, Feature,
        MAX_LIST_LEN, Refusal, Reply, Request, Stats,
    },
    datapath::{Datapath, Losses},
    kernel::{LegId, Port, Slots, ip_protocol},
    packet::Reassembly,
};

/// The programs that an earlier process has left running.
pub struct RunningPrograms {
    /// `None` if they cannot be read.
    pub slots: Option<Slots>,
}

pub struct Engine<D> {
    datapath: D,
    bindings: BindingTable,
    routes: RouteBuilder,
    senders: Senders,
    unconfirmed: Unconfirmed,
    buffering: Buffering,
    splicing: Splicing,
    probes: Probes,
    path_mtus: PathMtus,
    reassembly: Reassembly,
    receptions: Receptions,
    leases: Leases,
    presence: Presence,
    persistence: Persistence,
    drain: Drain,
    started: u64,
    /// Of the frames that belong to no binding.
    losses: Losses,
    /// Taken out while it is in use.
    read_buffer: Option<Box<[u8]>>,
}

impl<D: Datapath> Engine<D> {
    /// Ids and serial numbers begin at `started`. A daemon gives the time of day, so that one from
    /// before a restart names nothing.
    pub fn new(
        datapath: D,
        config: &Config,
        options: Options,
        store: Option<Store>,
        started: u64,
    ) -> Self {
        Self {
            bindings: BindingTable::new(datapath.layout().slots_interleaved(), started),
            datapath,
            routes: RouteBuilder::new(config.grace, options.tos),
            senders: Senders::new(options),
            unconfirmed: Unconfirmed::default(),
            buffering: Buffering::new(config.buffer),
            splicing: Splicing::default(),
            probes: Probes::default(),
            path_mtus: PathMtus::default(),
            reassembly: Reassembly::default(),
            receptions: Receptions::new(started),
            leases: Leases::default(),
            presence: Presence::default(),
            persistence: Persistence::new(store),
            drain: Drain::Off,
            started,
            losses: Losses::default(),
            read_buffer: None,
        }
    }

    pub fn datapath(&self) -> &D {
        &self.datapath
    }

    /// For the events that concern only the datapath.
    pub fn datapath_mut(&mut self) -> &mut D {
        &mut self.datapath
    }

    /// Fills the slots from the store and from the running programs, and only then lets `attach`
    /// send packets their way.
    pub fn take_over(
        &mut self,
        running: Option<RunningPrograms>,
        attach: impl FnOnce(&mut D) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let old = self.restore(running)?;
        attach(&mut self.datapath)?;
        if let Some(old) = old {
            self.count_lost_in_restart(&old);
        }
        self.persistence.save_settings(self.datapath.now(), self.drain);
        self.commit();
        Ok(())
    }

    fn restore(&mut self, running: Option<RunningPrograms>) -> Result<Option<OldSlots>, Error> {
        let (settings, stored) = self.persistence.load()?;
        self.drain = settings.drain;
        let is_running = running.is_some();
        let readable = running.filter(|_| settings.slot_layout == Slots::LAYOUT);
        let old = readable.and_then(|running| running.slots).map(OldSlots::new);
        let layout = self.datapath.layout();
        let now = self.datapath.now();
        let mut restored = BTreeMap::new();
        for stored in stored {
            let slot = stored.slot_in(layout).filter(|slot| !restored.contains_key(slot));
            let place = stored.place();
            let mut binding = stored.into_binding();
            if let Some(slot) = slot {
                if old
                    .as_ref()
                    .is_some_and(|old| old.add_unstored_moves(layout, slot, &mut binding))
                {
                    self.persistence.save(layout, now, slot, &binding, Urgency::BeforeReply);
                }
                restored.insert(slot, binding);
            } else if is_running {
                return Err(Error::Config(format!(
                    "a running binding is on {place}, and these addresses and ports move it; \
                     start with the former ones and drain, or give up the calls with `trim reset`"
                )));
            } else {
                let Binding { id, label, .. } = binding;
                tracing::warn!(
                    call_id = label,
                    "binding {id} is dropped: the addresses or ports have changed"
                );
                self.bindings.reserve_id(id);
                self.persistence.remove(now, id, Urgency::BeforeReply);
            }
        }
        self.bindings.restore(restored);
        for slot in self.bindings.slots() {
            self.open(slot);
        }
        old.iter().for_each(|old| self.inherit(old));
        self.senders.close_latches();
        if self.bindings.len() > 0 {
            tracing::info!("restored {} bindings", self.bindings.len());
        }
        Ok(old)
    }

    fn inherit(&mut self, old: &OldSlots) {
        for slot in self.bindings.slots() {
            let may_learn = |leg| self.senders.may_learn_address(leg);
            if let Some(route) = old.inherit(self.datapath.slots(), slot, may_learn) {
                self.datapath.publish(slot, route);
            }
        }
    }

    /// The reply must not leave before [`Self::commit_if_urgent`] has returned true.
    pub fn handle_request(&mut self, request: &ExtendedRequest) -> ExtendedReply {
        let outcome = match request {
            ExtendedRequest::Features {} => {
                return ExtendedReply::Features(Feature::SUPPORTED.to_vec());
            }
            ExtendedRequest::Encrypted {} => {
                return ExtendedReply::Encrypted(self.receptions.encrypted(self.datapath.slots()));
            }
            ExtendedRequest::Negotiate { binding, protocol, legs, signalling } => {
                let leg = |side: usize| Some(LegConfig::new(legs[side].clone(), signalling[side]));
                self.update(*binding, Some(*protocol), [0, 1].map(leg))
            }
            ExtendedRequest::CreateOwned { owner, protocol, label, legs, lease_ms } => {
                self.create(owner.clone(), *protocol, label, legs.each_ref(), *lease_ms)
            }
            ExtendedRequest::ListOwned { owner, after } => Ok(self.page(Some(owner), *after)),
            ExtendedRequest::Basic(request) => self.handle_basic_request(request),
        };
        ExtendedReply::Basic(outcome.unwrap_or_else(Reply::Error))
    }

    fn handle_basic_request(&mut self, request: &Request) -> Result<Reply, Refusal> {
        let now = self.datapath.now();
        Ok(match request {
            Request::Create { protocol, label, a, b, lease_ms } => {
                self.create(BindingOwner::CALLS, *protocol, label, [a, b], *lease_ms)?
            }
            Request::Update { binding, protocol, a, b } => {
                let legs = [a, b].map(|leg| leg.as_ref().map(LegConfig::from));
                self.update(*binding, *protocol, legs)?
            }
            Request::Delete { binding } => {
                let traffic = match self.leases.final_traffic(*binding) {
                    Some(traffic) => traffic,
                    None => self.free(self.bindings.slot_of(*binding)?),
                };
                Reply::Deleted { traffic: Some(traffic) }
            }
            Request::Get { binding } => {
                Reply::Binding(Box::new(self.describe(self.bindings.slot_of(*binding)?)))
            }
            Request::List { after } => self.page(None, *after),
            Request::Stats {} => Reply::Stats(self.stats()),
            Request::Renew { bindings } => {
                let slots = bindings.iter().map(|id| self.bindings.slot_of(*id).ok());
                let mut renew = |slot| self.leases.renew(self.datapath.slots(), now, slot);
                Reply::Renewed(slots.map(|slot| slot.map(&mut renew)).collect())
            }
            Request::Receptions { after } => {
                Reply::Receptions(self.receptions.news(self.datapath.slots(), *after))
            }
            Request::Drain { mode } => {
                self.drain = *mode;
                self.persistence.save_settings(now, *mode);
                Reply::Done {}
            }
            Request::Presence { name } => Reply::Present(self.presence.announce(now, name)),
            Request::Hello { .. } => Reply::Done {},
        })
    }

    fn create(
        &mut self,
        owner: BindingOwner,
        protocol: Protocol,
        label: &str,
        legs: [&LegSpec; 2],
        lease_ms: Option<u32>,
    ) -> Result<Reply, Refusal> {
        let legs = legs.map(LegConfig::from);
        legs.iter().try_for_each(|leg| leg.check(self.datapath.layout()))?;
        if self.drain != Drain::Off {
            return Err(ErrorCode::Draining.because("the translator is being drained"));
        }
        // The maker of a leased binding looks after it, and until it has a peer nothing is lost
        // with it.
        let can_wait = lease_ms.is_some() && legs.iter().all(|leg| leg.spec.remote.is_none());
        let label = leg_config::clip(label).to_owned();
        let slot = self.bindings.create(
            |slot| self.datapath.are_ports_free(slot, protocol),
            |id| Binding { id, owner, label, protocol, legs, lease_ms },
        )?;
        self.open(slot);
        self.save(slot, if can_wait { Urgency::Soon } else { Urgency::BeforeReply });
        Ok(Reply::Created(report::anchor(self.datapath.layout(), slot, &self.bindings[slot])))
    }

    /// Puts a binding that is new in the table to work.
    fn open(&mut self, slot: u32) {
        let Binding { id, lease_ms, .. } = self.bindings[slot];
        self.datapath.slots().reset(slot);
        self.buffering.open(self.datapath.slots(), slot, id);
        if let Some(milliseconds) = lease_ms {
            self.leases.start(self.datapath.now(), slot, milliseconds);
        }
        self.configure(slot, &Default::default());
    }

    fn update(
        &mut self,
        id: BindingId,
        protocol: Option<Protocol>,
        [a, b]: [Option<LegConfig>; 2],
    ) -> Result<Reply, Refusal> {
        let slot = self.bindings.slot_of(id)?;
        let binding = &self.bindings[slot];
        let legs = [binding.legs[0].updated_by(a), binding.legs[1].updated_by(b)];
        legs.iter().try_for_each(|leg| leg.check(self.datapath.layout()))?;
        let protocol = protocol.unwrap_or(binding.protocol);
        let has_new_spec = binding.legs.iter().zip(&legs).any(|(old, new)| old.spec != new.spec);
        let urgency = if has_new_spec || protocol != binding.protocol {
            Some(Urgency::BeforeReply)
        } else {
            (binding.legs != legs).then_some(Urgency::Soon)
        };
        if Port::all(slot).into_iter().any(|port| self.unconfirmed.has_packets(port)) {
            // Packets of the old path that are still on their way to the daemon must queue first.
            self.read_frames();
        }
        let old = self.bindings.update(slot, protocol, legs);
        self.configure(slot, &old);
        if let Some(urgency) = urgency {
            self.save(slot, urgency);
        }
        let backlog = self.buffering.time_to_empty(slot);
        Ok(Reply::Updated { backlog_ms: backlog.as_micros().div_ceil(1000) as u64 })
    }

    /// Tells every part how the legs in the table differ from `old`, and publishes the new route.
    fn configure(&mut self, slot: u32, old: &[LegConfig; 2]) {
        let now = self.datapath.now();
        let Binding { id: binding, protocol, ref legs, .. } = self.bindings[slot];
        let mut route =
            Route { protocol: ip_protocol(protocol), ..*self.datapath.slots().route(slot) };
        for leg in LegId::both(slot) {
            let change =
                LegChange { binding, leg, protocol, old: &old[leg.side], new: &legs[leg.side] };
            if change.has_new_path() {
                self.path_mtus.forget(leg);
            }
            let is_latching = self.senders.apply(&mut self.datapath, now, &change);
            let facts = LegFacts { is_latching, path_mtu: self.path_mtus.of(leg) };
            self.routes.apply(&self.datapath, now, &change, facts, &mut route);
            self.splicing.apply(self.datapath.slots(), now, &change, &mut route);
            self.receptions.apply(&change);
            self.buffering.apply(now, &change);
            if let Some(pause) = self.probes.apply(self.datapath.slots(), &self.buffering, &change)
            {
                self.buffering.pause(leg, now + pause);
            }
        }
        self.switch_route(now, slot, route);
        self.probes.probe_new_path(&mut self.datapath, &self.buffering, now, slot);
    }

    /// Returns the binding's last counters.
    fn free(&mut self, slot: u32) -> [Traffic; 2] {
        let BindingInfo { anchor, a, b, lease_ms, .. } = self.describe(slot);
        let traffic =
            [a, b].map(|leg| Traffic { lost: leg.held_dropped + leg.held, ..leg.traffic() });
        self.datapath.publish(slot, Route::default());
        let now = self.datapath.now();
        self.senders.close(slot);
        self.unconfirmed.close(now, slot);
        self.buffering.close(now, slot);
        self.splicing.close(slot);
        self.probes.close(slot);
        self.path_mtus.close(slot);
        self.receptions.close(slot);
        self.leases.end(slot, anchor.id, traffic);
        self.bindings.remove(slot);
        // A lease would free it again after a crash.
        let urgency = if lease_ms.is_some() { Urgency::Soon } else { Urgency::BeforeReply };
        self.persistence.remove(now, anchor.id, urgency);
        traffic
    }

    fn save(&mut self, slot: u32, urgency: Urgency) {
        let now = self.datapath.now();
        self.persistence.save(self.datapath.layout(), now, slot, &self.bindings[slot], urgency);
    }

    /// Call it between requests and their replies. While it is false, the replies must wait.
    pub fn commit_if_urgent(&mut self) -> bool {
        self.persistence.commit_if_urgent(self.datapath.now())
    }

    /// Stores every change now.
    pub fn commit(&mut self) {
        self.persistence.commit(self.datapath.now());
    }

    fn describe(&self, slot: u32) -> BindingInfo {
        let report = Report {
            layout: self.datapath.layout(),
            slots: self.datapath.slots(),
            buffering: &self.buffering,
            unconfirmed: &self.unconfirmed,
        };
        report.binding(slot, &self.bindings[slot])
    }

    /// The bindings after `after`, in the order of their ids. With no `owner`, those of all owners.
    pub fn list(
        &self,
        owner: Option<&BindingOwner>,
        after: Option<BindingId>,
    ) -> impl Iterator<Item = BindingInfo> {
        self.bindings.list(owner, after).map(|slot| self.describe(slot))
    }

    fn page(&self, owner: Option<&BindingOwner>, after: Option<BindingId>) -> Reply {
        Reply::Bindings(self.list(owner, after).take(MAX_LIST_LEN).collect())
    }

    fn stats(&self) -> Stats {
        let losses = [
            &self.losses,
            self.buffering.losses(),
            self.unconfirmed.losses(),
            self.path_mtus.losses(),
        ];
        let counts = report::packet_counts(&self.datapath, &losses);
        Stats {
            bindings: self.bindings.len() as u64,
            capacity: self.datapath.layout().slot_count().into(),
            interfaces: self.datapath.interfaces(),
            packets: counts.passed,
            drops: counts.dropped,
            buffered_bytes: self.buffering.packets().total_bytes() as u64,
            peak_buffered_bytes: self.buffering.packets().peak_bytes() as u64,
            drain: self.drain,
            started: self.started,
            store_fault: self.persistence.fault().map(str::to_owned),
        }
    }
}
