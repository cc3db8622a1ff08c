//! The pencil transposes of a 3-D FFT, with no packing and no `unsafe`.
//!
//! The ranks form a 2-D grid, and each holds a *pencil* of the field: all of one axis, and a share
//! of the other two. A transpose changes which axis is whole, in one all-to-all of sub-blocks. The
//! axes need not divide evenly.

#![forbid(unsafe_code)]

use std::error::Error;
use std::ops::Range;

use guarded_mpi::mpi::topology::{Color, SimpleCommunicator};
use guarded_mpi::ndarray::Ix3;
use guarded_mpi::{GuardedArray, detached, mpi::traits::*};

const USAGE: &str = "usage: transpose [--size 100]";

type Pencil = GuardedArray<f64, Ix3>;

/// The indices that `rank` of `comm` holds, along an axis of `len`.
fn share(len: usize, rank: i32, comm: &SimpleCommunicator) -> Range<usize> {
    let (rank, ranks) = (rank as usize, comm.size() as usize);
    rank * len / ranks..(rank + 1) * len / ranks
}

/// Starts to move the field out of `from`, which has all of axis `split`, and into `to`, which has
/// all of axis `joined`. The first access to `to` waits for it.
fn transpose(
    (from, split): (&Pencil, usize),
    (to, joined): (&mut Pencil, usize),
    comm: &SimpleCommunicator,
) -> guarded_mpi::Result<()> {
    let blocks = |pencil: &Pencil, axis: usize| -> Vec<_> {
        let block = |peer| {
            let mut ranges = [0, 1, 2].map(|axis| 0..pencil.shape()[axis]);
            ranges[axis] = share(pencil.shape()[axis], peer, comm);
            ranges
        };
        (0..comm.size()).map(block).collect()
    };
    let (sent, received) = (blocks(from, split), blocks(to, joined));
    detached::iall_to_all_varcount(from.part(&sent)?, to.part_mut(&received)?, comm)?;
    Ok(())
}

/// The part of a field that lies within `ranges`. Each value spells its own position.
fn field([x, y, z]: [Range<usize>; 3]) -> Pencil {
    let value =
        |(i, j, k)| ((x.start + i) * 100_000_000 + (y.start + j) * 10_000 + z.start + k) as f64;
    Pencil::from_shape_fn((x.len(), y.len(), z.len()), value)
}

fn run(world: &SimpleCommunicator, mut flags: pico_args::Arguments) -> Result<(), Box<dyn Error>> {
    let size: usize = flags.opt_value_from_str("--size")?.unwrap_or(100);
    if let Some(unknown) = flags.finish().first() {
        return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
    }
    let [nx, ny, nz] = [size, size + 1, size + 2];

    // A grid that is as square as it can be, and this rank's row and column in it.
    let width = (1..=world.size().isqrt()).rfind(|width| world.size() % width == 0).unwrap_or(1);
    let group = |color| world.split_by_color(Color::with_value(color)).ok_or("no communicator");
    let (row, column) = (group(world.rank() / width)?, group(world.rank() % width)?);
    let own = |len, comm: &SimpleCommunicator| share(len, comm.rank(), comm);

    let expected_x = field([0..nx, own(ny, &column), own(nz, &row)]);
    let expected_y = field([own(nx, &column), 0..ny, own(nz, &row)]);
    let expected_z = field([own(nx, &column), own(ny, &row), 0..nz]);
    let [mut x, mut y, mut z] =
        [&expected_x, &expected_y, &expected_z].map(|it| Pencil::zeros(it.dim()));

    transpose((&expected_x, 0), (&mut y, 1), &column)?;
    transpose((&y, 1), (&mut z, 2), &row)?;
    if y != expected_y || z != expected_z {
        return Err("a transpose misplaced a value".into());
    }
    y.view_mut()?.fill(0.0);
    transpose((&z, 2), (&mut y, 1), &row)?;
    transpose((&y, 1), (&mut x, 0), &column)?;
    if x != expected_x {
        return Err("the way back misplaced a value".into());
    }

    guarded_mpi::ibarrier(world)?.wait()?;
    if world.rank() == 0 {
        let grid = format!("{} x {}", column.size(), row.size());
        println!("transposed {nx} x {ny} x {nz} values there and back on {grid} ranks");
    }
    Ok(())
}

fn main() {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        return println!("{USAGE}");
    }
    guarded_mpi::run(|world| run(&world, flags));
}
