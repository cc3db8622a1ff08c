//! Conjugate gradient on the sparse matrix of a 3-D 27-point stencil, with no `unsafe`.
//!
//! Each rank owns a run of rows. The entries of the search direction that it needs from others, its
//! *ghosts*, follow its own in one vector, and arrive there while it multiplies the interior rows.

#![forbid(unsafe_code)]

use std::error::Error;
use std::ops::Range;
use std::time::Instant;

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::mpi::{Rank, traits::*};
use guarded_mpi::{GuardedVec, detached, topology};

const USAGE: &str = "usage: cg [--side 32] [--depth N] [--iterations 1000] [--tolerance 1e-9]
The grid is side x side x depth. The depth is side x ranks, unless it is given.";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// This rank's rows, compressed. A column is an index into the own entries and then the ghosts.
pub(crate) struct Matrix {
    pub(crate) rows: Range<usize>,
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
    /// The rows that need no ghost, and those that do.
    pub(crate) interior: Vec<usize>,
    pub(crate) boundary: Vec<usize>,
    /// The ghosts' owners in ascending order, each with the global rows that are needed from it.
    pub(crate) needs: Vec<(Rank, Vec<usize>)>,
}

/// A point of the grid, and those around it.
fn stencil(point: usize, side: usize, depth: usize) -> impl Iterator<Item = usize> {
    let around = |at: usize, len: usize| at.saturating_sub(1)..len.min(at + 2);
    let (x, y, z) = (point % side, point / side % side, point / (side * side));
    let lines = around(z, depth).flat_map(move |z| around(y, side).map(move |y| z * side + y));
    lines.flat_map(move |line| around(x, side).map(move |x| line * side + x))
}

impl Matrix {
    pub(crate) fn new(world: &SimpleCommunicator, side: usize, depth: usize) -> Self {
        let first_row = |rank: Rank| side * side * depth * rank as usize / world.size() as usize;
        let rows_of = |rank: Rank| first_row(rank)..first_row(rank + 1);
        let rows = rows_of(world.rank());
        let points = |row: usize| stencil(rows.start + row, side, depth);
        let is_own = |point: &usize| rows.contains(point);
        let (interior, boundary): (Vec<_>, Vec<_>) =
            (0..rows.len()).partition(|&row| points(row).all(|point| is_own(&point)));

        let mut ghosts: Vec<usize> = boundary.iter().flat_map(|&row| points(row)).collect();
        ghosts.retain(|point| !is_own(point));
        ghosts.sort_unstable();
        ghosts.dedup();
        let ghosts_below = |row: usize| ghosts.partition_point(|&ghost| ghost < row);
        let owned_by = |rank| ghosts_below(rows_of(rank).start)..ghosts_below(rows_of(rank).end);
        let needs = (0..world.size()).map(|rank| (rank, ghosts[owned_by(rank)].to_vec()));
        let needs = needs.filter(|(_, wanted)| !wanted.is_empty()).collect();

        let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
        for row in 0..rows.len() {
            for point in points(row) {
                let column = if is_own(&point) {
                    point - rows.start
                } else {
                    rows.len() + ghosts_below(point)
                };
                columns.push(column as u32);
                values.push(if column == row { 26.0 } else { -1.0 });
            }
            starts.push(columns.len());
        }
        Self { rows, starts, columns, values, interior, boundary, needs }
    }

    fn entries(&self, row: usize) -> Range<usize> {
        self.starts[row]..self.starts[row + 1]
    }

    #[inline(never)]
    pub(crate) fn multiply(&self, rows: &[usize], vector: &[f64], product: &mut [f64]) {
        for &row in rows {
            let entries =
                self.values[self.entries(row)].iter().zip(&self.columns[self.entries(row)]);
            product[row] = entries.map(|(value, &column)| value * vector[column as usize]).sum();
        }
    }
}

/// The method's vectors. Only `direction` has ghosts.
pub(crate) struct Vectors<V> {
    pub(crate) solution: V,
    pub(crate) residual: V,
    pub(crate) direction: V,
    pub(crate) product: V,
}

impl<V: From<Vec<f64>>> Vectors<V> {
    /// The start from zero, for the right-hand side whose solution is all ones.
    pub(crate) fn new(matrix: &Matrix) -> Self {
        let own = matrix.rows.len();
        let ghosts = matrix.needs.iter().map(|(_, wanted)| wanted.len()).sum();
        let sums: Vec<f64> =
            (0..own).map(|row| matrix.values[matrix.entries(row)].iter().sum()).collect();
        Self {
            solution: vec![0.0; own].into(),
            direction: [&sums[..], &vec![0.0; ghosts]].concat().into(),
            residual: sums.into(),
            product: vec![0.0; own].into(),
        }
    }
}

#[inline(never)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Sets `y` to `a * x + b * y`, as far as the shorter one goes.
#[inline(never)]
pub(crate) fn combine(a: f64, x: &[f64], b: f64, y: &mut [f64]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y = a * x + b * *y);
}

