//! An idle `GuardedVec` beside a `Vec`.

use std::hint::black_box;

use guarded_mpi::{guarded_vec, mpi::traits::*};

use crate::World;
use crate::measure::{MIB, Target, interleave, report, resident_bytes, say, size, time};

const LEN: usize = 1 << 15;

#[inline(never)]
fn scale_slice(values: &mut [f64]) {
    values.iter_mut().for_each(|value| *value = 0.5 * *value + 1.0);
}

pub(crate) fn beside_vec(world: &World) {
    if world.rank() == 0 {
        let (mut plain, mut guarded) = (vec![1.0; LEN], guarded_vec![1.0; LEN]);
        let [vec_slice, slice] = interleave(101, 21, |contender| {
            time(|| match contender {
                0 => scale_slice(black_box(&mut plain)),
                _ => scale_slice(black_box(&mut guarded)),
            })
        });
        assert!(guarded == plain);
        report(
            "a loop over the slice: guarded / Vec",
            &slice.over(&vec_slice),
            Target::AtMost(1.02),
        );

        let [vec, ours] = interleave(15, 1, |contender| {
            // Two at a time are more than the pool keeps, so the memory is fresh.
            let (mut plain, mut guarded) = (Vec::new(), Vec::new());
            time(|| {
                for _ in 0..2 {
                    match contender {
                        0 => plain.push(black_box(vec![1.0f64; 8 * MIB])),
                        _ => guarded.push(black_box(guarded_vec![1.0f64; 8 * MIB])),
                    }
                }
            })
        });
        report(
            "creating and filling 64 MiB: guarded / Vec",
            &ours.over(&vec),
            Target::AtMost(1.25),
        );
    }
    world.barrier();
}

pub(crate) fn overhead(world: &World) {
    if world.rank() == 0 {
        for len in [8, 4 << 10, 5 << 10, 512 << 10, MIB, 3 * MIB, 64 * MIB] {
            let fill =
                || Vec::from_iter((0..(256 * MIB / len.max(4096))).map(|_| guarded_vec![1u8; len]));
            let _uses_up_the_pool = fill();
            let before = resident_bytes();
            let buffers = fill();
            let each = (resident_bytes() - before) / buffers.len() as f64;
            say(format_args!("memory for a buffer of {}: {:.1} KiB", size(len), each / 1024.0));
        }
    }
    world.barrier();
}
