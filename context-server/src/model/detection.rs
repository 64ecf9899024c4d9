//! What an AS reports.

use serde::{Deserialize, Serialize};
use sip_control::dialog::DialogId;
use trim_core::{media::Reception, time::Timestamp};

use super::name::Name;

/// A user's end of a call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    /// Names the call, and stays the same when it moves.
    pub id: Name,
    /// The SIP dialog, as the device that has the call sees it.
    pub dialog: DialogId,
    /// The device that has the call, or `None` if that has not registered.
    pub device: Option<Name>,
    /// The user's SIP address.
    pub user_uri: String,
    /// The SIP address of the other party.
    pub peer_uri: String,
    /// The codecs in use. A call without RTP has none.
    pub codecs: Vec<Name>,
    /// Whether one of its streams is video.
    pub has_video: bool,
    /// Whether its media is encrypted, which keeps it from moving to another device.
    pub is_encrypted: bool,
    /// The rate that it needs, in kbit/s.
    pub kbit: u32,
    /// Its media lines and codecs, without addresses or keys.
    pub sdp: String,
}

/// A user's SIP registration on one device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registered {
    /// The name that the device has registered with.
    pub device: Name,
    /// When the registration expires.
    pub until: Timestamp,
}

/// One report of an AS. An empty one says that the AS is alive.
#[derive(Debug, Serialize, Deserialize)]
pub struct Detections {
    /// Names the AS. It is new each time that the AS starts to report all that it knows.
    pub source: u64,
    /// Whether this is the first report with that `source`.
    pub is_first: bool,
    /// What has changed since the report before.
    #[serde(default)]
    pub news: Vec<Detection>,
}

/// One change that an AS has seen.
#[derive(Debug, Serialize, Deserialize)]
pub struct Detection {
    /// The user whom it concerns.
    pub user: Name,
    /// What has changed.
    #[serde(flatten)]
    pub fact: Fact,
}

/// What an AS can report about a user.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    /// A call has begun or changed.
    Session(Box<Session>),
    /// The call with this id has ended.
    Ended(Name),
    /// These are now all of the user's registrations.
    Registrations(Vec<Registered>),
    /// RTCP has told how well one direction of a call is received.
    Quality {
        /// The id of the call.
        session: Name,
        /// Whether it is about the media that the user sends.
        is_uplink: bool,
        /// The reported loss and jitter.
        reception: Reception,
    },
}
