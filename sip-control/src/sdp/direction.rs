//! The direction attribute of a media line.

/// Which ways media flows, as the sender of a description sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Direction {
    /// Whether it is `sendrecv` or `sendonly`.
    pub sends: bool,
    /// Whether it is `sendrecv` or `recvonly`.
    pub receives: bool,
}

impl Direction {
    const NAMES: [(&'static str, Self); 4] = [
        ("sendrecv", Self { sends: true, receives: true }),
        ("sendonly", Self { sends: true, receives: false }),
        ("recvonly", Self { sends: false, receives: true }),
        ("inactive", Self { sends: false, receives: false }),
    ];

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(known, _)| *known == name).map(|(_, direction)| *direction)
    }

    /// What is left of it with a peer that has `other`.
    pub(super) fn towards(self, other: Self) -> Self {
        Self { sends: self.sends && other.receives, receives: self.receives && other.sends }
    }

    pub(super) fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, direction)| *direction == self).map_or("", |(name, _)| name)
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self { sends: self.sends || other.sends, receives: self.receives || other.receives }
    }

    /// The tag with which the peer names this direction.
    pub(super) fn mirrored_tag(self) -> &'static str {
        match (self.sends, self.receives) {
            (true, true) => "sendrecv",
            (true, false) => "recv",
            (false, true) => "send",
            (false, false) => "none",
        }
    }
}
