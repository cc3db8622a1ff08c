//! One copy of a table for each host.

use guarded_mpi::window::HostTable;
use nix::sys::resource::{Resource, setrlimit};

use super::*;

const LEN: usize = 3 << 20;

fn squares(
    world: &SimpleCommunicator,
    fills: &mut usize,
) -> Result<HostTable<u64>, guarded_mpi::Error> {
    HostTable::new(LEN, world, |table: &mut [u64]| {
        assert!(table[0] == 0 && table[LEN - 1] == 0);
        table.iter_mut().zip(0..).for_each(|(square, n)| *square = n * n);
        *fills += 1;
    })
}

fn is_right(table: &[u64]) -> bool {
    table.len() == LEN && table.iter().zip(0..).all(|(square, n)| *square == n * n)
}

#[test]
fn one_rank_fills_it_and_all_read_the_same_pages_for_as_long_as_they_like() {
    ranks(3).quiet().run_bare(|| {
        let universe = guarded_mpi::initialize()?;
        let (world, mut fills) = (universe.world(), 0);
        assert!(HostTable::<u8>::new(0, &world, |_| {})?.is_empty());
        let refused = HostTable::<u8>::new(world.rank() as usize / 2, &world, |_| unreachable!());
        assert_refused(refused, ErrorKind::Disagreement, "disagree on the table");
        let panics =
            || HostTable::<u8>::new(1, &world, |_| std::panic::resume_unwind(Box::new(())));
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(panics)) {
            Ok(refused) => assert_refused(refused, ErrorKind::Disagreement, "rank 0 panicked"),
            Err(_) => assert_eq!(world.rank(), 0),
        }

        let private = memory("RssAnon");
        let table = squares(&world, &mut fills)?;
        assert_eq!(fills, usize::from(world.rank() == 0));
        assert_eq!(protection(table.as_ptr()), region::Protection::READ);
        let table = (world.rank() != 0).then_some(table);
        meet(&world);
        assert!(table.iter().all(|table| is_right(table)) && memory("RssAnon") < private + LEN);
        drop(universe);
        assert!(table.iter().all(|table| is_right(table)));
        Ok(())
    });
}

#[test]
fn where_no_file_can_be_shared_each_rank_fills_its_own_and_windows_use_mpi() {
    ranks(2).prints_times("has its own copy of a host's table", 1).run(|world| {
        if world.rank() == 0 {
            setrlimit(Resource::RLIMIT_FSIZE, 8 << 20, 8 << 20)?;
        }
        let mut fills = 0;
        assert!(is_right(&squares(world, &mut fills)?) && fills == 1);
        // It spans several files, and so cannot be mapped as one.
        let window = Window::new(GuardedVec::<u64>::zeroed(LEN), world)?.begin::<Writing>()?;
        assert!(format!("{window:?}").contains("is_mapped: false"));
        window.at(1 - world.rank())?.put(&[7], LEN - 1..)?;
        assert_eq!(window.into_inner()?[LEN - 1], 7);
        Ok(())
    });
}
