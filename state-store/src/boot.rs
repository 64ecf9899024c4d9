//! Tells one boot of the host from another.

use std::fs;

/// Empty where the kernel gives none.
pub fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}
