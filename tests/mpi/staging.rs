//! Staged messages keep their memory to themselves, and are counted, however it is reused.

use std::collections::VecDeque;

use crate::support::*;

/// On both sides of the limits of a brief part and of the rotation.
const LENS: [usize; 8] = [1, 4096, 4097, 8192, 8193, 70_000, 300_000, (1 << 20) - 1];

#[test]
fn sends_that_linger_are_not_overwritten_by_later_ones() {
    const LINGERING: Tag = 1;
    for window in [1, 4, 40] {
        alone().promptly().quiet().run(|world| {
            let (me, mut queued, mut lingering) = (world.this_process(), VecDeque::new(), vec![]);
            for (index, len) in LENS.into_iter().cycle().take(400).enumerate() {
                let buffer = guarded_vec![index as u8; len];
                if index % 101 == 5 {
                    lingering.push((buffer.issend(&me, LINGERING)?, len, index as u8));
                    continue;
                }
                queued.push_back((buffer.issend(&me, 0)?, len, index as u8));
                if let Some((sending, len, value)) =
                    (queued.len() >= window).then(|| queued.pop_front()).flatten()
                {
                    assert_filled(&plain_receive(&me), len, value);
                    sending.wait()?;
                }
            }
            for (tag, sends) in [(0, Vec::from(queued)), (LINGERING, lingering)] {
                for (sending, len, value) in sends {
                    assert_filled(&GuardedVec::recv(&me, tag)?.0, len, value);
                    sending.wait()?;
                }
            }
            assert_eq!((counters().sends_copied, counters().staging_bytes), (400, 0));
            Ok(())
        });
    }
}

#[test]
fn pending_sends_of_every_size_count_towards_the_staging_limit() {
    const LIMIT: usize = 4 << 20;
    alone().set("STAGING_LIMIT", "4M").promptly().run(|world| {
        let me = world.this_process();
        for len in LENS.into_iter().filter(|len| *len >= 4096) {
            let (buffer, charge) = (guarded_vec![1u8; len], len.next_multiple_of(64));
            let start = || buffer.issend_range(.., &me, 0);
            let sends: Vec<_> = (0..LIMIT / charge).map(|_| start().unwrap()).collect();
            assert_eq!(counters().staging_bytes as usize, sends.len() * charge);
            assert_refused(start(), ErrorKind::StagingLimit, "GUARDED_MPI_STAGING_LIMIT");
            for send in sends {
                assert_filled(&plain_receive(&me), len, 1);
                send.wait()?;
            }
        }
        Ok(())
    });
}
