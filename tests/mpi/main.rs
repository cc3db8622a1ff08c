//! Tests on real MPI. Each one starts its own ranks: see `job`.

#![expect(
    clippy::undocumented_unsafe_blocks,
    reason = "raw access to a live buffer is the subject"
)]

#[cfg(feature = "ndarray")]
mod arrays;
mod asynchronous;
mod bad_input;
mod conflicts;
mod crashes;
mod datatypes;
mod examples;
mod finalize;
mod growth;
mod job;
mod limits;
mod operations;
mod overlap;
mod overruns;
mod ranges;
mod receive_kinds;
mod receives;
mod registration;
mod sends;
mod sets;
mod stress;
mod support;
mod threading;
mod usage;
