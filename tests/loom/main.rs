//! loom models of the state machine that ships: `src/guard`, compiled against loom's primitives.
//!
//! Only what lies outside it is modelled: the pages (`mmu`), and its callers (`machine`).

#[expect(dead_code, unused_imports, reason = "no model needs all of it")]
#[path = "../../src/guard/mod.rs"]
mod guard;

mod board_models;
mod lifecycle_models;
mod machine;
mod mailbox_models;
mod mmu;
mod receive_models;
mod send_models;
mod sync;

/// Runs `body` under every schedule with up to two preemptions, or `LOOM_MAX_PREEMPTIONS`.
fn model(body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(2);
    builder.max_branches = 10_000;
    builder.check(body);
}
