//! What detectors tell and users are told. Its serialised form is the API's, and the store's.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};
use sip_control::dialog::DialogId;
use trim_core::{media::Reception, time::Timestamp};

/// Most entries in any list of one user, such as devices, codecs or sessions.
pub const MAX_ENTRIES: usize = 64;
pub const MAX_NAME_LEN: usize = 256;

/// Of a user, a device, a network, a type or a codec.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

#[derive(Debug, thiserror::Error)]
#[error("a name has 1 to {MAX_NAME_LEN} bytes, and no control characters")]
pub struct BadName;

impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let text = text.trim();
        let is_fit = (1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(char::is_control);
        is_fit.then(|| Self(text.to_owned())).ok_or(BadName)
    }
}

impl TryFrom<String> for Name {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        text.parse()
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Features {
    /// Such as `tv`.
    #[serde(rename = "type")]
    pub kind: Option<Name>,
    /// As SDP names them. With none, the device is taken to have any.
    pub codecs: Vec<Name>,
    /// The diagonal, in inches.
    pub screen: Option<f32>,
    /// Those that are usable now.
    pub links: Vec<Link>,
    /// The one in use.
    pub interface: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub interface: Name,
    pub network: Option<Name>,
    /// Such as `wifi`.
    #[serde(rename = "type")]
    pub kind: Option<Name>,
    /// As the device finds it. It counts before the network's.
    pub condition: Option<Condition>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Condition {
    /// What one call can get.
    pub available_kbit: Option<u32>,
    /// One way.
    pub delay_ms: Option<u32>,
    /// From 0 to 1.
    pub loss: Option<f32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Network {
    pub name: Name,
    pub condition: Condition,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Presence {
    /// All the devices that the user is at.
    pub near: Vec<Name>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Triggers are listed, and none is sent unless the user accepts it.
    #[default]
    Manual,
    /// They are sent as proposals.
    SemiAutomatic,
    Automatic,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Preferences {
    pub mode: Mode,
    /// Both with the preferred one first.
    pub devices: Vec<Name>,
    pub network_types: Vec<Name>,
    /// For video, in inches.
    pub smallest_screen: f32,
    /// Of the user's clock, for habits.
    pub utc_offset_minutes: i16,
    pub never_learn: bool,
}

/// A user's end of a call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    /// It stays when the call moves.
    pub id: Name,
    /// As the device that has the call sees it.
    pub dialog: DialogId,
    /// `None` for one that has not registered.
    pub device: Option<Name>,
    pub user_uri: String,
    pub peer_uri: String,
    pub codecs: Vec<Name>,
    pub has_video: bool,
    pub is_encrypted: bool,
    pub kbit: u32,
    /// Its media lines and codecs, without addresses or keys.
    pub sdp: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registered {
    pub device: Name,
    pub until: Timestamp,
}

/// One report of an AS. An empty one says that it lives.
#[derive(Debug, Serialize, Deserialize)]
pub struct Detections {
    /// New each time that the AS starts to tell all it knows.
    pub source: u64,
    pub is_first: bool,
    #[serde(default)]
    pub news: Vec<Detection>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Detection {
    pub user: Name,
    #[serde(flatten)]
    pub fact: Fact,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    Session(Box<Session>),
    Ended(Name),
    /// All of the user's.
    Registrations(Vec<Registered>),
    Quality {
        session: Name,
        is_uplink: bool,
        reception: Reception,
    },
}

/// All that is known of a user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UserContext {
    pub user: Name,
    pub preferences: Preferences,
    pub devices: Vec<DeviceContext>,
    pub sessions: Vec<SessionContext>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceContext {
    pub name: Name,
    /// Its links show their networks' conditions.
    pub features: Features,
    pub is_near: bool,
    pub is_registered: bool,
    pub is_subscribed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionContext {
    #[serde(flatten)]
    pub session: Session,
    pub downlink: Option<Reception>,
    pub uplink: Option<Reception>,
}

/// Whether a call could go to a device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub session: Name,
    pub dialog: DialogId,
    pub peer_uri: String,
    pub device: Name,
    /// The one that it would use.
    pub interface: Option<Name>,
    pub is_possible: bool,
    /// What stands in the way, or else what speaks for it.
    pub reasons: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "trigger", rename_all = "snake_case")]
pub enum Action {
    Push {
        dialog: DialogId,
        to: Name,
    },
    Pull {
        dialog: DialogId,
    },
    /// Terminal mobility.
    Handover {
        interface: Name,
    },
    Register,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Push { to, .. } => write!(f, "push the call to {to}"),
            Self::Pull { .. } => f.write_str("pull the call"),
            Self::Handover { interface } => write!(f, "hand over to {interface}"),
            Self::Register => f.write_str("register"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// In manual mode: the device has not been told.
    Suggested,
    Proposed,
    /// The device is to do it.
    Ordered,
    Done,
    Rejected,
    Failed,
    /// Its cause has gone.
    Lapsed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trigger {
    pub id: u64,
    pub at: Timestamp,
    /// The one that acts.
    pub device: Name,
    pub session: Name,
    #[serde(flatten)]
    pub action: Action,
    pub state: State,
    pub reason: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub reason: String,
}

/// Six hours each, from midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartOfDay {
    Night,
    Morning,
    Afternoon,
    Evening,
}

/// How often the user has moved calls with one peer to one device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Habit {
    pub peer_uri: String,
    pub part_of_day: PartOfDay,
    pub device: Name,
    pub count: usize,
    /// Whether such a call now prefers that device.
    pub is_in_force: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// With none, the token is a network detector's.
    pub user: Option<Name>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Issued {
    pub id: String,
    pub user: Option<Name>,
    /// Shown once.
    pub token: Option<String>,
}
