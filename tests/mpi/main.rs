//! Tests on real MPI. Each one starts its own ranks: see `job`.

#![expect(
    clippy::undocumented_unsafe_blocks,
    reason = "raw access to a live buffer is the subject"
)]

mod appending;
mod array_elements;
#[cfg(feature = "ndarray")]
mod arrays;
mod asynchronous;
mod bad_input;
mod check;
mod checked;
mod cluster_limits;
mod coexistence;
mod conflicts;
mod conformance;
mod crashes;
mod datatypes;
mod disagreements;
mod edits;
mod entry_point;
mod examples;
mod exposure;
mod failing;
mod finalize;
mod growth;
#[cfg(feature = "ndarray")]
mod guarded_arrays;
mod job;
mod large_collectives;
mod late_peers;
mod layouts;
mod lifetimes;
mod limits;
mod message_types;
mod neighbours;
mod operations;
mod optional_peers;
mod overlap;
mod overruns;
mod parts;
mod passing_by;
mod persistent_parts;
mod plain_memory;
mod portability;
mod program_code;
mod ranges;
mod rdma;
mod receive_kinds;
mod receives;
mod reductions;
mod registration;
mod sends;
#[cfg(feature = "serde")]
mod serialized;
mod sets;
mod snapshot;
mod staging;
mod stalls;
mod stderr_log;
mod stored_handles;
mod stress;
mod sub_blocks;
mod support;
mod threading;
mod unknown_counts;
mod usage;
mod user_lines;
mod windows;
mod zeroed;
