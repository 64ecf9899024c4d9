//! Keeps the bindings in a store, and decides when a change must be on disk.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};
use state_store::{Kind, RETRY, Store};
use trim_core::{
    media::{BindingId, LegSignalling, LegSpec, Protocol},
    time::{Time, earliest},
};

use super::{binding_table::Binding, leg_config::LegConfig};
use crate::{
    Error,
    control::{BindingOwner, Drain},
    datapath::Layout,
    kernel::{Port, Slots},
};

/// How long a change may wait whose loss costs no call anything.
const COMMIT_DELAY: Duration = Duration::from_millis(250);
/// How often a commit that waits for a checkpoint looks whether that is over.
pub const CHECKPOINT_POLL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    BeforeReply,
    Soon,
}

/// A binding as it is stored. The names of its fields are the stored format.
#[derive(Serialize, Deserialize)]
pub struct StoredBinding {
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

/// The names of its fields are the stored format.
#[derive(Default, Serialize, Deserialize)]
pub struct StoredSettings {
    pub drain: Drain,
    /// The [`Slots::LAYOUT`] of the programs that are attached.
    pub slot_layout: u32,
}

fn first_port(layout: &Layout, slot: u32) -> u16 {
    layout.number(Port::all(slot)[0])
}

impl StoredBinding {
    fn new(layout: &Layout, slot: u32, binding: &Binding) -> Self {
        Self {
            id: binding.id,
            slot,
            place: SocketAddr::new(layout.addresses_of(slot)[0], first_port(layout, slot)),
            owner: binding.owner.clone(),
            label: binding.label.clone(),
            protocol: binding.protocol,
            legs: binding.legs.each_ref().map(|leg| leg.spec.clone()),
            signalling: binding.legs.each_ref().map(|leg| leg.signalling),
            lease_ms: binding.lease_ms,
        }
    }

    /// The first address and port that its peers know.
    pub fn place(&self) -> SocketAddr {
        self.place
    }

    /// Its slot, unless other addresses or ports have been configured since it was stored.
    pub fn slot_in(&self, layout: &Layout) -> Option<u32> {
        let fits = self.slot < layout.slot_count()
            && layout.addresses_of(self.slot).contains(&self.place.ip())
            && first_port(layout, self.slot) == self.place.port();
        fits.then_some(self.slot)
    }

    pub fn into_binding(self) -> Binding {
        let Self { id, owner, label, protocol, legs: [a, b], signalling, lease_ms, .. } = self;
        let legs = [LegConfig::new(a, signalling[0]), LegConfig::new(b, signalling[1])];
        Binding { id, owner, label, protocol, legs, lease_ms }
    }
}

/// Without a store it keeps nothing, and never makes a reply wait.
pub struct Persistence {
    store: Option<Store>,
    /// Replies wait for the next commit.
    is_urgent: bool,
    commit_at: Option<Time>,
}

impl Persistence {
    pub fn new(store: Option<Store>) -> Self {
        Self { store, is_urgent: false, commit_at: None }
    }

    pub fn load(&self) -> Result<(StoredSettings, Vec<StoredBinding>), Error> {
        let mut settings = StoredSettings::default();
        let mut bindings = Vec::new();
        if let Some(store) = &self.store {
            store.load(Kind::Settings, |_, stored| settings = stored)?;
            store.load(Kind::Binding, |_, stored| bindings.push(stored))?;
        }
        Ok((settings, bindings))
    }

    pub fn save(
        &mut self,
        layout: &Layout,
        now: Time,
        slot: u32,
        binding: &Binding,
        urgency: Urgency,
    ) {
        if let Some(store) = self.plan_commit(now, urgency) {
            store.set(Kind::Binding, binding.id, Some(&StoredBinding::new(layout, slot, binding)));
        }
    }

    pub fn remove(&mut self, now: Time, id: BindingId, urgency: Urgency) {
        if let Some(store) = self.plan_commit(now, urgency) {
            store.set(Kind::Binding, id, None::<&StoredBinding>);
        }
    }

    pub fn save_settings(&mut self, now: Time, drain: Drain) {
        if let Some(store) = self.plan_commit(now, Urgency::BeforeReply) {
            let settings = StoredSettings { drain, slot_layout: Slots::LAYOUT };
            store.set(Kind::Settings, "", Some(&settings));
        }
    }