/// Which entries go to which neighbour, and how many come from each.
pub(crate) struct Halo {
    neighbours: SimpleCommunicator,
    sent: Vec<usize>,
    send_counts: Vec<usize>,
    receive_counts: Vec<usize>,
}

impl Halo {
    /// A rank knows what it needs, and learns here who needs what of it.
    pub(crate) fn new(world: &SimpleCommunicator, matrix: &Matrix) -> Result<Self> {
        let needs = || matrix.needs.iter().map(|(owner, rows)| (*owner, rows));
        let asked = GuardedVec::<usize>::sparse_exchange(needs(), world, 0)?;
        let (sources, receive_counts): (Vec<_>, _) =
            needs().map(|(owner, rows)| (owner, rows.len())).unzip();
        let (destinations, send_counts): (Vec<_>, _) =
            asked.iter().map(|(asker, rows)| (*asker, rows.len())).unzip();
        let sent = asked.iter().flat_map(|(_, rows)| rows).map(|row| row - matrix.rows.start);
        let neighbours = topology::graph(world, &sources, &destinations)?;
        Ok(Self { neighbours, sent: sent.collect(), send_counts, receive_counts })
    }
}

fn multiply(matrix: &Matrix, halo: &Halo, v: &mut Vectors<GuardedVec<f64>>) -> Result<()> {
    let own = matrix.rows.len();
    // A `detached` function leaves the vector with us, and takes parts: here a list and a range.
    let (edges, ghosts) = v.direction.parts(&halo.sent, own..)?;
    let (edges, ghosts) = (edges.split(&halo.send_counts)?, ghosts.split(&halo.receive_counts)?);
    detached::ineighbor_all_to_all_varcount(edges, ghosts, &halo.neighbours)?;
    // No explicit wait: the interior goes ahead, and the boundary waits when it reads the ghosts.
    matrix.multiply(&matrix.interior, v.direction.slice(..own)?, &mut v.product);
    matrix.multiply(&matrix.boundary, v.direction.slice(..)?, &mut v.product);
    Ok(())
}

/// Returns the iterations that it made, and the norm of the residual relative to the first.
pub(crate) fn solve(
    world: &SimpleCommunicator,
    (matrix, halo): (&Matrix, &Halo),
    v: &mut Vectors<GuardedVec<f64>>,
    (limit, tolerance): (usize, f64),
) -> Result<(usize, f64)> {
    let sum = |own: f64| detached::iall_reduce_value(own, world, SystemOperation::sum())?.wait();
    let first = sum(dot(&v.residual, &v.residual))?;
    let (mut square, mut iterations) = (first, 0);
    while iterations < limit && (square / first).sqrt() > tolerance {
        multiply(matrix, halo, v)?;
        let step = square / sum(dot(&v.direction, &v.product))?;
        combine(step, &v.direction, 1.0, &mut v.solution);
        combine(-step, &v.product, 1.0, &mut v.residual);
        let previous = std::mem::replace(&mut square, sum(dot(&v.residual, &v.residual))?);
        combine(1.0, &v.residual, square / previous, &mut v.direction);
        iterations += 1;
    }
    Ok((iterations, (square / first).sqrt()))
}

fn main() {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        return println!("{USAGE}");
    }
    guarded_mpi::run(|world| {
        let ranks = world.size() as usize;
        let side: usize = flags.opt_value_from_str("--side")?.unwrap_or(32);
        let depth = flags.opt_value_from_str("--depth")?.unwrap_or(side.saturating_mul(ranks));
        let limit: usize = flags.opt_value_from_str("--iterations")?.unwrap_or(1000);
        let tolerance: f64 = flags.opt_value_from_str("--tolerance")?.unwrap_or(1e-9);
        if let Some(unknown) = flags.finish().first() {
            return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
        }
        let points = side.saturating_mul(side).saturating_mul(depth);
        if points == 0 || points / ranks > 1 << 30 {
            return Err("the grid must have a point, and at most 2^30 for each rank".into());
        }

        let matrix = Matrix::new(&world, side, depth);
        let (halo, mut vectors) = (Halo::new(&world, &matrix)?, Vectors::new(&matrix));
        let started = Instant::now();
        let (iterations, residual) =
            solve(&world, (&matrix, &halo), &mut vectors, (limit, tolerance))?;
        let elapsed = started.elapsed();
        let own = vectors.solution.iter().map(|x| (x - 1.0).abs()).fold(0.0, f64::max);
        let error = detached::iall_reduce_value(own, &world, SystemOperation::max())?.wait()?;
        if world.rank() != 0 {
            return Ok(());
        }
        println!("{side} x {side} x {depth} points on {ranks} rank(s) in {elapsed:.2?}");
        let state = format!("{iterations} iterations: residual {residual:.6e}, error {error:.1e}");
        if residual <= tolerance {
            println!("converged in {state}");
            return Ok(());
        }
        Err(format!("no convergence in {state}").into())
    });
}
