//! Every speed target, as ratios from one run. `make bench` starts it on two ranks.
//!
//! Arguments choose sections by name. `--tcp` says that the transport is TCP, `--single` uses
//! `MPI_THREAD_SINGLE`, and `--plot FILE` draws the send sweep.

mod allocator;
mod buffers;
mod guard_costs;
mod measure;
mod plot;
mod programs;
mod sweep;
mod transfers;

use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::mpi::{self, traits::*};

type World = SimpleCommunicator;
type Section = (&'static str, fn(&World));

const SECTIONS: &[Section] = &[
    ("threading", sweep::threading_cost),
    ("allocations", sweep::allocations),
    ("return", transfers::time_to_return),
    ("receive", transfers::receive),
    ("paper", transfers::hundred_sends),
    ("column", transfers::column),
    ("table", programs::table),
    ("heat", programs::heat),
    ("fault", guard_costs::blocked_write),
    ("divert", guard_costs::divert),
    ("busy", guard_costs::protect_beside_busy_threads),
    ("scale", guard_costs::many_in_flight),
    ("buffer", buffers::beside_vec),
    ("memory", buffers::overhead),
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut flags = pico_args::Arguments::from_env();
    let (is_tcp, is_single, _) =
        (flags.contains("--tcp"), flags.contains("--single"), flags.contains("--bench"));
    let plot: Option<String> = flags.opt_value_from_str("--plot")?;
    let chosen = flags.finish();
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|word| word == name);

    let universe = if is_single {
        mpi::initialize().ok_or("MPI is running")?
    } else {
        guarded_mpi::initialize()?
    };
    let world = universe.world();
    if world.size() != 2 {
        return Err("the benchmark needs two ranks: run `make bench`".into());
    }
    let library = mpi::environment::library_version()?;
    let library = library.split([',', '\n']).next().unwrap_or_default().replace("Version:", "");
    let library = library.split_whitespace().collect::<Vec<_>>().join(" ");
    let transport = if is_tcp { "loopback TCP" } else { "shared memory" };
    measure::say(format_args!(
        "\n== {library}, {transport}, threading level {:?} ==",
        mpi::environment::threading_support()
    ));

    if is_chosen("send") {
        let rows = sweep::run(&world, is_tcp);
        if let Some(path) = plot.filter(|_| world.rank() == 0) {
            plot::draw(&path, &library, &rows)?;
        }
    }
    SECTIONS.iter().filter(|(name, _)| is_chosen(name)).for_each(|(_, section)| section(&world));
    Ok(())
}
