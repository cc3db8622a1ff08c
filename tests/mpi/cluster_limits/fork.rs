//! What a forked child can do with its buffers.

use std::io::{Read, Write};

use nix::libc;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use super::*;

/// Asserts that `check` holds in a child.
#[track_caller]
pub(super) fn in_child(check: impl FnOnce() -> bool) {
    in_child_after(&mut (), |()| {}, |()| check());
}

/// Forks, lets the parent `change` the state, and then asserts that `check` holds in the child.
#[track_caller]
fn in_child_after<S>(
    state: &mut S,
    change: impl FnOnce(&mut S),
    check: impl FnOnce(&mut S) -> bool,
) {
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            drop(writer);
            let holds = reader.read_exact(&mut [0]).is_ok()
                && std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(state)))
                    .unwrap_or(false);
            unsafe { libc::_exit(i32::from(!holds)) }
        }
        ForkResult::Parent { child } => {
            change(state);
            writer.write_all(&[0]).unwrap();
            assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
        }
    }
}

#[test]
fn a_child_sees_the_buffers_as_they_were_at_the_fork() {
    alone().quiet().run(|world| {
        let me = world.this_process();
        let mut buffers = vec![guarded_vec![0u8; SMALL], GuardedVec::zeroed(LARGE)];
        buffers.extend([guarded_vec![0; LARGE], guarded_vec![0; LARGE]]);
        buffers[3].set_on_conflict(OnConflict::Snapshot);
        buffers[2].isend_detached(&me, 0)?;
        buffers[3].isend_detached(&me, 0)?;
        let overwrite = |buffers: &mut Vec<GuardedVec<u8>>| {
            (0..2).for_each(|_| assert_filled(&plain_receive(&me), LARGE, 0));
            for buffer in buffers {
                buffer.fill(9);
                // That brings what was diverted to the file.
                buffer.isend_detached(&me, 0).unwrap();
                assert_filled(&plain_receive(&me), buffer.len(), 9);
            }
        };
        in_child_after(&mut buffers, overwrite, |buffers| {
            counters().buffer_bytes > 0 && buffers.iter().all(|it| *it == vec![0; it.len()])
        });
        Ok(())
    });
}

#[test]
fn a_child_that_gets_no_copy_is_reported_once_and_harms_nothing() {
    alone().prints_times("a forked child gets no copy", 1).run_bare(|| {
        let mut buffer = GuardedVec::<u8>::zeroed(300 * MIB);
        buffer[0] = 1;
        for _ in 0..2 {
            in_child(|| std::mem::replace(&mut buffer[0], 2) == 1);
        }
        assert_eq!(buffer[0], 1);
        Ok(())
    });
}

#[test]
fn a_child_has_the_room_that_it_would_have_with_vecs() {
    alone().quiet().run_bare(|| {
        let _small = [SMALL, 2 * MIB].map(|len| guarded_vec![1u8; len]);
        let large = guarded_vec![1u8; 70 * MIB];
        drop(guarded_vec![1u8; 30 * MIB]);
        limit_data(100 * MIB);
        in_child(|| {
            assert!(vec_fits(20 * MIB));
            drop(large);
            let resident = memory("VmRSS");
            let zeroes = GuardedVec::<u8>::zeroed(90 * MIB);
            zeroes[MIB] == 0 && memory("VmRSS") < resident + 20 * MIB
        });
        Ok(())
    });
}
