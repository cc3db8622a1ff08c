//! Random histories of `src/guard` on one thread, against oracles that go byte by byte.
//!
//! The seeds are fixed. `ORACLE_SEEDS=5000..9000` tries others, and a failure names its seed.

#[expect(dead_code, unused_imports, reason = "the mailbox needs threads, so loom checks it")]
#[path = "../../src/guard/mod.rs"]
mod guard;

mod accesses;
mod buffer;
mod lifecycle;
mod memory;
mod operations;
mod sub_blocks;
mod sync;

use std::panic::{RefUnwindSafe, catch_unwind, resume_unwind};

use fastrand::Rng;

/// Runs `history` for each of the first `count` seeds.
fn for_each_seed(count: u64, history: impl Fn(Rng) + RefUnwindSafe) {
    let seeds = std::env::var("ORACLE_SEEDS").map_or(0..count, |seeds| {
        let (start, end) = seeds.split_once("..").expect("ORACLE_SEEDS is a range");
        start.parse().unwrap()..end.parse().unwrap()
    });
    for seed in seeds {
        if let Err(panic) = catch_unwind(|| history(Rng::with_seed(seed))) {
            eprintln!("to repeat this: ORACLE_SEEDS={seed}..{}", seed + 1);
            resume_unwind(panic);
        }
    }
}
