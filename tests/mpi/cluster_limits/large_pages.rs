//! Other machines' page sizes, which a debug build can be told to use.
#![cfg(debug_assertions)]

use super::*;

#[test]
fn small_messages_take_little_memory_with_pages_of_64_kib() {
    // arm64's huge page, and ppc64le's.
    for huge in [512 * MIB, 2 * MIB] {
        let job = alone().quiet().env("GUARDED_TEST_PAGE_SIZES", format!("65536,{huge}"));
        job.run(|world| {
            let me = world.this_process();
            let (resident, mapped) = (memory("VmRSS"), memory("VmSize"));
            let tiny = guarded_vec![1u8];
            assert_eq!((counters().buffer_bytes, tiny.as_ptr().addr() % 65536), (65536, 0));
            for len in [SMALL, 6 << 10, 70_000, MIB - 8] {
                let sending = guarded_vec![1u8; len].isend(&me, 0)?;
                assert_filled(&GuardedVec::with_capacity(len).irecv(&me, 0)?.wait()?.0, len, 1);
                sending.wait()?;
            }
            assert!(memory("VmRSS") < resident + 32 * MIB && memory("VmSize") < mapped + 400 * MIB);

            let mut buffer = guarded_vec![0; LARGE + 5000];
            check_sends_in_place(world, &mut buffer)?;
            check_receive_holds(world, &mut buffer)?;
            let _large = GuardedVec::<u8>::zeroed(300 * MIB);
            assert!(counters().buffer_bytes < 310 << 20 && memory("VmRSS") < resident + 64 * MIB);
            Ok(())
        });
    }
}
