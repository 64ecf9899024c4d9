//! libFuzzer's entry point. `TRIM_FUZZ_TARGET` names the target.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<trim_fuzz::Target> = LazyLock::new(|| {
    let wanted = std::env::var("TRIM_FUZZ_TARGET").unwrap_or_default();
    trim_fuzz::TARGETS
        .into_iter()
        .find(|(name, _)| *name == wanted)
        .expect("run this through `cargo xtask fuzz`")
        .1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
