//! The conjugate gradient example, against the same program on plain rsmpi.

#[expect(dead_code, reason = "its command line")]
#[path = "../../examples/cg.rs"]
mod example;

use example::{Matrix, Vectors, combine, dot};
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::request::scope;
use guarded_mpi::mpi::{Rank, traits::*};

use crate::World;
use crate::measure::{Comparison, Target, interleave, time, times};

/// Each neighbour, with the entries that it needs and the memory in which they are packed.
struct PlainHalo(Vec<(Rank, Vec<usize>, Vec<f64>)>);

impl PlainHalo {
    fn new(world: &World, matrix: &Matrix) -> Self {
        let mut needed = vec![0usize; world.size() as usize];
        for (owner, rows) in &matrix.needs {
            needed[*owner as usize] = rows.len();
        }
        let mut asked = needed.clone();
        world.all_to_all_into(&needed, &mut asked);
        let mut neighbours = Vec::new();
        scope(|scope| {
            let mut sends = Vec::new();
            for (owner, rows) in &matrix.needs {
                sends.push(world.process_at_rank(*owner).immediate_send(scope, &rows[..]));
            }
            for (asker, &count) in (0..).zip(&asked).filter(|(_, count)| **count > 0) {
                let mut rows = vec![0usize; count];
                world.process_at_rank(asker).receive_into(&mut rows[..]);
                rows.iter_mut().for_each(|row| *row -= matrix.rows.start);
                neighbours.push((asker, rows, vec![0.0; count]));
            }
            sends.into_iter().for_each(|send| send.wait_without_status());
        });
        Self(neighbours)
    }
}

fn plain_multiply(world: &World, matrix: &Matrix, halo: &mut PlainHalo, v: &mut Vectors<Vec<f64>>) {
    let (own, mut ghosts) = v.direction.split_at_mut(matrix.rows.len());
    scope(|scope| {
        let (mut receives, mut sends) = (Vec::new(), Vec::new());
        for (owner, rows) in &matrix.needs {
            let block = ghosts.split_off_mut(..rows.len()).unwrap();
            receives.push(world.process_at_rank(*owner).immediate_receive_into(scope, block));
        }
        for (asker, rows, packed) in &mut halo.0 {
            packed.iter_mut().zip(rows).for_each(|(entry, row)| *entry = own[*row]);
            sends.push(world.process_at_rank(*asker).immediate_send(scope, &packed[..]));
        }
        matrix.multiply(&matrix.interior, own, &mut v.product);
        receives.into_iter().chain(sends).for_each(|request| request.wait_without_status());
    });
    matrix.multiply(&matrix.boundary, &v.direction, &mut v.product);
}

fn plain_solve(
    world: &World,
    (matrix, halo): (&Matrix, &mut PlainHalo),
    v: &mut Vectors<Vec<f64>>,
    iterations: usize,
) {
    let sum = |own: f64| {
        let mut sum = 0.0;
        world.all_reduce_into(&own, &mut sum, SystemOperation::sum());
        sum
    };
    let mut square = sum(dot(&v.residual, &v.residual));
    for _ in 0..iterations {
        plain_multiply(world, matrix, halo, v);
        let step = square / sum(dot(&v.direction, &v.product));
        combine(step, &v.direction, 1.0, &mut v.solution);
        combine(-step, &v.product, 1.0, &mut v.residual);
        let previous = std::mem::replace(&mut square, sum(dot(&v.residual, &v.residual)));
        combine(1.0, &v.residual, square / previous, &mut v.direction);
    }
}

pub(crate) fn run(world: &World) {
    for (side, rounds, iterations, target) in [(32, 41, 25, 1.03), (96, 15, 5, 1.0)] {
        let iterations = times(iterations);
        let matrix = Matrix::new(world, side, side * world.size() as usize);
        let halo = example::Halo::new(world, &matrix).unwrap();
        let mut plain_halo = PlainHalo::new(world, &matrix);
        let (mut plain_vectors, mut vectors) = (Vectors::new(&matrix), Vectors::new(&matrix));
        let start: Vectors<Vec<f64>> = Vectors::new(&matrix);
        let [plain, guarded] = interleave(rounds, 1, |contender| {
            let seconds = if contender == 0 {
                restart(world, &mut plain_vectors, &start);
                let system = (&matrix, &mut plain_halo);
                time(|| plain_solve(world, system, &mut plain_vectors, iterations))
            } else {
                restart(world, &mut vectors, &start);
                let (system, stop) = ((&matrix, &halo), (iterations, 0.0));
                time(|| _ = example::solve(world, system, &mut vectors, stop).unwrap())
            };
            seconds / iterations as f64
        });
        assert!(vectors.solution == plain_vectors.solution, "the solvers differ");
        Comparison::new(&guarded, &plain).report(
            format_args!("cg, {side}^3 points a rank: guarded / plain"),
            Target::AtMost(target),
        );
    }
}

/// The seconds for an iteration on the largest system.
pub(crate) fn guarded_iteration(world: &World) -> f64 {
    const ITERATIONS: usize = 5;
    let matrix = Matrix::new(world, 96, 96 * world.size() as usize);
    let halo = example::Halo::new(world, &matrix).unwrap();
    let (mut vectors, start) = (Vectors::new(&matrix), Vectors::new(&matrix));
    let [solves] = interleave(5, 1, |_| {
        restart(world, &mut vectors, &start);
        time(|| {
            _ = example::solve(world, (&matrix, &halo), &mut vectors, (ITERATIONS, 0.0)).unwrap()
        })
    });
    solves.median() / ITERATIONS as f64
}

fn restart<V: AsMut<[f64]>>(world: &World, vectors: &mut Vectors<V>, start: &Vectors<Vec<f64>>) {
    vectors.solution.as_mut().copy_from_slice(&start.solution);
    vectors.residual.as_mut().copy_from_slice(&start.residual);
    vectors.direction.as_mut().copy_from_slice(&start.direction);
    world.barrier();
}
