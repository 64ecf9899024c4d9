//! The agent's state as others see it: its status, and its records in a store.

use std::net::SocketAddr;

use sip_control::{
    b2bua::B2bua,
    media::Protocol,
    message_auth::Key,
    time::{Time, WallClock},
};
use state_store::{BadRecord, Kind, Record};

use super::{Agent, phones::Callee, settings::Settings, subscription::MihCredentials};
use crate::{
    handover::Manager,
    model::{ProgramSession, Status},
};

impl Agent {
    /// The kinds of record that it writes.
    pub const KINDS: [Kind; 4] = [Kind::Settings, Kind::User, Kind::Session, Kind::Call];

    /// The B2BUA that has the device's calls.
    pub fn b2bua(&self) -> &B2bua {
        &self.b2bua
    }

    /// Whether it has no call, and no request of its own is under way.
    pub fn is_quiet(&self) -> bool {
        self.b2bua.call_count() == 0 && self.manager.is_idle()
    }

    /// Its present state. The daemon fills in `translator` and `store_fault`.
    pub fn status(&self) -> Status {
        let current = self.manager.current();
        let mut usable: Vec<_> =
            self.manager.links().iter().map(|link| link.name.clone()).collect();
        usable.dedup();
        Status {
            user: self.config.user.to_string(),
            internal_address: self.config.internal_address,
            interface: current.map(|link| link.name.clone()),
            address: current.map(|link| link.access.address),
            proxy: current.and_then(|link| link.proxy.address()),
            usable,
            device: self.config.device.clone(),
            registered: self.manager.registrations().is_registered(),
            standby: !self.manager.registrations().is_enabled(),
            settled: self.manager.is_idle() && self.b2bua.is_settled(),
            handovers: self.manager.handover_count(),
            calls: self.b2bua.call_count(),
            accepting: self.programs.accepted().to_vec(),
            translator: None,
            store_fault: None,
        }
    }

    /// The sessions of programs, in the order in which they began.
    pub fn sessions(&self) -> Vec<ProgramSession> {
        self.programs.sessions().cloned().collect()
    }

    pub(crate) fn manager(&self) -> &Manager {
        &self.manager
    }

    /// Where phones reach it.
    pub(crate) fn inside(&self) -> SocketAddr {
        self.phones.inside()
    }

    pub(crate) fn callee(&self) -> Callee {
        if self.programs.accepted().iter().any(|service| service.protocol == Protocol::Udp) {
            return Callee::Other;
        }
        self.phones.callee()
    }

    /// The user's name, and the key that signs messages to access routers.
    pub(crate) fn router_credentials(&self) -> Option<(String, Key)> {
        Some((self.config.user.identity().user, Key::of(self.config.password.as_ref()?)))
    }

    pub(crate) fn mih_credentials(&self) -> Option<MihCredentials> {
        self.subscription.credentials().cloned()
    }

    /// From now on, [`Self::log_events`] must be called after every input.
    pub(crate) fn report_events(&mut self) {
        self.b2bua.report_events();
    }

    pub(crate) fn log_events(&mut self) {
        while let Some(event) = self.b2bua.poll_event() {
            event.log();
        }
    }

    pub(crate) fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.b2bua.set_wall_clock(wall_clock);
    }

    /// From now on, what [`Self::take_changes`] gives must be stored before messages are sent or
    /// bindings are deleted.
    pub fn keep_journal(&mut self) {
        self.b2bua.keep_journal();
        self.phones.keep_journal();
        self.programs.keep_journal();
    }

    /// Passes on each record that is due to be written by `now`, and `None` for one that has gone.
    pub fn take_changes(&mut self, now: Time, mut take: impl FnMut(Kind, String, Option<Record>)) {
        self.b2bua
            .take_changes(now, |key, call| take(Kind::Call, key.to_string(), call.map(Record::of)));
        self.phones.take_changes(|user, entries| {
            take(Kind::User, user.to_owned(), entries.map(Record::of));
        });
        self.programs.take_changes(|id, session| {
            take(Kind::Session, id.0.to_string(), session.as_ref().map(Record::of));
        });
        let registers = self.manager.registrations().is_enabled();
        let settings = Settings {
            accepted: self.programs.accepted().to_vec(),
            requested_interface: self.manager.requested().map(str::to_owned),
            registers: (registers != self.config.registers).then_some(registers),
        };
        if settings != self.stored_settings {
            take(Kind::Settings, "agent".to_owned(), Some(Record::of(&settings)));
            self.stored_settings = settings;
        }
    }

    /// Takes back one record. All must come before the first [`Self::set_links`].
    ///
    /// # Errors
    ///
    /// When it is damaged or of a later format.
    pub fn restore(
        &mut self,
        now: Time,
        kind: Kind,
        name: &str,
        record: &Record,
    ) -> Result<(), BadRecord> {
        match kind {
            Kind::Call => self.b2bua.restore(now, record.read()?, &[]),
            Kind::User => self.phones.restore(name.to_owned(), record.read()?),
            Kind::Session => self.programs.restore_session(record.read()?),
            Kind::Settings => {
                let settings: Settings = record.read()?;
                let registers = settings.registers.unwrap_or(self.config.registers);
                self.manager.restore(settings.requested_interface.clone(), registers);
                self.programs.restore_accepted(settings.accepted.clone());
                self.stored_settings = settings;
            }
            Kind::Binding | Kind::Context | Kind::Network | Kind::Token => {}
        }
        Ok(())
    }
}
