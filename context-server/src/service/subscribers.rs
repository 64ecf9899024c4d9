//! The devices that wait for triggers, each with its queue.

use std::collections::HashMap;

use tokio::sync::mpsc;

use crate::model::{Name, Trigger};

/// A user has one open trigger, so a device that is further behind has missed nothing that still
/// counts.
const QUEUE_LEN: usize = 16;

/// One device of one user.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Subscriber {
    pub user: Name,
    pub device: Name,
}

#[derive(Default)]
pub struct Subscribers {
    queues: HashMap<Subscriber, mpsc::Sender<Trigger>>,
    triggers_sent: u64,
}

impl Subscribers {
    pub fn count(&self) -> usize {
        self.queues.len()
    }

    pub fn triggers_sent(&self) -> u64 {
        self.triggers_sent
    }

    /// It ends the device's earlier subscription.
    pub fn add(&mut self, subscriber: Subscriber) -> mpsc::Receiver<Trigger> {
        let (queue, triggers) = mpsc::channel(QUEUE_LEN);
        self.queues.insert(subscriber, queue);
        triggers
    }

    /// Returns whether the device is left without a subscription. After a handover, its next one is
    /// there before the old one closes.
    pub fn remove_if_closed(&mut self, subscriber: &Subscriber) -> bool {
        let has_gone = self.queues.get(subscriber).is_none_or(mpsc::Sender::is_closed);
        if has_gone {
            self.queues.remove(subscriber);
        }
        has_gone
    }

    pub fn end_all_of(&mut self, user: &Name) {
        self.queues.retain(|subscriber, _| subscriber.user != *user);
    }

    /// The trigger is dropped if its device has no subscription, or its queue is full.
    pub fn send(&mut self, user: Name, trigger: Trigger) {
        let queue = self.queues.get(&Subscriber { user, device: trigger.device.clone() });
        if queue.is_some_and(|queue| queue.try_send(trigger).is_ok()) {
            self.triggers_sent += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_of_a_replaced_subscription_leaves_the_new_one() {
        let tv = Subscriber { user: "alice".parse().unwrap(), device: "tv".parse().unwrap() };
        let mut subscribers = Subscribers::default();
        let old = subscribers.add(tv.clone());
        let new = subscribers.add(tv.clone());
        assert!(old.is_closed());
        drop(old);
        assert!(!subscribers.remove_if_closed(&tv));
        drop(new);
        assert!(subscribers.remove_if_closed(&tv));
        assert_eq!(subscribers.count(), 0);
    }
}
