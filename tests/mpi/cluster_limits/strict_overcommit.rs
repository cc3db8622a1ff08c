//! `vm.overcommit_memory=2`. That setting is the whole machine's, so only a guest is given it.

use super::*;

/// Takes all the commit that this process can get but 16 to 24 MiB, as other jobs might.
fn take_commit() -> Vec<region::Allocation> {
    let mut taken = Vec::with_capacity(4096);
    taken
        .extend(std::iter::from_fn(|| region::alloc(8 * MIB, region::Protection::READ_WRITE).ok()));
    taken.truncate(taken.len() - 2);
    taken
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

        let others = take_commit();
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
