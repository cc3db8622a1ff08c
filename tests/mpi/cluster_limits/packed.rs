//! `Input::packed` runs out of staging memory only if pending messages hold it.

use guarded_mpi::{Input, detached};

use super::*;

#[test]
fn only_what_is_packed_and_pending_counts() {
    alone().unchecked().set("STAGING_LIMIT", "64M").quiet().run(|world| {
        let me = world.this_process();
        let few = |count| Input::packed(6_000_000, |packer| packer.extend(0..count));
        let mapped = memory("VmSize");
        let counts = [0u64, 8, 2000, 20_000].repeat(10);
        for &count in &counts {
            detached::issend(few(count)?, &me, 0)?;
        }
        assert_eq!(counters().staging_bytes, 8 * counts.iter().sum::<u64>());
        assert!(memory("VmSize") < mapped + 256 * MIB);
        for count in counts {
            assert!(plain_receive::<u64>(&me).into_iter().eq(0..count));
        }

        let all = vec![7u8; 40 * MIB];
        let full = || Input::packed(all.len(), |packer| packer.extend_from_slice(&all));
        for _ in 0..3 {
            detached::isend(full()?, &me, 0)?;
            assert_refused(full(), ErrorKind::StagingLimit, "GUARDED_MPI_STAGING_LIMIT");
            assert_filled(&plain_receive(&me), all.len(), 7);
        }
        Ok(())
    });
}
