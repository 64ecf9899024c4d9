//! The conditions of the access networks, which all users share.

use std::collections::{BTreeMap, BTreeSet};

use super::{fault::Fault, validation::check_condition};
use crate::model::{Condition, Link, Name, Network};

const MAX_NETWORKS: usize = 100_000;

#[derive(Default)]
pub struct Networks {
    conditions: BTreeMap<Name, Condition>,
    unstored: BTreeSet<Name>,
}

impl Networks {
    pub fn set(&mut self, name: &Name, condition: Condition) -> Result<(), Fault> {
        check_condition(condition)?;
        if self.conditions.len() >= MAX_NETWORKS && !self.conditions.contains_key(name) {
            return Err(Fault::TooMany("networks", MAX_NETWORKS));
        }
        self.conditions.insert(name.clone(), condition);
        self.unstored.insert(name.clone());
        Ok(())
    }

    pub fn remove(&mut self, name: &Name) -> Result<(), Fault> {
        self.conditions.remove(name).ok_or(Fault::Unknown("network"))?;
        self.unstored.insert(name.clone());
        Ok(())
    }

    pub fn restore(&mut self, name: Name, condition: Condition) {
        self.conditions.insert(name, condition);
    }

    /// Each network that has changed since the last call, with `None` if it has gone.
    pub fn take_changes(&mut self) -> impl Iterator<Item = (Name, Option<&Condition>)> {
        std::mem::take(&mut self.unstored).into_iter().map(|name| {
            let condition = self.conditions.get(&name);
            (name, condition)
        })
    }

    pub fn list(&self) -> Vec<Network> {
        self.conditions
            .iter()
            .map(|(name, condition)| Network { name: name.clone(), condition: *condition })
            .collect()
    }

    /// What the device has measured on a link, or else what is known of its network.
    pub fn condition_of(&self, link: &Link) -> Option<Condition> {
        link.condition.or_else(|| self.conditions.get(link.network.as_ref()?).copied())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::examples::name, *};

    #[test]
    fn only_changes_that_were_taken_are_stored_and_each_once() {
        let mut networks = Networks::default();
        let loss = |loss| Condition { loss: Some(loss), ..Condition::default() };
        networks.restore(name("old"), loss(0.0));
        networks.restore(name("same"), loss(0.0));
        networks.set(&name("new"), loss(0.5)).unwrap();
        networks.remove(&name("old")).unwrap();
        assert!(networks.set(&name("same"), loss(1.5)).is_err());
        assert_eq!(networks.remove(&name("old")), Err(Fault::Unknown("network")));
        let changes: Vec<_> = networks.take_changes().collect();
        assert_eq!(changes, [(name("new"), Some(&loss(0.5))), (name("old"), None)]);
        assert_eq!(networks.take_changes().count(), 0);
    }
}
