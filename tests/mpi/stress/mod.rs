//! Random operations and accesses, checked against an oracle.
//!
//! `STRESS_SEED` chooses a different run. `STRESS_STEPS` sets the steps of each job, or
//! `STRESS_SECONDS` the time that the jobs take together.

mod footprint;
mod lockstep;
mod mirror;
mod parts;
mod plan;
mod threads;
