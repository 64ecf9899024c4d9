//! `trim ctl context`.

use anyhow::{Context, Result};
use app_server::api::Nothing;
use clap::{Args, Subcommand, ValueEnum};
use context_server::model::{
    Condition, Features, Grant, Issued, Mode, Name, Preferences, Presence, UserContext,
};
use serde_json::from_value;
use sip_control::dialog::DialogId;

use super::{Ctl, client::Page, context_listings as listings, silently};
use crate::{
    flags::values::{Limit, inches, rate},
    output::printable::printable,
};

#[derive(Args)]
pub struct ContextCommand {
    /// Whose context [default: that of the agent, or of the token]
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<Name>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Clone, Copy, ValueEnum)]
enum ModeName {
    Manual,
    SemiAutomatic,
    Automatic,
}

#[derive(Subcommand)]
enum Action {
    /// Show the user's preferences, devices and calls
    Show,
    /// Where could the user's calls go?
    Targets,
    /// What could a device pull?
    Pullable {
        /// [default: the agent's]
        device: Option<Name>,
    },
    /// Name all the devices that the user is at
    Near { devices: Vec<Name> },
    /// Change the preferences that are given
    Prefer(PreferenceChanges),
    /// Describe a device that runs no agent
    Device {
        name: Name,
        /// Such as tv
        #[arg(long = "type", value_name = "NAME")]
        kind: Option<Name>,
        /// As SDP names them [default: any]
        #[arg(long, value_name = "NAME", value_delimiter = ',')]
        codecs: Vec<Name>,
        /// The diagonal
        #[arg(long, value_name = "INCHES", value_parser = inches)]
        screen: Option<f32>,
        /// Forget it instead
        #[arg(long, conflicts_with_all = ["kind", "codecs", "screen"])]
        remove: bool,
    },
    /// List the latest triggers, newest first
    Triggers,
    /// Have the open trigger carried out
    Accept { id: Option<u64> },
    /// Refuse the open trigger
    Reject { id: Option<u64> },
    /// Show what has been learnt from past transfers
    Habits {
        /// Erase it instead
        #[arg(long)]
        erase: bool,
    },
    /// Erase the user's preferences, devices, presence and habits
    Erase,
    /// List the access networks
    Networks,
    /// Set the state of an access network
    Network {
        name: Name,
        /// What one call can get, such as 2Mbit
        #[arg(long, value_name = "RATE", value_parser = rate)]
        available: Option<Limit<u64>>,
        /// One way
        #[arg(long, value_name = "MILLISECONDS")]
        delay: Option<u32>,
        /// From 0 to 1
        #[arg(long)]
        loss: Option<f32>,
        /// Forget it instead
        #[arg(long, conflicts_with_all = ["available", "delay", "loss"])]
        remove: bool,
    },
    /// Issue a token and print it: for --user, or for the network's detectors
    Token {
        /// For an AS, or a detector of location or network state
        #[arg(long, required_unless_present = "user", conflicts_with = "user")]
        detector: bool,
    },
    /// List the issued tokens
    Tokens,
    /// Take a token back
    Revoke { id: String },
}

#[derive(Args)]
struct PreferenceChanges {
    /// Whether triggers are only listed, proposed or carried out
    #[arg(long, value_enum)]
    mode: Option<ModeName>,
    /// The preferred one first
    #[arg(long, value_name = "NAME", value_delimiter = ',', num_args = 0..)]
    devices: Option<Vec<Name>>,
    /// The preferred one first, such as wifi,cellular
    #[arg(long, value_name = "TYPE", value_delimiter = ',', num_args = 0..)]
    network_types: Option<Vec<Name>>,
    /// For video
    #[arg(long, value_name = "INCHES", value_parser = inches)]
    smallest_screen: Option<f32>,
    /// Of the user's clock, for habits
    #[arg(long, value_name = "MINUTES", allow_negative_numbers = true)]
    utc_offset: Option<i16>,
    /// Whether to learn habits
    #[arg(long, value_name = "BOOL")]
    learn: Option<bool>,
}

