//! Repeats a request that is not SIP until its response comes.

use std::{io, time::Duration};

use tokio::time::timeout;

use crate::roaming::error::RoamError;

/// The wait after each transmission.
const TIMEOUTS_MS: [u64; 4] = [150, 300, 600, 1200];

/// `receive` gives `None` for a message that is not the response.
pub async fn exchange<T, S, A>(
    whom: &str,
    mut send: impl FnMut() -> S,
    mut receive: impl FnMut() -> A,
) -> Result<T, RoamError>
where
    S: Future<Output = io::Result<()>>,
    A: Future<Output = Option<T>>,
{
    for wait in TIMEOUTS_MS.map(Duration::from_millis) {
        send().await?;
        let response = async {
            loop {
                if let Some(response) = receive().await {
                    return response;
                }
            }
        };
        if let Ok(response) = timeout(wait, response).await {
            return Ok(response);
        }
    }
    Err(RoamError::Unavailable(format!("{whom} does not answer")))
}
