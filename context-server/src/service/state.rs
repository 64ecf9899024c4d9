//! Keeps the engine, the tokens, the subscribers and the store in step.

use daemon_support::monitoring::Reading;
use state_store::{Kind, Store};
use tokio::sync::mpsc;
use trim_core::time::{Clock, Time, earliest};

use super::{
    subscribers::{Subscriber, Subscribers},
    tokens::Tokens,
};
use crate::{
    engine::{Engine, Fault, Pace},
    model::{Grant, Issued, Trigger},
};

pub struct State {
    engine: Engine,
    tokens: Tokens,
    subscribers: Subscribers,
    store: Option<Store>,
}

impl State {
    /// Starts from what the store has, if there is one.
    pub fn load(
        store: Option<Store>,
        pace: Pace,
        clock: Clock,
    ) -> Result<Self, state_store::Error> {
        let mut engine = Engine::new(pace);
        engine.set_wall_clock(clock.wall_clock());
        let mut tokens = Tokens::default();
        if let Some(store) = &store {
            for kind in Engine::KINDS {
                store.load_records(kind, |name, record| {
                    engine.restore(clock.now(), kind, name, record)
                })?;
            }
            store.load(Kind::Token, |digest, grant| tokens.restore(digest, grant))?;
        }
        Ok(Self { engine, tokens, subscribers: Subscribers::default(), store })
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn engine_mut(&mut self) -> &mut Engine {
        &mut self.engine
    }

    pub fn tokens(&self) -> &Tokens {
        &self.tokens
    }

    pub fn issue_token(&mut self, grant: Grant) -> Result<Issued, Fault> {
        let (digest, issued) = self.tokens.issue(grant.clone())?;
        if let Some(store) = &mut self.store {
            store.set(Kind::Token, digest, Some(&grant));
        }
        Ok(issued)
    }

    /// It ends all subscriptions of the token's user. Devices that have another token come back.
    pub fn revoke_token(&mut self, id: &str) -> Result<(), Fault> {
        let (digest, grant) = self.tokens.revoke(id)?;
        if let Some(store) = &mut self.store {
            store.put(Kind::Token, digest, None);
        }
        if let Some(user) = &grant.user {
            self.subscribers.end_all_of(user);
        }
        Ok(())
    }

    pub fn subscribe(
        &mut self,
        now: Time,
        subscriber: &Subscriber,
        has_phone: bool,
    ) -> Result<mpsc::Receiver<Trigger>, Fault> {
        let Subscriber { user, device } = subscriber;
        self.engine.set_subscribed(now, user, device, true)?;
        self.engine.set_has_phone(now, user, device, has_phone)?;
        Ok(self.subscribers.add(subscriber.clone()))
    }

    /// Takes note that the receiver of a subscription has been closed.
    pub fn unsubscribe(&mut self, now: Time, subscriber: &Subscriber) {
        if self.subscribers.remove_if_closed(subscriber) {
            let _ = self.engine.set_subscribed(now, &subscriber.user, &subscriber.device, false);
        }
    }

    /// Makes the next [`Self::flush`] wait for the disk.
    pub fn sync_next_commit(&mut self) {
        if let Some(store) = &mut self.store {
            store.sync_next_commit();
        }
    }

    /// Sends the triggers that are due, and stores what has changed.
    pub(super) fn flush(&mut self) {
        while let Some((user, trigger)) = self.engine.poll_trigger() {
            let Trigger { device, action, state, reason, .. } = &trigger;
            tracing::info!(%user, %device, ?state, reason, "trigger: {action}");
            self.subscribers.send(user, trigger);
        }
        self.engine.take_changes(|kind, name, record| {
            if let Some(store) = &mut self.store {
                store.put(kind, name, record);
            }
        });
        if let Some(store) = &mut self.store {
            store.commit();
        }
    }

    /// When the engine has work, or a failed commit is tried again.
    pub(super) fn next_timeout(&self, now: Time) -> Option<Time> {
        let retry = self.store_fault().map(|_| now + state_store::RETRY);
        earliest([self.engine.poll_timeout(), retry])
    }

    /// Why changes are not being stored, if they are not.
    pub fn store_fault(&self) -> Option<&str> {
        self.store.as_ref()?.fault()
    }

    pub fn reading(&self) -> Reading {
        let Self { engine, subscribers, .. } = self;
        Reading::default()
            .store(self.store_fault())
            .gauge("context_users", "Users of whom anything is known", engine.user_count())
            .gauge("context_users_in_calls", "Users who have a call", engine.talking_count())
            .gauge("context_subscriptions", "Devices that wait for triggers", subscribers.count())
            .counter("context_triggers", "Triggers sent", subscribers.triggers_sent())
    }
}
