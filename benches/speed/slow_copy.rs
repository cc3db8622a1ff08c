//! On some processors the kernel copies slowly when the target lies just past the source's offset
//! in its page. A large `Vec` lies just past a page boundary, and a `GuardedVec` starts on one.

use guarded_mpi::{guarded_vec, mpi::traits::*};

use crate::World;
use crate::measure::{Comparison, KIB, MIB, Target, interleave, say, size, with_config};
use crate::placement::{MALLOC_OFFSET, at_offset, room};
use crate::sends::{acknowledge, guarded_exchange};

/// More than noise and an unaligned target explain. The slow copy takes twice as long or more.
const SLOW: f64 = 1.25;

/// A guarded send to where a `Vec` starts, against one to a page boundary.
fn compare(world: &World, len: usize) -> Comparison {
    let peer = world.process_at_rank(1 - world.rank());
    let mut buffer = guarded_vec![0u8; len];
    let mut inbox = room(len);
    let mut value = 0u8;
    let [aligned, shifted] = interleave(31, (4 * MIB / len).clamp(3, 51), |contender| {
        value = value.wrapping_add(1);
        let offset = [0, MALLOC_OFFSET][contender];
        match world.rank() {
            0 => guarded_exchange(&peer, &mut buffer, value),
            _ => acknowledge(&peer, at_offset(&mut inbox, offset, len), value),
        }
    });
    Comparison::new(&shifted, &aligned)
}

pub(crate) fn run(world: &World) {
    let in_place = compare(world, 4 * MIB);
    in_place.report("send 4 MiB: into a Vec / page-aligned", Target::None);
    say(if in_place.ratio().median() > SLOW {
        "This machine SHOWS THE SLOW COPY into a plain Vec: receive large messages into a GuardedVec."
    } else {
        "This machine does not show the slow copy into a plain Vec."
    });
    for len in [16 * KIB, 64 * KIB, 256 * KIB, 512 * KIB] {
        let staged =
            with_config(|config| config.copy_threshold = usize::MAX, || compare(world, len));
        staged.report(
            format_args!("staged send {}: into a Vec / page-aligned", size(len)),
            Target::AtMost(SLOW),
        );
    }
}
