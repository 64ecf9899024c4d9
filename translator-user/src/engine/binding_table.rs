//! The bindings as their makers have described them, and the slots that are free.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::{
        Bound::{Excluded, Unbounded},
        Index,
    },
};

use trim_core::media::{BindingId, Protocol};

use super::leg_config::LegConfig;
use crate::control::{BindingOwner, ErrorCode, Refusal};

/// What requests have said of a binding.
pub struct Binding {
    pub id: BindingId,
    pub owner: BindingOwner,
    pub label: String,
    pub protocol: Protocol,
    pub legs: [LegConfig; 2],
    pub lease_ms: Option<u32>,
}

/// Every slot is either free or has one binding, and no id is given out twice.
pub struct BindingTable {
    by_slot: HashMap<u32, Binding>,
    slot_by_id: BTreeMap<BindingId, u32>,
    /// Least recently used first, so that a port rests before it serves again.
    free_slots: VecDeque<u32>,
    next_id: u64,
}

impl BindingTable {
    pub fn new(slots: impl Iterator<Item = u32>, first_id: u64) -> Self {
        Self {
            by_slot: HashMap::new(),
            slot_by_id: BTreeMap::new(),
            free_slots: slots.collect(),
            next_id: first_id,
        }
    }

    pub fn len(&self) -> usize {
        self.by_slot.len()
    }

    /// The slots that have a binding, in the order of their ids.
    pub fn slots(&self) -> Vec<u32> {
        self.slot_by_id.values().copied().collect()
    }

    pub fn slot_of(&self, id: BindingId) -> Result<u32, Refusal> {
        let unknown =
            || ErrorCode::UnknownBinding.because(format_args!("there is no binding {id}"));
        self.slot_by_id.get(&id).copied().ok_or_else(unknown)
    }

    /// The slots of the bindings after `after`, in the order of their ids. With no `owner`, those
    /// of all owners.
    pub fn list(
        &self,
        owner: Option<&BindingOwner>,
        after: Option<BindingId>,
    ) -> impl Iterator<Item = u32> {
        let later = self.slot_by_id.range((after.map_or(Unbounded, Excluded), Unbounded));
        let is_wanted = move |slot: &u32| owner.is_none_or(|owner| self[*slot].owner == *owner);
        later.map(|(_, slot)| *slot).filter(is_wanted)
    }

    /// Gives a new binding an id and the first free slot that `is_usable`, and returns that slot.
    pub fn create(
        &mut self,
        is_usable: impl Fn(u32) -> bool,
        binding: impl FnOnce(BindingId) -> Binding,
    ) -> Result<u32, Refusal> {
        let Some(place) = self.free_slots.iter().position(|slot| is_usable(*slot)) else {
            return Err(ErrorCode::OutOfPorts.because("the translator has no free ports"));
        };
        let slot = self.free_slots[place];
        // The unusable ones are tried last the next time.
        self.free_slots.rotate_left(place);
        self.free_slots.pop_front();
        self.insert(slot, binding(BindingId(self.next_id)));
        Ok(slot)
    }

    /// Puts stored bindings back into their slots, which must be free and differ.
    pub fn restore(&mut self, bindings: impl IntoIterator<Item = (u32, Binding)>) {
        for (slot, binding) in bindings {
            self.insert(slot, binding);
        }
        self.free_slots.retain(|slot| !self.by_slot.contains_key(slot));
    }

    /// Makes sure that this id is not given to a new binding.
    pub fn reserve_id(&mut self, id: BindingId) {
        self.next_id = self.next_id.max(id.0.saturating_add(1));
    }

    fn insert(&mut self, slot: u32, binding: Binding) {
        self.reserve_id(binding.id);
        self.slot_by_id.insert(binding.id, slot);
        self.by_slot.insert(slot, binding);
    }

    /// Returns the legs as they were.
    pub fn update(
        &mut self,
        slot: u32,
        protocol: Protocol,
        legs: [LegConfig; 2],
    ) -> [LegConfig; 2] {
        let Some(binding) = self.by_slot.get_mut(&slot) else { return legs };
        binding.protocol = protocol;
        std::mem::replace(&mut binding.legs, legs)
    }

    pub fn remove(&mut self, slot: u32) {
        if let Some(binding) = self.by_slot.remove(&slot) {
            self.slot_by_id.remove(&binding.id);
            self.free_slots.push_back(slot);
        }
    }
}

/// The slot must be one that the table has named, and not have been removed since.
impl Index<u32> for BindingTable {
    type Output = Binding;

    fn index(&self, slot: u32) -> &Binding {
        &self.by_slot[&slot]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn binding(owner: &str) -> impl FnOnce(BindingId) -> Binding {
        |id| Binding {
            id,
            owner: owner.parse().unwrap(),
            label: String::new(),
            protocol: Protocol::Udp,
            legs: Default::default(),
            lease_ms: None,
        }
    }

    #[test]
    fn a_freed_slot_rests_and_one_that_a_program_has_open_is_passed_over() {
        let mut table = BindingTable::new(0..4, 0);
        assert_eq!(table.create(|slot| slot != 0, binding("calls")), Ok(1));
        table.remove(1);
        let slots = [(); 4].map(|()| table.create(|_| true, binding("calls")).unwrap());
        assert_eq!(slots, [2, 3, 0, 1]);
        let refusal = table.create(|_| true, binding("calls")).unwrap_err();
        assert_eq!(refusal.code, ErrorCode::OutOfPorts);
    }

    #[test]
    fn a_restored_binding_keeps_its_slot_and_id_for_itself() {
        let mut table = BindingTable::new(0..4, 5);
        table.restore([(0, binding("calls")(BindingId(70)))]);
        assert_eq!(table.create(|_| true, binding("calls")), Ok(1));
        assert_eq!([table[0].id, table[1].id], [BindingId(70), BindingId(71)]);
    }

    #[test]
    fn a_list_can_be_limited_to_one_owner() {
        let mut table = BindingTable::new(0..4, 0);
        for owner in ["calls", "tunnels", "calls", "calls"] {
            table.create(|_| true, binding(owner)).unwrap();
        }
        let list = |owner, after| table.list(owner, after).collect::<Vec<_>>();
        assert_eq!(list(None, None), [0, 1, 2, 3]);
        let calls = BindingOwner::CALLS;
        assert_eq!(list(Some(&calls), None), [0, 2, 3]);
        assert_eq!(list(Some(&calls), Some(BindingId(2))), [3]);
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn each_slot_is_free_or_bound_and_never_both(steps: Vec<(bool, u8)>) {
            let mut table = BindingTable::new(0..8, 0);
            for (creates, bits) in steps {
                if creates {
                    let _ = table.create(|slot| bits >> slot & 1 == 1, binding("calls"));
                } else {
                    table.remove(u32::from(bits % 8));
                }
                let mut all = table.slots();
                prop_assert!(all.iter().all(|slot| table.slot_of(table[*slot].id) == Ok(*slot)));
                all.extend(&table.free_slots);
                all.sort_unstable();
                prop_assert_eq!(all, Vec::from_iter(0..8));
            }
        }
    }
}
