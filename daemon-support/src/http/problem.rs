//! How an API reports a failure.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The body of every response that is not a success.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    /// The cause, in one line.
    pub error: String,
}
