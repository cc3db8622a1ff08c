//! Loops over `v[i]`, which asks the guard about every element.

use std::hint::black_box;
use std::ops::{IndexMut, Range};

use guarded_mpi::{guarded_vec, mpi::traits::*};

use crate::World;
use crate::measure::{Comparison, KIB, MIB, Target, interleave, time};
use crate::work::WORD;

const BEFORE: Range<usize> = 0..4 * KIB / WORD;
const LOOPED: Range<usize> = BEFORE.end..BEFORE.end + (1 << 15);
const SMALL_AFTER: Range<usize> = LOOPED.end..LOOPED.end + 4 * KIB / WORD;
const LARGE_AFTER: Range<usize> = LOOPED.end..LOOPED.end + MIB / WORD;

/// The receives that are pending during the loop.
const CASES: [(&str, &[Range<usize>]); 4] = [
    ("idle", &[]),
    ("beside a 4 KiB receive", &[SMALL_AFTER]),
    ("beside a 1 MiB receive", &[LARGE_AFTER]),
    ("between two receives", &[BEFORE, SMALL_AFTER]),
];

#[inline(never)]
fn update(values: &mut impl IndexMut<usize, Output = f64>, range: Range<usize>) {
    for index in range {
        values[index] = 0.5 * values[index] + 1.0;
    }
}

/// It adds the bits, since a chain of float additions would hide the guard's cost.
#[inline(never)]
fn read(values: &impl IndexMut<usize, Output = f64>, range: Range<usize>) -> u64 {
    let mut total = 0u64;
    for index in range {
        total = total.wrapping_add(values[index].to_bits());
    }
    total
}

fn time_loop(values: &mut impl IndexMut<usize, Output = f64>, is_update: bool) -> f64 {
    time(|| match is_update {
        true => update(values, black_box(LOOPED)),
        false => _ = black_box(read(values, black_box(LOOPED))),
    })
}

fn compare(world: &World, name: &str, is_update: bool) {
    let me = world.this_process();
    let mut plain = vec![1.0; LARGE_AFTER.end];
    let mut guarded = guarded_vec![1.0; LARGE_AFTER.end];
    // A buffer learns that its operations are over at its next mutable slice. `guarded` takes none.
    let mut settled = guarded_vec![1.0; LARGE_AFTER.end];
    let [idle, busy @ .., vec, at_rest] = interleave::<{ CASES.len() + 2 }>(21, 3, |contender| {
        let Some((_, pending)) = CASES.get(contender) else {
            return match contender - CASES.len() {
                0 => time_loop(&mut plain, is_update),
                _ => time_loop(&mut settled, is_update),
            };
        };
        let tickets: Vec<_> = pending
            .iter()
            .map(|range| guarded.irecv_range(range.clone(), &me, 0).unwrap())
            .collect();
        let seconds = time_loop(&mut guarded, is_update);
        tickets.into_iter().for_each(|ticket| _ = ticket.cancel().unwrap());
        seconds
    });
    for (case, samples) in [("no operation since a slice", &at_rest), ("idle", &idle)] {
        Comparison::new(samples, &vec)
            .report(format_args!("v[i], {name}: {case} / Vec"), Target::Below(4.5));
    }
    for (samples, (case, _)) in busy.iter().zip(&CASES[1..]) {
        Comparison::new(samples, &idle)
            .report(format_args!("v[i], {name}: {case} / idle"), Target::AtMost(2.0));
    }
}

pub(crate) fn run(world: &World) {
    if world.rank() == 0 {
        compare(world, "read and write", true);
        compare(world, "read only", false);
    }
    world.barrier();
}