impl PreferenceChanges {
    fn over(self, old: Preferences) -> Preferences {
        Preferences {
            mode: self.mode.map_or(old.mode, |mode| match mode {
                ModeName::Manual => Mode::Manual,
                ModeName::SemiAutomatic => Mode::SemiAutomatic,
                ModeName::Automatic => Mode::Automatic,
            }),
            devices: self.devices.unwrap_or(old.devices),
            network_types: self.network_types.unwrap_or(old.network_types),
            smallest_screen: self.smallest_screen.unwrap_or(old.smallest_screen),
            utc_offset_minutes: self.utc_offset.unwrap_or(old.utc_offset_minutes),
            never_learn: self.learn.map_or(old.never_learn, |learns| !learns),
        }
    }
}

impl Ctl {
    pub(super) fn dialog_of(&self, session: &str) -> Result<DialogId> {
        let context: UserContext = from_value(self.client.get(&Page::at(&["users", "~"]))?)?;
        let found = context.sessions.into_iter().find(|known| *known.session.id == *session);
        Ok(found
            .context("there is no such session; see `trim ctl context pullable`")?
            .session
            .dialog)
    }

    pub(super) fn tell_context(
        &self,
        ContextCommand { user, action }: ContextCommand,
    ) -> Result<()> {
        let client = &self.client;
        let page =
            |rest: &[&str]| Page::at(&[&["users", user.as_deref().unwrap_or("~")], rest].concat());
        let answer = |id: Option<u64>, verb: &str| {
            let id = id.map_or("open".to_owned(), |id| id.to_string());
            self.print(client.post(&page(&["triggers", &id, verb]), Nothing {})?, |one| {
                listings::triggers(vec![one])
            })
        };
        let done = match action {
            Action::Show => return self.print(client.get(&page(&[]))?, listings::context),
            Action::Targets => {
                return self.print(client.get(&page(&["targets"]))?, listings::verdicts);
            }
            Action::Pullable { device } => {
                let page = page(&["devices", device.as_deref().unwrap_or("~"), "pullable"]);
                return self.print(client.get(&page)?, listings::verdicts);
            }
            Action::Prefer(changes) => {
                let page = page(&["preferences"]);
                let show = |new| listings::preferences(&new);
                return self.print(
                    client.put(&page, changes.over(from_value(client.get(&page)?)?))?,
                    show,
                );
            }
            Action::Triggers => {
                return self.print(client.get(&page(&["triggers"]))?, listings::triggers);
            }
            Action::Accept { id } => return answer(id, "accept"),
            Action::Reject { id } => return answer(id, "reject"),
            Action::Habits { erase: false } => {
                return self.print(client.get(&page(&["habits"]))?, listings::habits);
            }
            Action::Networks => {
                return self.print(client.get(&Page::at(&["networks"]))?, listings::networks);
            }
            Action::Tokens => {
                return self.print(
                    client.get_all(&Page::at(&["tokens"]).with("user", user))?,
                    listings::tokens,
                );
            }
            Action::Token { .. } => {
                let issued = client.post(&Page::at(&["tokens"]), Grant { user })?;
                return self.print(issued, |issued: Issued| {
                    printable(&issued.token.unwrap_or_default()) + "\n"
                });
            }
            Action::Near { devices } => {
                client.put(&page(&["presence"]), Presence { near: devices })
            }
            Action::Device { name, remove: true, .. } => client.delete(&page(&["devices", &name])),
            Action::Device { name, kind, codecs, screen, .. } => client.put(
                &page(&["devices", &name]),
                Features { kind, codecs, screen, ..Features::default() },
            ),
            Action::Habits { erase: true } => client.delete(&page(&["habits"])),
            Action::Erase => client.delete(&page(&[])),
            Action::Network { name, remove: true, .. } => {
                client.delete(&Page::at(&["networks", &name]))
            }
            Action::Network { name, available, delay, loss, .. } => {
                let available_kbit = available
                    .and_then(|rate| rate.0)
                    .map(|bits| (bits / 1000).try_into().unwrap_or(u32::MAX));
                client.put(
                    &Page::at(&["networks", &name]),
                    Condition { available_kbit, delay_ms: delay, loss },
                )
            }
            Action::Revoke { id } => client.delete(&Page::at(&["tokens", &id])),
        };
        self.print(done?, silently)
    }
}
