//! What the server tells about a user.

use serde::{Deserialize, Serialize};
use sip_control::dialog::DialogId;
use trim_core::media::Reception;

use super::{detection::Session, device::Features, name::Name, preferences::Preferences};

/// All that is known of a user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UserContext {
    /// The user's name.
    pub user: Name,
    /// What the user wants for calls.
    pub preferences: Preferences,
    /// Every device that the user or a detector has named.
    pub devices: Vec<DeviceContext>,
    /// The user's calls.
    pub sessions: Vec<SessionContext>,
}

/// All that is known of one device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceContext {
    /// The device's name among those of its user.
    pub name: Name,
    /// Its description, in which links show their networks' conditions.
    pub features: Features,
    /// Whether the user is at it.
    pub is_near: bool,
    /// Whether the user is registered on it.
    pub is_registered: bool,
    /// Whether its agent is waiting for triggers.
    pub is_subscribed: bool,
}

/// All that is known of one call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionContext {
    /// The call, as its AS has reported it.
    #[serde(flatten)]
    pub session: Session,
    /// How well the user receives it, if a recent report says.
    pub downlink: Option<Reception>,
    /// How well the other party receives it, if a recent report says.
    pub uplink: Option<Reception>,
}

/// Whether a call could go to a device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    /// The id of the call.
    pub session: Name,
    /// Its dialog, which a pull must name.
    pub dialog: DialogId,
    /// The SIP address of the other party.
    pub peer_uri: String,
    /// The device that it would go to.
    pub device: Name,
    /// The interface that the device would use.
    pub interface: Option<Name>,
    /// Whether nothing stands in the way.
    pub is_possible: bool,
    /// What stands in the way, or else what speaks for it.
    pub reasons: Vec<String>,
}
