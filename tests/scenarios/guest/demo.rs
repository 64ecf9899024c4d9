use anyhow::Result;
use translator_user::Attach;

use super::require_guest;
use crate::trim;

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn the_demo_loses_nothing() -> Result<()> {
    require_guest();
    assert!(testbed::demo::run(&trim(), Attach::Auto)?);
    Ok(())
}
