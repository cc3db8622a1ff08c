//! The distributed table of `table`, with no server loop: a rank reads and writes the others' values
//! itself, under their locks, and the owners take no part.

#![forbid(unsafe_code)]

use std::error::Error;
use std::time::Instant;

use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::mpi::{collective::SystemOperation, traits::*};
use guarded_mpi::window::{Locking, Window};
use guarded_mpi::{GuardedVec, detached};

const USAGE: &str = "\
usage: remote_table [--keys 4] [--value-kib 1024] [--requests 2000] [--put-percent 25]

  --keys  values on each rank        --requests  gets and puts by each rank";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct Options {
    keys: usize,
    value_kib: usize,
    requests: usize,
    put_percent: u64,
}

fn parse_options() -> Result<Options> {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        println!("{USAGE}");
        std::process::exit(0);
    }
    let options = Options {
        keys: flags.opt_value_from_str("--keys")?.unwrap_or(4),
        value_kib: flags.opt_value_from_str("--value-kib")?.unwrap_or(1024),
        requests: flags.opt_value_from_str("--requests")?.unwrap_or(2000),
        put_percent: flags.opt_value_from_str("--put-percent")?.unwrap_or(25),
    };
    if let Some(unknown) = flags.finish().first() {
        return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
    }
    if options.keys == 0 || options.value_kib == 0 || options.put_percent > 100 {
        return Err("--keys and --value-kib must be positive, and --put-percent at most 100".into());
    }
    Ok(options)
}

/// A value is one number repeated, so that any mix of two values shows.
fn is_torn(value: &[u64]) -> bool {
    value[1..] != value[..value.len() - 1]
}

fn run(world: SimpleCommunicator) -> Result<()> {
    let options = parse_options()?;
    let (rank, size) = (world.rank(), world.size());
    let len = options.value_kib * 1024 / size_of::<u64>();
    let values = GuardedVec::from_elem(1u64, options.keys * len);
    let mut value = GuardedVec::from_elem(0, len);
    let mut random = fastrand::Rng::with_seed(rank as u64);
    let (mut gets, mut torn) = (0, 0);

    let table = Window::new(values, &world)?.begin::<Locking>()?;
    let started = Instant::now();
    for _ in 0..options.requests {
        let owner = (rank + random.i32(1..size.max(2))) % size;
        let start = random.usize(..options.keys) * len;
        if random.u64(..100) < options.put_percent {
            value.fill(random.u64(2..));
            table.lock_exclusive(owner)?.put(&value, start..start + len)?;
        } else {
            table.lock_shared(owner)?.get(&mut value, start..start + len)?;
            gets += 1;
            torn += usize::from(is_torn(&value));
        }
    }
    let rate = (gets * options.value_kib) as f64 / 1024.0 / started.elapsed().as_secs_f64();
    torn += table.into_inner()?.chunks(len).filter(|value| is_torn(value)).count();
    println!(
        "rank {rank}: {gets} gets at {rate:.0} MiB/s, {torn} torn; {}",
        guarded_mpi::counters()
    );

    let total = |own| detached::iall_reduce_value(own, &world, SystemOperation::sum())?.wait();
    let (checked, torn) = (total(gets + options.keys)?, total(torn)?);
    if rank == 0 {
        println!("remote table on {size} rank(s): {checked} values checked, {torn} torn");
    }
    if torn > 0 { Err("values were torn".into()) } else { Ok(()) }
}

fn main() {
    guarded_mpi::run(run);
}
