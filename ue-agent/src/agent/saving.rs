//! The agent's calls, sessions and settings as records for a store, and back.

use serde::{Deserialize, Serialize};
use sip_control::{time::Time, user_agent::SavedSession};
use state_store::{BadRecord, Kind, Record};

use crate::{Agent, ProgramSession, Service};

/// What has been set through the API.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Settings {
    accepted: Vec<Service>,
    chosen: Option<String>,
    /// Set while it differs from the configuration.
    #[serde(default)]
    registers: Option<bool>,
}

#[derive(Serialize, Deserialize)]
struct Session {
    program: ProgramSession,
    dialog: SavedSession,
}

impl Agent {
    /// The kinds of record that it writes.
    pub const KINDS: [Kind; 4] = [Kind::Settings, Kind::User, Kind::Session, Kind::Call];

    /// From now on, what [`Self::take_changes`] gives must be stored before messages are sent or
    /// bindings are deleted.
    pub fn keep_journal(&mut self) {
        self.b2bua.keep_journal();
        self.phones.keep_journal();
        self.programs.changed.get_or_insert_default();
    }

    /// Passes on each record that is due to be written by `now`, and `None` for one that has gone.
    pub fn take_changes(&mut self, now: Time, mut take: impl FnMut(Kind, String, Option<Record>)) {
        self.b2bua
            .take_changes(now, |key, call| take(Kind::Call, key.to_string(), call.map(Record::of)));
        self.phones.take_changes(|user, entries, _| {
            take(Kind::User, user.to_owned(), entries.map(Record::of))
        });
        let programs = &mut self.programs;
        if let Some(changed) = &mut programs.changed {
            // A session that is not established yet stays on the list.
            changed.retain(|id| {
                let record =
                    match (programs.sessions.get(id).cloned(), programs.user_agent.save(*id)) {
                        (Some(_), None) => return true,
                        (Some(program), Some(dialog)) => {
                            Some(Record::of(&Session { program, dialog }))
                        }
                        (None, _) => None,
                    };
                take(Kind::Session, id.0.to_string(), record);
                false
            });
        }
        let registers =
            Some(self.manager.registers).filter(|registers| *registers != self.config.registers);
        let settings = Settings {
            accepted: programs.accepted.clone(),
            chosen: self.manager.chosen().clone(),
            registers,
        };
        if settings != self.saved_settings {
            take(Kind::Settings, "agent".to_owned(), Some(Record::of(&settings)));
            self.saved_settings = settings;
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
            Kind::Session => {
                let Session { program, dialog } = record.read()?;
                self.programs.user_agent.restore(program.id, dialog);
                self.programs.sessions.insert(program.id, program);
            }
            Kind::Settings => {
                self.saved_settings = record.read()?;
                Settings { accepted: self.programs.accepted, chosen: *self.manager.chosen(), .. } =
                    self.saved_settings.clone();
                self.manager.registers =
                    self.saved_settings.registers.unwrap_or(self.config.registers);
            }
            Kind::Binding | Kind::Context | Kind::Network | Kind::Token => {}
        }
        Ok(())
    }
}
