//! Tests that need a kernel of their own. `cargo xtask guest test` runs them in QEMU.

mod demo;
mod ipsec;
mod nics;
mod restarts;
mod systemd;
mod wifi;

/// These tests load modules, move the machine's NICs and install packages, so they run nowhere
/// else.
fn require_guest() {
    assert!(testbed::is_in_guest(), "this test changes the machine; run `cargo xtask guest test`");
}
