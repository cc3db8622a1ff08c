//! `ulimit -f`, which applies to memfds too.

use super::*;
use crate::usage::descriptors;

#[test]
fn buffers_on_both_sides_of_the_limit_are_guarded() {
    alone().quiet().run(|world| {
        // The second leaves no room for a huge page.
        for limit in [5 * MIB, MIB + 5000] {
            set_limit(Resource::RLIMIT_FSIZE, limit);
            let mut buffers = [1, 1, 3, 4, 7, 13].map(|mib| GuardedVec::zeroed(mib * MIB));
            for buffer in &mut buffers {
                check_sends_in_place(world, buffer)?;
                check_receive_holds(world, buffer)?;
            }
            check_shared_snapshots(world, 2 * MIB, 3)?;
            fork::in_child(|| buffers.iter().all(|buffer| *buffer == vec![7; buffer.len()]));
            std::mem::forget(buffers);
        }
        Ok(())
    });
}

#[test]
fn half_of_the_descriptors_are_left_to_the_program() {
    alone().quiet().run_bare(|| {
        set_limit(Resource::RLIMIT_FSIZE, MIB);
        set_limit(Resource::RLIMIT_NOFILE, 64);
        let before = descriptors();
        let buffers: Vec<_> = (0..100).map(|index| guarded_vec![index; MIB]).collect();
        assert_eq!(descriptors(), before + 32);
        buffers.iter().zip(0..).for_each(|(buffer, index)| assert_filled(buffer, MIB, index));
        Ok(())
    });
}

#[test]
fn with_no_file_at_all_a_snapshot_is_still_of_one_moment() {
    // Started by rsmpi, so that no fault handler is installed yet.
    alone().threading(Threading::Multiple).quiet().run(|world| {
        // The job's output is a file too.
        set_limit(Resource::RLIMIT_FSIZE, 4000);
        check_shared_snapshots(world, MIB, 5)
    });
}
