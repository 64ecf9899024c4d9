//! Tests that need a kernel of their own. `cargo xtask guest test` runs them in QEMU.

mod demo;

use std::path::Path;

/// These tests load modules, move the machine's NICs and install packages, so they run nowhere else.
fn require_guest() {
    assert!(Path::new("/etc/trim-guest").exists(), "this test changes the machine; run `cargo xtask guest test`");
}
