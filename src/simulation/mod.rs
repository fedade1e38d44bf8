//! The real lifecycle, owner and relay machines in a made-up world, under faults chosen by a seed.
//!
//! After every step, what is billed is held against an [`observer`] that knows only what the world saw. At the end
//! everything is mended, and every task that can run must do so. There are two sizes: [`one_task`] keeps its ledger
//! in memory, so that a million seeds are in reach, and [`cluster`] runs whole nodes on a real store.
//!
//! `SIMULATION_SEEDS=40..41 cargo test --lib simulation` replays a seed, and `SIMULATION_TRACE=1` shows what
//! happens in it. `scripts/simulate` searches.

mod cluster;
pub mod observer;
mod one_task;
pub mod relay;
mod script;
pub mod world;

use std::ops::Range;
use std::sync::LazyLock;

/// The world changes, and frames flow, this often.
pub const STEP_MS: i64 = 500;

fn trace(now_ms: i64, what: impl FnOnce() -> String) {
    static IS_WANTED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("SIMULATION_TRACE").is_some());
    if *IS_WANTED {
        println!("{now_ms:>7} {}", what());
    }
}

/// Runs every seed, and then fails with those that did.
fn for_each_seed(usual: Range<u64>, simulate: impl Fn(u64)) {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(usual, |text| {
        let (first, end) = text.split_once("..").expect("a range such as 0..100");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let fails = |seed: &u64| std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| simulate(*seed))).is_err();
    let failed: Vec<u64> = seeds.filter(fails).take(10).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
