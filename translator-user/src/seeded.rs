//! The settings of this crate's property tests.

use proptest::test_runner::{Config, RngSeed};

/// Every run tries the same cases.
pub fn config() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), ..Config::default() }
}
