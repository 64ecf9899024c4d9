//! The settings that a running agent can change.

use sip_control::time::Time;

use crate::{Agent, Config};

impl Agent {
    /// Takes `trust` and `phone` from `new`, and its `password` if the agent has one already. Calls
    /// go on.
    pub fn reload(&mut self, now: Time, new: Config) {
        self.config.phone = new.phone;
        self.config.trust = new.trust;
        self.update_trust_boundary();
        if let Some(password) = new.password.filter(|_| self.config.password.is_some()) {
            self.b2bua.set_password(password.clone());
            self.subscription.set_password(password.clone());
            self.config.password = Some(password);
            self.manager.retry_registration(now);
        }
        self.settle(now);
    }
}
