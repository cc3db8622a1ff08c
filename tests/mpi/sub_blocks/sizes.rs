//! Which parts go in place, and what the largest operations take.

use guarded_mpi::{Input, detached};

use super::*;

#[test]
fn a_part_goes_in_place_if_it_is_large_has_long_rows_and_is_no_halo() {
    job(1).quiet().run(|world| {
        let (len, thresholds) = if is_open_mpi() { (512 / 8, 16) } else { (16 * 1024 / 8, 64) };
        let (rows, threshold) = (16 * MIB / 8 / len, 16 * MIB / thresholds);
        let block = |rows, len, width| Block { rows, len, start: 1, width };
        for (block, threshold, is_in_place) in [
            (block(rows, len, len + 1), threshold, true),
            (block(rows, len, len + 1), threshold + 1, false),
            (block(rows - 1, len, len + 1), 0, false),
            (block(rows + rows / 32, len - 1, len + 1), threshold, false),
            (block(rows, len, 8 * len), threshold, true),
            (block(rows, len, 8 * len + 1), threshold, false),
        ] {
            reconfigure(|config| config.copy_threshold = threshold);
            let (source, mut target) = (block.holding(&block.message(0)), block.blank());
            let (input, output) =
                (source.part(block.strided())?, target.part_mut(block.strided())?);
            with_in_place([is_in_place; 2], || detached::iall_to_all(input, output, world))?;
            assert_same(&target, &source);
        }
        Ok(())
    });
}

#[test]
fn a_huge_operation_takes_little_memory_however_short_its_rows() {
    job(1).quiet().run(|world| {
        const ROWS: usize = 128 * MIB / 64;
        for (rows, is_in_place) in [(ROWS, true), (ROWS - 1, false)] {
            let block = Block { rows, len: 8, start: 1, width: 9 };
            let (source, mut target) = (block.holding(&block.message(0)), block.blank());
            // The high-water mark starts again from here.
            std::fs::write("/proc/self/clear_refs", "5")?;
            let (peak, shared) = (memory("VmHWM"), memory("RssShmem"));
            let (input, output) =
                (source.part(block.strided())?, target.part_mut(block.strided())?);
            with_in_place([is_in_place; 2], || detached::iall_to_all(input, output, world))?
                .wait()?;
            // The same pages count again once MPI has used its view of them.
            let added = (memory("VmHWM") + shared).saturating_sub(peak + memory("RssShmem"));
            assert!(!is_in_place || added < 12 * MIB, "it took {added} bytes");
            assert_same(&target, &source);
        }
        Ok(())
    });
}

#[test]
fn writes_between_many_rows_take_few_mappings() {
    job(1).quiet().run(|world| {
        let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
        let block = Block { rows: 2048, width: 3 * BLOCK.len, ..BLOCK };
        let (mut matrix, me) = (block.holding(&block.message(0)), world.this_process());
        with_in_place([true, false], || detached::issend(matrix.part(block.strided())?, &me, 0))?;
        let before = mappings();
        (0..block.rows - 1).for_each(|row| matrix[block.gap(row).start + block.len] = 1);
        assert!(mappings() < before + 600 && counters().waits == 0);
        assert_same(&plain_receive(&me), &block.message(0));
        Ok(())
    });
}

#[test]
fn no_operation_passes_the_staging_limit_alone() {
    job(1).set("STAGING_LIMIT", "1M").quiet().run(|world| {
        let me = world.this_process();
        let _earlier = detached::issend(&[1u8; 5000], &me, 1)?;
        // Each side is within the limit and both are not, and then neither is.
        for rows in [24, 100] {
            let block = Block { rows, ..BLOCK };
            let (source, mut target) = (block.holding(&block.message(0)), block.blank());
            let (input, output) =
                (source.part(block.strided())?, target.part_mut(block.strided())?);
            detached::iall_to_all(input, output, world)?.wait()?;
            assert_same(&target, &source);
        }
        let message = numbers(0, MIB);
        let packed = Input::packed(MIB, |packer| packer.extend_from_slice(&message))?;
        detached::issend(packed, &me, 0)?;
        assert_refused(detached::issend(&message, &me, 0), ErrorKind::StagingLimit, "earlier");
        detached::isend(&[2u8; 8], &me, 2)?;
        assert_eq!(GuardedVec::<u8>::recv(&me, 2)?.0, [2; 8]);
        assert_same(&plain_receive(&me), &message);
        Ok(GuardedVec::<u8>::recv(&me, 1).map(drop)?)
    });
}
