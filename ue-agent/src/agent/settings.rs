//! What has been set through the API, as the store has it.

use serde::{Deserialize, Serialize};

use crate::model::Service;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub accepted: Vec<Service>,
    #[serde(rename = "chosen")]
    pub requested_interface: Option<String>,
    /// Set while it differs from the configuration.
    #[serde(default)]
    pub registers: Option<bool>,
}
