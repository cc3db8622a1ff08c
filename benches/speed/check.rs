//! The steps whose time `GUARDED_MPI_CHECK` changes. A job has it on or off for good, so
//! `make bench` runs these several times each way, in turn.

use crate::measure::{KIB, MIB, say, size};
use crate::{World, cg, patterns, programs};

/// Prints a line for each step: its name, its target and its seconds, with tabs between.
pub(crate) fn print_steps(world: &World) {
    let print =
        |name: &str, target: f64, seconds: f64| say(format_args!("{name}\t{target}\t{seconds}"));
    for name in ["ping-pong", "exchange", "fresh", "all-reduce", "all-to-all"] {
        for (bytes, target) in [(8, 3.0), (64 * KIB, 1.5), (4 * MIB, 1.5)] {
            print(
                &format!("{name}, {}", size(bytes)),
                target,
                patterns::guarded_step(world, name, bytes),
            );
        }
    }
    print("heat, 2048 x 2048", 1.1, programs::guarded_heat_step(world));
    print("cg, 96^3 points a rank", 1.1, cg::guarded_iteration(world));
}
