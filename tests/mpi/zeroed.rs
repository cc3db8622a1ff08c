//! Zeroed buffers, whose pages cost nothing until they are written.

use crate::support::*;
use crate::usage::committed_bytes;

const MIB: usize = 1 << 20;

#[test]
fn reused_memory_is_zero_through_both_views() {
    alone().set("ON_CONFLICT", "copy").run(|world| {
        let me = world.this_process();
        for len in [0, 1, LARGE].into_iter().chain(SIZES) {
            let mut used = guarded_vec![1u8; len];
            let ticket = used.isend_detached(&me, 0)?;
            used.fill(2);
            me.receive_vec::<u8>();
            ticket.wait()?;
            drop(used);

            // The macro's second buffer is its first one's memory.
            for make in [GuardedVec::zeroed, |len| guarded_vec![0u8; len]].repeat(2) {
                let mut zeroed = make(len);
                let ticket = zeroed.isend_detached(&me, 0)?;
                assert_filled(&me.receive_vec().0, len, 0);
                ticket.wait()?;
                assert_filled(&zeroed, len, 0);
                zeroed.fill(3);
            }
        }
        Ok(())
    });
}

#[test]
fn pages_are_committed_by_the_thread_that_first_writes_them() {
    alone().run_bare(|| {
        let makers = [GuardedVec::zeroed, |len| guarded_vec![0u8; len]];
        for (make, len) in makers.into_iter().flat_map(|it| [(it, 200 * MIB), (it, 2000 * MIB)]) {
            let before = committed_bytes();
            let added = || committed_bytes().saturating_sub(before) / MIB;
            let mut buffer = make(len);
            assert!(buffer.len() == len && added() < 8, "{} MiB at first", added());
            let share = buffer.slice_mut(100 * MIB..140 * MIB)?;
            std::thread::scope(|scope| _ = scope.spawn(|| share.fill(1)));
            assert!((32..56).contains(&added()), "{} MiB after writing 40", added());
        }
        Ok(())
    });
}

#[test]
fn the_macro_touches_nothing_for_any_element_of_zero_bytes() {
    fn is_untouched<T: guarded_mpi::Element + PartialEq>(element: T) -> bool {
        let before = committed_bytes();
        let buffer = guarded_vec![element; 80 * MIB / size_of::<T>()];
        let is_untouched = committed_bytes() < before + 8 * MIB;
        assert!(buffer[0] == element && buffer[buffer.len() - 1] == element);
        is_untouched
    }
    alone().run_bare(|| {
        let mut wide = guarded_mpi::ArrayOf([0.0f64; 100]);
        assert!(is_untouched(0.0f64) && is_untouched(0i32) && is_untouched(false));
        assert!(is_untouched(wide));
        wide.0[99] = 1.0;
        assert!(!is_untouched(wide) && !is_untouched(-0.0f64) && !is_untouched(1u64 << 63));
        Ok(())
    });
}

#[test]
fn sparse_use_takes_no_more_memory_than_a_vec() {
    alone().run_bare(|| {
        let added_by_touching = |bytes: &mut [u8]| {
            let before = committed_bytes();
            bytes.chunks_mut(4 * MIB).for_each(|chunk| chunk[0] = 1);
            std::hint::black_box(bytes);
            committed_bytes().saturating_sub(before)
        };
        let plain = added_by_touching(&mut vec![0; 200 * MIB]);
        assert!(added_by_touching(&mut GuardedVec::zeroed(200 * MIB)) < plain + 8 * MIB);
        Ok(())
    });
}
