//! The settings that a running AS can change.

use std::net::SocketAddr;

use sip_control::syntax::Host;

use crate::{Config, Server};

impl Server {
    /// Takes `users`, `trust`, `networks`, `rate_limit` and `max_calls` from `new`, and nothing
    /// else.
    ///
    /// Calls go on. Registrations that neither a user nor a trusted peer stands for any more are
    /// dropped.
    pub fn reload(&mut self, new: Config) {
        self.authenticator.set_users(new.users);
        self.config.trust = new.trust;
        self.b2bua.set_trust_boundary(self.config.trust_boundary(&self.authenticator));
        self.unregister_removed_users();

        self.config.networks.replace_with(new.networks);
        self.b2bua.admission_mut().set_policies(self.config.networks.policies());

        if self.config.rate_limit != new.rate_limit {
            self.config.rate_limit = new.rate_limit;
            self.throttle.set_rate(new.rate_limit);
        }
        self.config.max_calls = new.max_calls;
        self.b2bua.set_max_calls(new.max_calls);
    }

    /// It listens on a further address from now on.
    pub(crate) fn add_address(&mut self, address: SocketAddr) {
        self.config.addresses.push(address);
        self.config.addresses.sort_by_key(|own| own.ip().is_loopback());
        self.authenticator.add_own_host(Host::Ip(address.ip()));
    }
}
