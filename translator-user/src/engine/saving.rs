//! Keeps the bindings in a store, and takes them over from an earlier process without a gap.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};
use state_store::{Kind, RETRY, Store};
use translator_common::PortIndex;
use trim_core::media::{BindingId, LegSignalling, LegSpec, Protocol};

use super::{Engine, Port, Timer, bindings::LegOrder, now};
use crate::{
    Error,
    control::{BindingOwner, Drain},
    kernel::{Predecessor, Slots},
};

/// How long a change may wait whose loss costs no call anything.
const DELAY: Duration = Duration::from_millis(250);
/// How often a commit that waits for a checkpoint looks whether that is over.
pub const CHECKPOINT_POLL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    BeforeReply,
    Soon,
}

#[derive(Serialize, Deserialize)]
struct SavedBinding {
    id: BindingId,
    slot: u32,
    /// Its first address and port, which show whether the slot still means the same.
    place: SocketAddr,
    #[serde(default, skip_serializing_if = "BindingOwner::is_calls")]
    owner: BindingOwner,
    label: String,
    protocol: Protocol,
    legs: [LegSpec; 2],
    #[serde(default)]
    signalling: [LegSignalling; 2],
    lease_ms: Option<u32>,
}

#[derive(Default, Serialize, Deserialize)]
struct SavedSettings {
    drain: Drain,
    /// Of the programs that are attached.
    slot_layout: u32,
}

impl Engine {
    fn first_port(&self, slot: u32) -> u16 {
        self.local_port(Port { slot, index: PortIndex::ALL[0] })
    }

    /// Stores a binding as it is now, or that it has gone.
    pub(super) fn save(&mut self, id: BindingId, urgency: Urgency) {
        if self.store.is_none() {
            return;
        }
        let saved = self.slot_of.get(&id).map(|&slot| {
            let binding = &self.bindings[&slot];
            SavedBinding {
                id,
                slot,
                place: SocketAddr::new(self.addresses.of_slot(slot)[0], self.first_port(slot)),
                owner: binding.owner.clone(),
                label: binding.label.clone(),
                protocol: binding.protocol,
                legs: binding.legs.each_ref().map(|leg| leg.spec.clone()),
                signalling: binding.legs.each_ref().map(|leg| leg.signalling),
                lease_ms: binding.lease.map(|lease| lease.milliseconds),
            }
        });
        let Some(store) = &mut self.store else { return };
        if !store.has_pending() && urgency == Urgency::Soon {
            self.timers.set(Timer::Commit, Some(now() + DELAY));
        }
        store.set(Kind::Binding, id, saved.as_ref());
        self.must_commit |= urgency == Urgency::BeforeReply;
    }

    pub(super) fn save_settings(&mut self) {
        let settings = SavedSettings { drain: self.drain, slot_layout: Slots::LAYOUT };
        self.store.iter_mut().for_each(|store| store.set(Kind::Settings, "", Some(&settings)));
        self.must_commit = true;
    }

    /// Call it between requests and their replies. While it is false, the replies must wait.
    pub fn commit_if_urgent(&mut self) -> bool {
        if self.must_commit {
            self.commit_unless_busy();
        }
        !self.must_commit
    }

    /// Held packets must not wait for the disk.
    pub(super) fn commit_unless_busy(&mut self) {
        if self.store.as_ref().is_some_and(Store::is_busy) {
            self.timers.set(Timer::Commit, Some(now() + CHECKPOINT_POLL));
        } else {
            self.commit();
        }
    }

    pub fn commit(&mut self) {
        self.must_commit = false;
        let Some(store) = &mut self.store else { return };
        store.commit();
        self.timers.set(Timer::Commit, store.has_pending().then(|| now() + RETRY));
    }

    /// Fills the slots, before the programs that read them are attached. Returns those of the old
    /// programs.
    pub(super) fn restore(&mut self) -> Result<Option<Slots>, Error> {
        let Some(store) = &self.store else { return Ok(None) };
        let mut settings = SavedSettings::default();
        let mut bindings = Vec::<SavedBinding>::new();
        store.load(Kind::Settings, |_, saved| settings = saved)?;
        store.load(Kind::Binding, |_, saved| bindings.push(saved))?;
        let predecessor = self.programs.predecessor.as_ref();
        let is_running = predecessor.is_some_and(Predecessor::is_running);
        let old = predecessor
            .filter(|_| settings.slot_layout == Slots::LAYOUT)
            .and_then(Predecessor::slots);
        self.drain = settings.drain;
        for SavedBinding {
            id,
            slot,
            place,
            owner,
            label,
            protocol,
            mut legs,
            mut signalling,
            lease_ms,
        } in bindings
        {
            self.last_id = self.last_id.max(id.0);
            let fits = slot < self.addresses.slot_count()
                && self.addresses.of_slot(slot).contains(&place.ip())
                && self.first_port(slot) == place.port()
                && !self.bindings.contains_key(&slot);
            if fits {
                let has_moved = old
                    .as_ref()
                    .is_some_and(|old| self.follow_programs(old, slot, &mut legs, &mut signalling));
                let orders = [0, 1]
                    .map(|leg| LegOrder { spec: legs[leg].clone(), signalling: signalling[leg] });
                self.install(id, slot, protocol, &label, orders, lease_ms);
                self.bindings.entry(slot).and_modify(|binding| binding.owner = owner);
                if has_moved {
                    self.save(id, Urgency::BeforeReply);
                }
            } else if is_running {
                return Err(Error::Config(format!(
                    "a running binding is on {place}, and these addresses and ports move it; \
                     start with the former ones and drain, or give up the calls with `trim reset`"
                )));
            } else {
                tracing::warn!(
                    call_id = label,
                    "binding {id} is dropped: the addresses or ports have changed"
                );
                self.save(id, Urgency::BeforeReply);
            }
        }
        self.free_slots.retain(|slot| !self.bindings.contains_key(slot));
        if let Some(old) = &old {
            let slots = self.slot_of.values().copied().filter(|slot| *slot < old.count());
            slots.collect::<Vec<_>>().into_iter().for_each(|slot| self.inherit(old, slot));
        }
        self.bindings
            .values_mut()
            .flat_map(|binding| &mut binding.legs)
            .for_each(|leg| leg.latching.settle());
        if !self.bindings.is_empty() {
            tracing::info!("restored {} bindings", self.bindings.len());
        }
        Ok(old)
    }
}
