//! Swapping half the columns of an array, against MPI's datatypes and against packing by hand.

use guarded_mpi::mpi::datatype::{MutView, UserDatatype, View};
use guarded_mpi::mpi::point_to_point::send_receive_into;
use guarded_mpi::{GuardedVec, Strided, detached, mpi::traits::*};

use crate::World;
use crate::measure::{KIB, MIB, Target, interleave, report, size, time};
use crate::placement::{HugeVec, Words};
use crate::work::WORD;

const ARRAY: usize = 64 * MIB / WORD;

/// Each rank sends the left half of one array, and receives the right half of another.
pub(crate) fn swap(world: &World) {
    let peer = world.process_at_rank(1 - world.rank());
    let [mut source, mut target] = [(); 2].map(|()| HugeVec::zeros(ARRAY));
    let [mut outbox, mut inbox] = [(); 2].map(|()| HugeVec::zeros(ARRAY / 2));
    source.iter_mut().zip(0..).for_each(|(word, index)| *word = index);
    let guarded_source: GuardedVec<u64> = source.iter().copied().collect();
    let mut guarded_target = GuardedVec::from_elem(1, ARRAY);

    for len in [512, 4 * KIB, 16 * KIB, 128 * KIB].map(|bytes| bytes / WORD) {
        let (rows, width) = (ARRAY / (2 * len), 2 * len);
        let left = Strided::row_major([rows, width], [0..rows, 0..len]);
        let right = Strided::row_major([rows, width], [0..rows, len..width]);
        let word = u64::equivalent_datatype();
        let half = UserDatatype::vector(rows as i32, len as i32, width as i32, &word);

        let [by_datatype, by_hand, ours] = interleave(7, 3, |contender| {
            world.barrier();
            let seconds = time(|| {
                match contender {
                    // SAFETY: the datatype stays inside both arrays.
                    0 => unsafe {
                        let sent = View::with_count_and_datatype(&source[..], 1, &half);
                        let mut room =
                            MutView::with_count_and_datatype(&mut target[len..], 1, &half);
                        send_receive_into(&sent, &peer, &mut room, &peer);
                    },
                    1 => {
                        for (packed, row) in outbox.chunks_mut(len).zip(source.chunks(width)) {
                            packed.copy_from_slice(&row[..len]);
                        }
                        send_receive_into(&outbox[..], &peer, &mut inbox[..], &peer);
                        for (packed, row) in inbox.chunks(len).zip(target.chunks_mut(width)) {
                            row[len..].copy_from_slice(packed);
                        }
                    }
                    _ => {
                        let room = guarded_target.part_mut(&right).unwrap();
                        let receiving = detached::irecv(room, &peer, 0).unwrap();
                        let sent = guarded_source.part(&left).unwrap();
                        let sending = detached::isend(sent, &peer, 0).unwrap();
                        receiving.wait().unwrap();
                        sending.wait().unwrap();
                    }
                }
                world.barrier();
            });
            let last = if contender == 2 {
                &mut guarded_target[ARRAY - 1]
            } else {
                &mut target[ARRAY - 1]
            };
            assert_eq!(std::mem::take(last), (ARRAY - len - 1) as u64, "the data is wrong");
            seconds
        });
        let quicker = by_datatype.combine(&by_hand, f64::min);
        let name = format!("half of 64 MiB in rows of {}", size(len * WORD));
        report(
            format_args!("{name}: ours / the quicker"),
            &ours.over(&quicker),
            Target::AtMost(1.1),
        );
        report(
            format_args!("{name}: datatype / by hand"),
            &by_datatype.over(&by_hand),
            Target::None,
        );
    }
}
