//! The settings of roaming.

use std::{fmt, path::PathBuf};

/// How the agent reads the radio's signal and switches its access point.
#[derive(Clone, Debug)]
pub enum RadioControl {
    /// Through wpa_supplicant, whose control socket has this path.
    Supplicant(PathBuf),
    /// Through this program, which is run with `survey` or `switch`.
    Hook(PathBuf),
}

/// A way to change the access point. The best comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// The calls move to the next address through a tunnel, and the next router buffers.
    Fast,
    /// The home network prepares the next network by IEEE 802.21, and buffers.
    Transfer,
    /// The home network buffers, and the device registers after the switch.
    Buffered,
    /// The device switches and then registers. This is left when no other method is offered.
    Plain,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fast => "fast handover",
            Self::Transfer => "context transfer",
            Self::Buffered => "in-home buffering",
            Self::Plain => "the standard procedure",
        })
    }
}

/// When and how a single radio changes its access point.
#[derive(Clone, Debug)]
pub struct RoamingConfig {
    /// The radio's interface.
    pub interface: String,
    /// How the radio is read and switched.
    pub control: RadioControl,
    /// The strength, in dBm, below which another access point is looked for.
    pub threshold: f32,
    /// By how many dB that one must be stronger.
    pub hysteresis: f32,
    /// The methods that may be used.
    pub methods: Vec<Method>,
}
