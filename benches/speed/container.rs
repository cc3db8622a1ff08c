//! Filling and growing a `GuardedVec`, beside a `Vec`. Each time includes the drop.

use std::hint::black_box;
use std::io::Write;

use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};

use crate::World;
use crate::measure::{Comparison, KIB, MIB, Target, interleave, size, time, times};
use crate::work::WORD;

const FILLING: Target = Target::AtMost(1.3);
const GROWING: Target = Target::AtMost(2.0);

/// Times two ways to make the same `bytes`, after checking that they agree.
fn compare<T: PartialEq, Plain: AsRef<[T]>, Ours: AsRef<[T]>>(
    name: &str,
    bytes: usize,
    target: Target,
    plain: impl Fn() -> Plain,
    ours: impl Fn() -> Ours,
) {
    #[inline(never)]
    fn repeat<V>(count: usize, make: impl Fn() -> V) -> f64 {
        time(|| (0..count).for_each(|_| drop(black_box(make())))) / count as f64
    }
    assert!(plain().as_ref() == ours().as_ref(), "{name}: the data is wrong");
    let count = times((MIB / bytes).max(1));
    let (rounds, repeats) = if bytes > 32 * MIB { (5, 1) } else { (11, 3) };
    let [vec, guarded] = interleave(rounds, repeats, |contender| match contender {
        0 => repeat(count, &plain),
        _ => repeat(count, &ours),
    });
    Comparison::new(&guarded, &vec)
        .report(format_args!("{name}, {}: guarded / Vec", size(bytes)), target);
}

/// Compares one expression, in which `$Buffer` is each of the two types.
macro_rules! compare_both {
    ($name:expr, $bytes:expr, $target:expr, |$Buffer:ident| $make:expr) => {
        compare(
            $name,
            $bytes,
            $target,
            || {
                type $Buffer<T> = Vec<T>;
                $make
            },
            || {
                type $Buffer<T> = GuardedVec<T>;
                $make
            },
        )
    };
}

fn values(len: usize) -> impl Iterator<Item = u64> {
    (0..black_box(len) as u64).map(|index| index ^ (index >> 3))
}

fn fill(bytes: usize) {
    let len = bytes / WORD;
    compare_both!("collect", bytes, FILLING, |Buffer| values(len).collect::<Buffer<_>>());
    compare_both!("resize", bytes, FILLING, |Buffer| {
        let mut buffer = Buffer::new();
        buffer.resize(len, black_box(7u64));
        buffer
    });
    let written = |words: &mut [u64]| crate::work::fill(black_box(words), 7);
    compare(
        "zeroes, then written",
        bytes,
        FILLING,
        || {
            let mut buffer = vec![0; len];
            written(&mut buffer);
            buffer
        },
        || {
            let mut buffer = guarded_vec![0; len];
            written(&mut buffer);
            buffer
        },
    );
    let (plain, guarded) = (Vec::from_iter(values(len)), GuardedVec::from_iter(values(len)));
    compare("clone", bytes, FILLING, || plain.clone(), || guarded.clone());
    compare_both!("from a slice", bytes, FILLING, |Buffer| Buffer::from(&plain[..]));
}

fn grow(bytes: usize) {
    let len = bytes / WORD;
    compare_both!("push", bytes, GROWING, |Buffer| {
        let mut buffer = Buffer::new();
        for value in values(len) {
            buffer.push(value);
        }
        buffer
    });
    compare_both!("collect of unknown length", bytes, GROWING, |Buffer| {
        values(len).filter(|value| *value != u64::MAX).collect::<Buffer<_>>()
    });
    compare_both!("extend by 512 B", bytes, GROWING, |Buffer| {
        let mut buffer = Buffer::new();
        (0..bytes / 512).for_each(|_| buffer.extend(values(512 / WORD)));
        buffer
    });
    compare_both!("io::Write of 32 B", bytes, GROWING, |Buffer| {
        let mut buffer = Buffer::new();
        (0..bytes / 32).for_each(|index| buffer.write_all(&[index as u8; 32]).unwrap());
        buffer
    });
}

/// The table's length must be a power of two.
#[inline(never)]
fn update_at_random(table: &mut [u64], random: &mut fastrand::Rng) {
    for _ in 0..1 << 16 {
        let value = random.u64(..);
        table[value as usize & (table.len() - 1)] += value >> 48;
    }
}

fn random_updates() {
    const BYTES: usize = 512 * MIB;
    let (mut plain, mut guarded) = (vec![0; BYTES / WORD], guarded_vec![0; BYTES / WORD]);
    let mut tables = [&mut plain[..], &mut guarded[..]].map(|table| {
        table.fill(1);
        (table, fastrand::Rng::with_seed(1))
    });
    let [vec, ours] = interleave(41, 3, |contender| {
        let (table, random) = &mut tables[contender];
        time(|| update_at_random(table, random))
    });
    assert!(plain == guarded, "the data is wrong");
    let name = format_args!("random updates, {}: guarded / Vec", size(BYTES));
    Comparison::new(&ours, &vec).report(name, Target::AtMost(1.15));
}

pub(crate) fn run(world: &World) {
    if world.rank() == 0 {
        [8 * MIB, 128 * MIB].into_iter().for_each(fill);
        [8 * KIB, 128 * MIB].into_iter().for_each(grow);
        random_updates();
    }
    world.barrier();
}
