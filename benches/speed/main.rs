//! Every speed target, as ratios from one run. `make bench` starts it on two ranks, and
//! `make bench ARGS=--help` lists the arguments.

mod allocator;
mod buffers;
mod cg;
mod check;
mod container;
mod guard_costs;
mod header;
mod indexing;
mod measure;
mod old_kernel;
mod options;
mod overlap;
mod patterns;
mod placement;
mod plot;
mod programs;
mod sends;
mod slow_copy;
mod sort;
mod sub_blocks;
mod transfers;
mod waiting;
mod windows;
mod work;

use std::error::Error;
use std::process::ExitCode;

use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::mpi::traits::*;

use options::Options;

type World = SimpleCommunicator;
type Section = (&'static str, fn(&World, &Options));

/// What follows the patterns.
const SECTIONS: &[Section] = &[
    ("overlap", |world, options| overlap::run(world, options.size)),
    ("heat", |world, _| programs::heat(world)),
    ("cg", |world, _| cg::run(world)),
    ("sort", |world, _| sort::run(world)),
    ("index", |world, _| indexing::run(world)),
    ("await", |world, _| waiting::run(world)),
    ("slow-copy", |world, _| slow_copy::run(world)),
    ("send", |world, options| sends::large(world, options.is_tcp)),
    ("allocations", |world, _| sends::allocations(world)),
    ("return", |world, _| transfers::time_to_return(world)),
    ("paper", |world, _| transfers::hundred_sends(world)),
    ("column", |world, _| transfers::column(world)),
    ("sub-block", |world, _| sub_blocks::swap(world)),
    ("table", |world, _| programs::table(world)),
    ("window", |world, _| windows::run(world)),
    ("divert", |world, _| guard_costs::divert(world)),
    ("snapshot", |world, _| guard_costs::snapshot(world)),
    ("scale", |world, _| guard_costs::many_in_flight(world)),
    ("buffer", |world, _| buffers::beside_vec(world)),
    ("container", |world, _| container::run(world)),
    ("memory", |world, _| buffers::overhead(world)),
];

fn run() -> Result<(), Box<dyn Error>> {
    let Some(options) = Options::parse()? else {
        println!("{}", options::usage());
        return Ok(());
    };
    if placement::has_huge_malloc() {
        placement::insist_on_huge_malloc()?;
    }
    if options.is_old_kernel {
        old_kernel::imitate()?;
    }
    let universe = guarded_mpi::initialize()?;
    let world = universe.world();
    if world.size() != 2 {
        return Err("the benchmark needs two ranks: run `make bench`".into());
    }
    if options.is_check_steps {
        placement::settle_malloc();
        check::print_steps(&world);
        return Ok(());
    }
    let library = header::library()?;
    header::print(&library, options.is_tcp);
    if options.is_smoke_test {
        measure::start_smoke_test();
    }
    placement::settle_malloc();

    if let Some((pattern, bytes, side)) = options.only {
        patterns::run_alone(&world, pattern, bytes, side);
        return Ok(());
    }
    let rows = patterns::run(&world, &options.patterns(), options.size);
    let is_whole = rows.len() == patterns::ALL.len() && options.size.is_none();
    for (name, section) in SECTIONS.iter().filter(|(name, _)| options.is_chosen(name)) {
        measure::say(format_args!("\n-- {name} --"));
        section(&world, &options);
    }
    // Last, since a rank that fails alone would leave the other one waiting.
    if let Some(path) = options.plot.filter(|_| is_whole && world.rank() == 0) {
        plot::draw(&path, &library, &rows)?;
        println!("\nThe plot is in {path}");
    }
    Ok(())
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("speed: {error}");
            ExitCode::FAILURE
        }
    }
}
