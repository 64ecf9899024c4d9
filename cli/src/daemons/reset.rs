//! `trim reset`: gives up what stopped daemons have stored.

use std::path::Path;

use anyhow::Result;

use crate::runtime::block_on;

pub fn reset(state_dir: &Path) -> Result<()> {
    // Each refuses while its daemon runs. The translator goes first, since it alone needs
    // privileges.
    let had_translator = block_on(async { Ok(translator_user::reset(state_dir).await?) })?;
    let had_any = had_translator
        | ue_agent::reset(state_dir)?
        | app_server::reset(state_dir)?
        | context_server::reset(state_dir)?;
    println!(
        "{} {}",
        if had_any { "gave up the state in" } else { "there is no state in" },
        state_dir.display()
    );
    Ok(())
}
