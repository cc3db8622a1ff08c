//! `vm.overcommit_memory=2`. That setting is the whole machine's, so only a guest is given it.

use super::*;

/// Takes all of the machine's commit but `left` bytes, as other jobs might.
fn take_commit(left: usize) -> Vec<u8> {
    let text = std::fs::read_to_string("/proc/meminfo").unwrap();
    let [limit, used] = ["CommitLimit", "Committed_AS"].map(|field| {
        let line = text.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
    });
    std::hint::black_box(Vec::with_capacity(limit - used - left))
}

#[test]
#[ignore = "needs strict overcommit: `make rdma` runs it in a guest"]
fn lack_of_commit_is_an_error_that_leaves_the_buffer_whole() {
    assert_eq!(std::fs::read_to_string("/proc/sys/vm/overcommit_memory").unwrap(), "2\n");
    alone().quiet().run(|world| {
        const LEN: usize = 48 * MIB;
        let me = world.this_process();
        check_sends_in_place(world, &mut guarded_vec![0; MIB])?;
        let mut field = GuardedVec::<u8>::zeroed(LEN);
        field.set_on_conflict(OnConflict::Snapshot);
        fork::in_child(|| field[LEN - 1] == 0);

        let others = take_commit(16 * MIB);
        assert!(!vec_fits(LEN));
        assert_refused(GuardedVec::<u8>::try_with_capacity(LEN), ErrorKind::OutOfMemory, "memory");
        assert_refused(field.try_reserve(LEN), ErrorKind::OutOfMemory, "no memory");
        // What was granted can be written, however little is left.
        field.fill(1);
        assert_refused(field.isend_detached(&me, 0), ErrorKind::OutOfMemory, "no memory");
        drop(others);
        assert_filled(&field, LEN, 1);
        Ok(())
    });
}