    /// Returns the store, for the change that the commit is for.
    fn plan_commit(&mut self, now: Time, urgency: Urgency) -> Option<&mut Store> {
        let store = self.store.as_mut()?;
        match urgency {
            Urgency::BeforeReply => self.is_urgent = true,
            Urgency::Soon if store.has_pending() => {}
            Urgency::Soon => self.commit_at = Some(now + COMMIT_DELAY),
        }
        Some(store)
    }

    /// Why changes are not being stored.
    pub fn fault(&self) -> Option<&str> {
        self.store.as_ref()?.fault()
    }

    /// Returns whether replies may leave.
    pub fn commit_if_urgent(&mut self, now: Time) -> bool {
        if self.is_urgent {
            self.commit_unless_busy(now);
        }
        !self.is_urgent
    }

    /// Buffered packets must not wait for the disk.
    fn commit_unless_busy(&mut self, now: Time) {
        if self.store.as_ref().is_some_and(Store::is_busy) {
            self.commit_at = Some(now + CHECKPOINT_POLL);
        } else {
            self.commit(now);
        }
    }

    pub fn commit(&mut self, now: Time) {
        self.is_urgent = false;
        let Some(store) = &mut self.store else { return };
        store.commit();
        self.commit_at = store.has_pending().then(|| now + RETRY);
    }

    pub fn poll_timeout(&self, now: Time) -> Option<Time> {
        earliest([self.commit_at, self.is_urgent.then(|| now + CHECKPOINT_POLL)])
    }

    /// A commit that replies wait for is left to [`Self::commit_if_urgent`].
    pub fn handle_timeout(&mut self, now: Time) {
        if self.commit_at.take_if(|due| *due <= now).is_some() && !self.is_urgent {
            self.commit_unless_busy(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::{
        Config,
        engine::testing::{at, config},
    };

    fn layout(config: &Config) -> Layout {
        Layout::new(config, |_| Ok(())).unwrap()
    }

    /// As the first release stored one.
    fn released() -> Value {
        json!({
            "id": 7, "slot": 1, "place": "192.0.2.1:10004", "label": "call", "protocol": "udp",
            "legs": [{}, {}], "lease_ms": 5000,
        })
    }

    fn read(stored: Value) -> StoredBinding {
        serde_json::from_value(stored).unwrap()
    }

    #[test]
    fn a_released_binding_belongs_to_calls_and_only_another_owner_is_written() {
        let mut binding = read(released()).into_binding();
        assert_eq!(binding.owner, BindingOwner::CALLS);
        let stored = |binding: &Binding| json!(StoredBinding::new(&layout(&config()), 1, binding));
        assert_eq!(stored(&binding).get("owner"), None);
        binding.owner = "tunnels".parse().unwrap();
        assert_eq!(read(stored(&binding)).into_binding().owner, binding.owner);
    }

    #[test]
    fn a_binding_has_no_slot_once_its_ports_have_moved_or_gone() {
        for (ports, slot) in
            [(10_000..=10_099, Some(1)), (10_002..=10_099, None), (10_000..=10_003, None)]
        {
            assert_eq!(read(released()).slot_in(&layout(&Config { ports, ..config() })), slot);
        }
    }

    #[test]
    fn changes_that_can_wait_share_a_commit_and_an_urgent_one_takes_them_along() {
        let folder = tempfile::tempdir().unwrap();
        let mut persistence = Persistence::new(Some(Store::open(folder.path(), "test").unwrap()));
        let binding = read(released()).into_binding();
        for now in [0, 100] {
            persistence.save(&layout(&config()), at(now), 1, &binding, Urgency::Soon);
            assert!(persistence.commit_if_urgent(at(now)));
            assert_eq!(persistence.poll_timeout(at(now)), Some(at(250)));
        }
        persistence.save_settings(at(200), Drain::Wait);
        while !persistence.commit_if_urgent(at(200)) {}
        assert_eq!(persistence.poll_timeout(at(200)), None);
        let (settings, bindings) = persistence.load().unwrap();
        assert_eq!((settings.drain, bindings.len()), (Drain::Wait, 1));
    }
}
