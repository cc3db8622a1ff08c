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
use crate::placement::{HugeVec, has_huge_malloc};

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
    /// Against a rival that is wholly on huge pages.
    Huge,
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
        Pattern::new("exchange-huge", Huge, plain::exchange::<HugeVec>, guarded::exchange),
        Pattern::new("halo-huge", Huge, plain::halo::<HugeVec>, guarded::halo),
    ]
};

impl Pattern {
    const fn new(name: &'static str, family: Family, plain: Prepare, guarded: Prepare) -> Self {
        Self { name, family, plain, guarded }
    }

    fn has_size(&self, bytes: usize) -> bool {
        match self.family {
            Family::Huge => bytes >= MIB,
            _ => bytes <= 16 * MIB || self.limits_on_huge_pages().is_some(),
        }
    }

    /// The targets from 1 MiB up against huge pages: on this kernel, and on an old one.
    fn limits_on_huge_pages(&self) -> Option<[f64; 2]> {
        match self.name.trim_end_matches("-huge") {
            "exchange" => Some([1.0, 1.1]),
            "halo" => Some([1.1, 1.25]),
            _ => None,
        }
    }

    fn target(&self, bytes: usize) -> Target {
        if has_huge_malloc() || matches!(self.family, Family::Huge) {
            let kernel = usize::from(crate::old_kernel::is_imitated());
            let limits = self.limits_on_huge_pages().filter(|_| bytes >= MIB);
            return limits.map_or(Target::None, |limits| Target::AtMost(limits[kernel]));
        }
        match self.family {
            Family::PointToPoint(limit) if bytes <= 4 * KIB => Target::AtMost(limit),
            Family::PointToPoint(_) if bytes >= 16 * KIB => Target::AtMost(0.9),
            Family::Collective if bytes <= 4 * KIB => Target::AtMost(1.25),
            Family::Collective if bytes >= MIB => Target::AtMost(0.9),
            Family::Collective if bytes >= 16 * KIB => Target::AtMost(1.1),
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
