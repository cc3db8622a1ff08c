//! What real programs do, with this crate at both ends, against rsmpi on `Vec`s.
//!
//! Nothing here takes a pointer to a `GuardedVec`: these are the figures for safe programs.

mod guarded;
mod halo;
mod plain;
mod table;
mod timing;

use crate::World;
use crate::measure::{KIB, MIB, Target};
use crate::placement::HugeVec;

pub(crate) use timing::{Row, guarded_step, run_alone};

const SIZES: [usize; 11] =
    [8, 512, 4 * KIB, 16 * KIB, 64 * KIB, 256 * KIB, 512 * KIB, MIB, 4 * MIB, 16 * MIB, 32 * MIB];

/// Fills what it sends with the value, communicates, and returns the sum of what it received.
type Step<'a> = Box<dyn FnMut(u64) -> u64 + 'a>;

/// Makes the buffers for messages of so many words, and the step that uses them.
type Prepare = fn(&World, usize) -> Step<'_>;

#[derive(Clone, Copy)]
pub(crate) enum Side {
    Plain,
    Guarded,
}

#[derive(Clone, Copy)]
enum Family {
    /// With its target for small messages.
    PointToPoint(f64),
    Collective,
    /// Against huge pages, with its targets on this kernel and on an old one.
    Huge(f64, f64),
}

pub(crate) struct Pattern {
    pub(crate) name: &'static str,
    family: Family,
    plain: Prepare,
    guarded: Prepare,
}

pub(crate) static ALL: [Pattern; 9] = {
    use Family::{Collective, Huge, PointToPoint};
    [
        Pattern::new("ping-pong", PointToPoint(1.5), plain::ping_pong, guarded::ping_pong),
        Pattern::new("exchange", PointToPoint(1.5), plain::exchange::<Vec<u64>>, guarded::exchange),
        Pattern::new("halo", PointToPoint(1.8), plain::halo::<Vec<u64>>, guarded::halo),
        Pattern::new("fresh", PointToPoint(1.8), plain::fresh, guarded::fresh),
        Pattern::new(
            "send-only",
            PointToPoint(1.25),
            plain::exchange::<Vec<u64>>,
            guarded::send_only,
        ),
        Pattern::new("all-reduce", Collective, plain::all_reduce, guarded::all_reduce),
        Pattern::new("all-to-all", Collective, plain::all_to_all, guarded::all_to_all),
        Pattern::new(
            "exchange-huge",
            Huge(1.0, 1.1),
            plain::exchange::<HugeVec>,
            guarded::exchange,
        ),
        Pattern::new("halo-huge", Huge(1.1, 1.25), plain::halo::<HugeVec>, guarded::halo),
    ]
};

impl Pattern {
    const fn new(name: &'static str, family: Family, plain: Prepare, guarded: Prepare) -> Self {
        Self { name, family, plain, guarded }
    }

    fn has_size(&self, bytes: usize) -> bool {
        match self.family {
            Family::Huge(..) => bytes >= MIB,
            _ => bytes <= 16 * MIB,
        }
    }

    fn target(&self, bytes: usize) -> Target {
        match self.family {
            Family::PointToPoint(limit) if bytes <= 4 * KIB => Target::AtMost(limit),
            Family::PointToPoint(_) if bytes >= 16 * KIB => Target::AtMost(0.9),
            Family::Collective if bytes <= 4 * KIB => Target::AtMost(1.25),
            Family::Collective if bytes >= MIB => Target::AtMost(0.9),
            Family::Collective if bytes >= 16 * KIB => Target::AtMost(1.1),
            Family::Huge(limit, old_limit) if bytes >= MIB => {
                Target::AtMost(if crate::old_kernel::is_imitated() { old_limit } else { limit })
            }
            _ => Target::None,
        }
    }

    /// What a step returns, for each word of the message, when the ranks fill in these values.
    fn expected(&self, ours: u64, theirs: u64) -> u64 {
        match self.family {
            Family::Collective => ours + theirs,
            _ => theirs,
        }
    }
}

/// Measures and prints `patterns`, at one size or at all of them.
pub(crate) fn run(world: &World, patterns: &[&'static Pattern], size: Option<usize>) -> Vec<Row> {
    if patterns.is_empty() {
        return Vec::new();
    }
    crate::measure::say("\n-- patterns --");
    let sizes = size.map_or(SIZES.to_vec(), |bytes| vec![bytes]);
    let mut rows: Vec<Row> = Vec::new();
    for pattern in patterns {
        let wanted = sizes.iter().filter(|&&bytes| size.is_some() || pattern.has_size(bytes));
        rows.push(Row::new(pattern, wanted.copied()));
    }
    timing::measure(world, &mut rows);
    table::print(&rows, &sizes);
    rows
}
