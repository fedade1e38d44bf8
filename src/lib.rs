//! A live relay service with metering built in. `docs/architecture.md` is the map of these modules.

pub mod api;
pub mod billing;
pub mod cli;
mod common;
pub mod config;
mod console;
pub mod input;
pub mod media;
pub mod metering;
pub mod net;
pub mod node;
mod process;
mod released;
#[cfg(test)]
mod simulation;
pub mod store;
mod stream;
pub mod task;

use common::{disk, limits, program};
pub use common::{error, random, secret, time};
pub use input::sheet;

#[cfg(test)]
mod testing {
    use std::path::{Path, PathBuf};

    /// The source files of a module.
    pub fn files_in(module: &Path) -> Vec<PathBuf> {
        match std::fs::read_dir(module) {
            Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
            Err(_) => vec![module.with_extension("rs")],
        }
    }

    /// Property tests run the same cases every time.
    pub fn seeded(cases: u32) -> proptest::test_runner::Config {
        let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
        proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
    }
}
