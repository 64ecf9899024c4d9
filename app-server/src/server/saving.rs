//! The server's calls and registrations as records for a store, and back.

use std::net::IpAddr;

use sip_control::{registrar::Registration, time::Time};
use state_store::{BadRecord, Kind, Record, Store};

use crate::Server;

impl Server {
    /// From now on, what [`Self::take_changes`] gives must be stored before messages are sent or
    /// bindings are deleted.
    pub fn keep_journal(&mut self) {
        self.b2bua.keep_journal();
        self.registrar.keep_journal();
    }

    /// Passes on each record that is due to be written by `now`, and `None` for one that has gone.
    pub fn take_changes(&mut self, now: Time, mut take: impl FnMut(Kind, String, Option<Record>)) {
        self.b2bua
            .take_changes(now, |key, call| take(Kind::Call, key.to_string(), call.map(Record::of)));
        self.registrar.take_changes(|user, entries, _| {
            take(Kind::User, user.to_owned(), entries.map(Record::of))
        });
    }

    /// # Errors
    ///
    /// When the record is damaged or of a later format.
    pub fn restore_call(&mut self, now: Time, record: &Record) -> Result<(), BadRecord> {
        record.read().map(|saved| self.b2bua.restore(now, saved, &self.config.addresses))
    }

    /// Replaces what is registered under a user name, without the contacts whose REGISTER would now
    /// be refused.
    ///
    /// # Errors
    ///
    /// When the record is damaged or of a later format.
    pub fn restore_user(&mut self, name: &str, record: Option<&Record>) -> Result<(), BadRecord> {
        self.replace_user(name, record)?;
        self.unregister_if_removed(name);
        Ok(())
    }

    /// Takes the word of the AS that wrote the record, which may have a newer users file.
    pub(crate) fn replace_user(
        &mut self,
        name: &str,
        record: Option<&Record>,
    ) -> Result<(), BadRecord> {
        let mut entries: Vec<Registration> =
            record.map(Record::read).transpose()?.unwrap_or_default();
        entries.iter_mut().for_each(|entry| entry.flow.rehome(&self.config.addresses));
        self.registrar.restore(name.to_owned(), entries);
        Ok(())
    }

    /// Drops every registration that neither the users file nor a trusted peer stands for any more.
    pub(crate) fn unregister_removed_users(&mut self) {
        let names: Vec<String> = self.registrar.by_user().map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| self.unregister_if_removed(name));
    }

    fn unregister_if_removed(&mut self, name: &str) {
        if self.authenticator.users().password(name).is_some() {
            return;
        }
        let is_trusted =
            |source: IpAddr| self.config.trust.iter().any(|network| network.contains(&source));
        if self.registrar.retain(name, |entry| entry.flow.peer.host.ip().is_some_and(is_trusted))
            > 0
        {
            tracing::info!(
                user = name,
                "registration dropped: the user is not in --users, nor its source in --trust"
            );
        }
    }

    /// # Errors
    ///
    /// At the first record that cannot be read.
    pub fn restore(&mut self, now: Time, store: &Store) -> Result<(), state_store::Error> {
        store.load_records(Kind::User, |name, record| self.restore_user(name, Some(record)))?;
        store.load_records(Kind::Call, |_, record| self.restore_call(now, record))
    }
}
