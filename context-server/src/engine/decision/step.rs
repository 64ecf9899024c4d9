//! Where a call should be, and a step towards that.

use crate::model::{Action, Name};

/// A device, or one of its links.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub device: Name,
    pub interface: Option<Name>,
}

impl Place {
    pub fn device(device: &Name) -> Self {
        Self { device: device.clone(), interface: None }
    }

    pub fn link(device: &Name, interface: &Name) -> Self {
        Self { device: device.clone(), interface: Some(interface.clone()) }
    }
}

/// Where a call should be. It may take several steps to get there.
#[derive(Clone, PartialEq)]
pub struct Goal {
    pub session: Name,
    pub place: Place,
}

pub struct Step {
    pub goal: Goal,
    /// The device that acts.
    pub device: Name,
    pub action: Action,
    pub reason: String,
}
