//! What a user wants for calls.

use serde::{Deserialize, Serialize};

use super::name::Name;

/// How much a user wants to be asked before a call moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Triggers are listed, and none is sent unless the user accepts it.
    #[default]
    Manual,
    /// Triggers are sent to the device as proposals, which the user accepts or rejects.
    SemiAutomatic,
    /// Triggers are sent as orders.
    Automatic,
}

/// What a user wants for calls.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Preferences {
    /// Whether the user is asked before a call moves.
    pub mode: Mode,
    /// The user's devices, the preferred one first.
    pub devices: Vec<Name>,
    /// Types of network, the preferred one first.
    pub network_types: Vec<Name>,
    /// The smallest diagonal that will do for video, in inches.
    pub smallest_screen: f32,
    /// How far the user's clock is ahead of UTC. Habits follow that clock.
    pub utc_offset_minutes: i16,
    /// Whether to learn no habits from the user's moves.
    pub never_learn: bool,
}
