//! The table and the stencil, against the same programs on plain rsmpi.

#[expect(dead_code, reason = "its command line")]
#[path = "../../examples/heat.rs"]
mod heat;
#[expect(dead_code, reason = "its command line")]
#[path = "../../examples/table.rs"]
mod table;

use guarded_mpi::mpi::request::scope;
use guarded_mpi::{GuardedVec, mpi::traits::*};

use crate::World;
use crate::measure::{Comparison, Target, interleave, report, time, times};

pub(crate) fn table(world: &World) {
    let compare = |rival: &str, options: table::Options| {
        let [rival, guarded] = interleave(9, 1, |contender| {
            let options =
                table::Options { mode: [rival, "guarded"][contender].into(), ..options.clone() };
            let outcome = table::run(world, &options).unwrap();
            assert_eq!(outcome.torn, 0);
            // Rank 1's time, since rank 0 is the slow client when there is one.
            let mut seconds = outcome.elapsed.as_secs_f64();
            world.process_at_rank(1).broadcast_into(&mut seconds);
            seconds
        });
        rival.over(&guarded)
    };
    let usual = table::Options {
        mode: String::new(),
        keys: 4,
        value_kib: 1024,
        requests: 400,
        put_percent: 0,
        window: 8,
        slow_ms: 0,
    };
    for put_percent in [0, 10, 50] {
        let ratio = compare("tracked", table::Options { put_percent, ..usual.clone() });
        report(
            format_args!("table, {put_percent}% puts: throughput / hand-written tracking"),
            &ratio,
            Target::AtLeast(0.95),
        );
    }
    let ratio = compare("blocking", table::Options { slow_ms: 3, requests: 100, ..usual });
    report("table, slow client: other's throughput / blocking send", &ratio, Target::AtLeast(2.0));
}

fn plain_step(band: &heat::Band<'_>, old: &mut [f64], new: &mut [f64]) {
    let [interior, edges @ ..] = band.phases();
    let (upper, rest) = old.split_at_mut(band.width);
    let (own, lower) = rest.split_at_mut(band.rows.len() * band.width);
    let mut ghosts = [Some(upper), Some(lower)];
    scope(|scope| {
        let (mut receives, mut sends) = (Vec::new(), Vec::new());
        for (peer, edge, ghost) in &band.neighbours {
            receives.push(
                peer.immediate_receive_into(scope, ghosts[usize::from(*ghost > 0)].take().unwrap()),
            );
            sends.push(peer.immediate_send(scope, &own[band.cells(edge - 1..*edge)]));
        }
        heat::diffuse(own, &mut new[band.cells(interior)], band.width);
        receives.into_iter().chain(sends).for_each(|request| request.wait_without_status());
    });
    for rows in edges {
        heat::diffuse(
            &old[band.cells(rows.start - 1..rows.end + 1)],
            &mut new[band.cells(rows)],
            band.width,
        );
    }
}

pub(crate) fn heat(world: &World) {
    for (width, steps) in [(128, 1000), (512, 100), (2048, 6)] {
        let steps = times(steps);
        let band = heat::Band::new(world, width);
        let (mut old, mut new) = (band.initial(), band.initial());
        let (mut guarded_old, mut guarded_new) =
            (GuardedVec::from(&old[..]), GuardedVec::from(&old[..]));
        let [plain, guarded] = interleave(41, 1, |contender| {
            world.barrier();
            time(|| {
                for _ in 0..steps {
                    if contender == 0 {
                        plain_step(&band, &mut old, &mut new);
                        std::mem::swap(&mut old, &mut new);
                    } else {
                        heat::step(&band, &mut guarded_old, &mut guarded_new).unwrap();
                        std::mem::swap(&mut guarded_old, &mut guarded_new);
                    }
                }
            }) / steps as f64
        });
        assert!(guarded_old == old, "the stencils differ");
        Comparison::new(&guarded, &plain).report(
            format_args!("heat, {width} x {width}: guarded / plain"),
            Target::AtMost(if width == 128 { 1.1 } else { 1.05 }),
        );
    }
}

/// The seconds for a step of the largest grid.
pub(crate) fn guarded_heat_step(world: &World) -> f64 {
    let band = heat::Band::new(world, 2048);
    let (mut old, mut new) = (GuardedVec::from(band.initial()), GuardedVec::from(band.initial()));
    let [steps] = interleave(9, 5, |_| {
        std::mem::swap(&mut old, &mut new);
        time(|| heat::step(&band, &mut old, &mut new).unwrap())
    });
    steps.median()
}
