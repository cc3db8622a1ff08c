//! Rank 1 is plain rsmpi, and sends what it likes.

use guarded_mpi::{Strided, detached};

use super::*;

#[test]
fn an_invalid_value_fails_each_kind_of_receive_and_is_never_seen() {
    ranks(2).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in LENS {
            if world.rank() == 1 {
                peer.send(&(0..len).map(good).collect::<Vec<_>>());
                (0..11).for_each(|_| peer.send(&spoilt(len)));
                continue;
            }
            let (old, expected, bad) = (|| guarded_vec![OLD; len], repaired(len), len - 2);
            assert!(GuardedVec::<Good>::recv(&peer, 0)?.0.into_iter().eq((0..len).map(good)));
            assert_invalid_at(GuardedVec::<Good>::recv(&peer, 0), bad);

            let (error, cells) = old().irecv(&peer, 0)?.wait().unwrap_err().into_parts();
            assert_invalid_at(Err::<(), _>(error), bad);
            assert_holds(&cells, &expected);

            let failed = old().irecv_from_each(&[peer], 0)?.wait().unwrap_err();
            assert_eq!(failed.kind(), ErrorKind::InvalidData);
            assert_holds(&failed.into_buffer(), &expected);

            let failed = old().recv_init(&peer, 0)?.start()?.wait().unwrap_err();
            assert_eq!(failed.kind(), ErrorKind::InvalidData);
            assert_holds(&failed.into_buffer().into_buffer(), &expected);

            let mut cells = old();
            assert_invalid_at(cells.recv_init_part(.., &peer, 0)?.start(&mut cells)?.wait(), bad);
            assert_holds(&cells, &expected);

            // With the ticket forgotten, the next access is told.
            let mut cells = old();
            std::mem::forget(cells.irecv_range(.., &peer, 0)?);
            assert_invalid_at(cells.slice(..), bad);
            assert_holds(&cells, &expected);

            let mut cells = old();
            let receiving = cells.irecv_range(.., &peer, 0)?;
            cells.reserve(1 << 17);
            assert_invalid_at(receiving.wait(), bad);
            assert_holds(&cells, &expected);

            // Its neighbours are written meanwhile, and the message leaves some of its room.
            let mut cells = guarded_vec![OLD; len + 3];
            cells.as_ptr();
            let receiving = cells.irecv_range(1..len + 2, &peer, 0)?;
            (cells[0], cells[len + 2]) = (good(7), good(8));
            assert_invalid_at(receiving.wait(), bad);
            assert_holds(&cells, &[&[good(7)], &expected[..], &[OLD, good(8)]].concat());

            let mut cells = guarded_vec![OLD; 2 * len];
            let column = Strided::row_major([len, 2], [0..len, 1..2]);
            assert_invalid_at(detached::irecv(cells.part_mut(&column)?, &peer, 0)?.wait(), bad);
            assert_holds(&cells, &expected.iter().flat_map(|&it| [OLD, it]).collect::<Vec<_>>());

            // Pending sends keep the old elements, so this one is staged.
            let (mut cells, me) = (old(), world.this_process());
            cells.isend_detached(&me, 1)?;
            assert_invalid_at(cells.irecv_range(.., &peer, 0)?.wait(), bad);
            assert_holds(&cells, &expected);
            assert_holds(&GuardedVec::recv(&me, 1)?.0, &old());

            assert_invalid_at(
                pollster::block_on(old().irecv(&peer, 0)?.into_future()).map_err(Into::into),
                bad,
            );
        }
        Ok(())
    });
}

#[test]
fn a_receive_that_fails_otherwise_leaves_only_valid_values() {
    ranks(2).unchecked().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in LENS {
            // Too long, and ending in the middle of the last enum.
            for bytes in [13 * len + 13, 13 * len - 12] {
                if world.rank() == 1 {
                    peer.send(&vec![7u8; bytes]);
                    continue;
                }
                let failed = guarded_vec![OLD; len].irecv(&peer, 0)?.wait().unwrap_err();
                assert_ne!(
                    failed.kind(),
                    ErrorKind::InvalidData,
                    "the first cause is the one told"
                );
                let is_valid = |cell: &Raw| {
                    matches!(cell.phase, 0x0101 | 0x0202) && cell.is_wall.iter().all(|&it| it < 2)
                };
                assert!(bytes_of(&failed.into_buffer()).iter().all(is_valid));
            }
        }
        Ok(())
    });
}

#[test]
fn bools_are_checked_at_every_size_and_between_the_rows_of_a_sub_block() {
    ranks(2).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let (rows, row) = (512, 40_000);
        for len in SIZES.into_iter().chain([rows * row]) {
            if world.rank() == 1 {
                let mut bytes = vec![1u8; len];
                peer.send(&bytes);
                bytes[len - 9] = 2;
                peer.send(&bytes);
            } else if len != rows * row {
                assert!(GuardedVec::<bool>::recv(&peer, 0)?.0 == vec![true; len]);
                assert_invalid_at(GuardedVec::<bool>::recv(&peer, 0), len - 9);
            } else {
                let mut flags = GuardedVec::<bool>::zeroed(rows * (row + 5));
                let block = Strided::row_major([rows, row + 5], [0..rows, 5..row + 5]);
                detached::irecv(flags.part_mut(&block)?, &peer, 0)?.wait()?;
                assert_invalid_at(
                    detached::irecv(flags.part_mut(&block)?, &peer, 0)?.wait(),
                    len - 9,
                );
                let bytes = flags.into_unchecked();
                assert_eq!(bytes.iter().map(|it| usize::from(it.bits())).sum::<usize>(), len - 1);
            }
        }
        Ok(())
    });
}
