//! Which jobs run, and for how long.

use std::time::{Duration, Instant};

use super::footprint::Footprint;
use crate::job::Job;
use crate::support::*;

/// Each conflict policy, with its patience. Both tests run a job for each.
pub(super) const POLICIES: [(&str, &str); 4] =
    [("wait", "600s"), ("wait", "1ms"), ("copy", "600s"), ("snapshot", "600s")];
const JOBS: u32 = 2 * POLICIES.len() as u32;
/// Between two rounds nothing is pending, and the footprint is measured.
const STEPS_IN_A_ROUND: u64 = 100;

#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub(super) seed: u64,
    rounds: u64,
    /// The fewest rounds that fill the pools and caches.
    warm_up: u64,
    /// The time of one job. It overrules `rounds`.
    time: Option<Duration>,
}

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name}={text} is not a whole number")))
}

impl Plan {
    pub(super) fn from_environment(default_steps: u64, warm_up: u64) -> Self {
        let seed = setting("STRESS_SEED").unwrap_or(1);
        let steps = setting("STRESS_STEPS").unwrap_or(default_steps);
        let time = setting("STRESS_SECONDS").map(|seconds| Duration::from_secs(seconds) / JOBS);
        match time {
            Some(time) => println!("STRESS_SEED={seed}, {time:?} for each job"),
            None => println!("STRESS_SEED={seed} STRESS_STEPS={steps}"),
        }
        Self { seed, rounds: steps.div_ceil(STEPS_IN_A_ROUND), warm_up, time }
    }

    /// For a job whose steps take about `factor` times as long.
    pub(super) fn shortened(self, factor: u64) -> Self {
        Self { rounds: self.rounds.div_ceil(factor), ..self }
    }

    pub(super) fn job(self, (policy, patience): (&str, &str)) -> Job {
        let length = self.time.unwrap_or(Duration::from_secs(self.rounds * STEPS_IN_A_ROUND / 20));
        let job = ranks(2).set("ON_CONFLICT", policy).set("PATIENCE", patience);
        job.limit(length + Duration::from_secs(120))
    }

    /// Calls `round` with a number of steps, equally often on every rank. The warm-up is at least
    /// the first half of the run, and after it the process must not grow.
    pub(super) fn repeat(
        self,
        world: &SimpleCommunicator,
        mut round: impl FnMut(u64) -> Outcome,
    ) -> Outcome {
        let start = Instant::now();
        let mut warm = Footprint::default();
        for done in 0.. {
            let mut share_done = match self.time {
                Some(time) => start.elapsed().div_duration_f64(time),
                None => done as f64 / self.rounds as f64,
            };
            world.process_at_rank(0).broadcast_into(&mut share_done);
            if done > 0 && share_done >= 1.0 {
                break;
            }
            round(STEPS_IN_A_ROUND)?;
            guarded_mpi::wait_all()?;
            if done < self.warm_up || share_done < 0.5 {
                warm = warm.max(Footprint::at_rest());
            } else {
                Footprint::at_rest().assert_near(warm);
            }
        }
        Ok(())
    }
}
