//! The examples, run as a user would run them.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::support::*;

const NO_ARGUMENTS: [&str; 0] = [];

/// Built here, since `cargo test --test` would leave them missing or stale.
fn example(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let profile = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
        let features = [
            ("complex", cfg!(feature = "complex")),
            ("derive", cfg!(feature = "derive")),
            ("ndarray", cfg!(feature = "ndarray")),
            ("serde", cfg!(feature = "serde")),
        ];
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--examples", "--target-dir"])
            .arg(profile.parent().unwrap());
        cargo.args(profile.ends_with("release").then_some("--release"));
        cargo.args(
            features.iter().filter(|(_, on)| *on).flat_map(|(feature, _)| ["--features", feature]),
        );
        assert!(cargo.status().unwrap().success());
        profile.join("examples")
    });
    FOLDER.join(name)
}

#[test]
fn hello_runs_and_is_the_readme_s_program() {
    ranks(3).quiet().prints_times("got 1000000 values", 3).program(example("hello"), NO_ARGUMENTS);
    let source = include_str!("../../examples/hello.rs");
    assert!(
        source.lines().count() < 30
            && include_str!("../../README.md").contains(source.split_once("\n\n").unwrap().1)
    );
}

#[test]
fn the_table_is_never_torn_unless_it_is_unguarded() {
    for job in [alone(), ranks(2), ranks(4)] {
        job.quiet().prints("checked, 0 torn").program(example("table"), ["--requests", "60"]);
    }
    let hot = |mode| ["--mode", mode, "--keys", "1", "--put-percent", "70", "--requests", "1500"];
    ranks(2).prints("checked, 0 torn").program(example("table"), hot("guarded"));
    // Between two ranks of Intel MPI, a value has left before the next request is served.
    let count = if is_on_intel() { 3 } else { 2 };
    let tears = (0..20).any(|_| {
        !ranks(count)
            .prints("values checked")
            .program(example("table"), hot("unguarded"))
            .contains("checked, 0 torn")
    });
    assert!(tears, "the unguarded table showed no corruption");
    let job = ranks(2).quiet().prints("without the guard: ").prints("checked, 0 torn, at ");
    job.program(example("table"), ["--mode", "compare", "--requests", "60"]);
    alone().fails().prints("unknown mode").program(example("table"), ["--mode", "other"]);
}

#[test]
fn the_stencil_is_the_same_on_any_number_of_ranks() {
    let folder = tempfile::tempdir().unwrap();
    let run = |count: usize, threshold: &str| {
        let picture = folder.path().join("heat.png");
        let arguments = ["--size", "67", "--steps", "120", "--png", picture.to_str().unwrap()];
        let output = ranks(count)
            .set("COPY_THRESHOLD", threshold)
            .quiet()
            .program(example("heat"), arguments);
        (
            output.lines().find(|line| line.starts_with("checksum")).unwrap().to_owned(),
            std::fs::read(picture).unwrap(),
        )
    };
    let one = run(1, "1M");
    assert!(one.1.starts_with(b"\x89PNG"));
    for (count, threshold) in [(2, "1M"), (3, "1M"), (4, "1M"), (3, "0")] {
        assert!(run(count, threshold) == one, "{count} ranks differ");
    }
}

#[test]
#[cfg(feature = "ndarray")]
fn the_transpose_checks_out_on_any_number_of_ranks() {
    // With a size of 1, some pencils are empty. With 163, each has over 16 MiB.
    for (count, size, grid) in
        [(1, 9, "1 x 1"), (2, 163, "2 x 1"), (3, 1, "3 x 1"), (4, 9, "2 x 2")]
    {
        let job = ranks(count).quiet().prints(format!("there and back on {grid} ranks"));
        job.program(example("transpose"), ["--size", &size.to_string()]);
    }
}

#[test]
fn threads_send_whole_snapshots() {
    ranks(2).prints_times("100 whole snapshots", 2).program(example("threads"), NO_ARGUMENTS);
}

#[test]
fn the_c_thread_waits_or_is_reported() {
    ranks(2).quiet().prints_times("the message is intact", 2).program(example("ffi"), NO_ARGUMENTS);
    let job = alone()
        .set("ON_CONFLICT", "abort")
        .fails()
        .prints("in flight")
        .prints("started at examples/ffi/main.rs");
    job.prints("solver_overwrite").program(example("ffi"), NO_ARGUMENTS);
}

#[test]
fn conjugate_gradient_agrees_on_any_number_of_ranks() {
    let run = |count: usize, threshold: &str| -> (usize, f64) {
        let job = ranks(count).set("COPY_THRESHOLD", threshold).quiet();
        let output = job.program(example("cg"), ["--side", "9", "--depth", "14"]);
        let line = output.lines().find(|line| line.starts_with("converged")).unwrap();
        let words: Vec<&str> = line.split([' ', ',']).collect();
        assert!(words.last().unwrap().parse::<f64>().unwrap() < 1e-7, "{line}");
        (words[2].parse().unwrap(), words[5].parse().unwrap())
    };
    let (iterations, residual) = run(1, "1M");
    for (count, threshold) in [(2, "1M"), (3, "1M"), (4, "1M"), (3, "0")] {
        let other = run(count, threshold);
        assert!(other.0 == iterations && (other.1 / residual - 1.0).abs() < 1e-3, "{other:?}");
    }
    // Two of the ranks have no rows.
    ranks(4).quiet().prints("converged").program(example("cg"), ["--side", "1", "--depth", "2"]);
}

#[test]
fn conjugate_gradient_fails_unless_it_converges() {
    let job =
        ranks(2).fails().prints("no convergence in 2 iterations").prints_times("converged", 0);
    job.program(example("cg"), ["--side", "8", "--iterations", "2"]);
    alone().fails().prints("must have a point").program(example("cg"), ["--side", "0"]);
}

#[test]
fn the_sample_sort_checks_out_for_any_number_of_records() {
    for (count, records) in [(1, 1000), (2, 150_000), (3, 0), (4, 1), (4, 5000)] {
        let job = ranks(count).quiet().prints(format!("sorted {} records", count * records));
        job.program(example("sort"), ["--records", &records.to_string()]);
    }
}

#[test]
fn every_particle_ends_in_its_place_on_any_number_of_ranks() {
    for count in 1..=4 {
        let job = ranks(count).quiet().prints(format!("all {count}000 particles are in place"));
        job.program(example("particles"), NO_ARGUMENTS);
    }
}

#[test]
fn the_check_reports_each_of_the_mistakes_as_the_manual_shows() {
    let manual = include_str!("../../docs/finding-bugs.md");
    for mistake in ["length", "type", "tag", "send-first", "skipped", "unreceived", "conflict"] {
        if mistake == "send-first" && is_on_intel() {
            // It buffers the send, so the program does not hang.
            ranks(4).set("CHECK", "1").quiet().program(example("mistakes"), [mistake]);
            continue;
        }
        let job = ranks(4).set("CHECK", "1").set("PATIENCE", "500ms").promptly().fails();
        let output = job.prints_times("guarded-mpi:", 1).program(example("mistakes"), [mistake]);
        let mut lines = output.lines().skip_while(|line| !line.starts_with("guarded-mpi: check:"));
        let title = lines.next().unwrap();
        assert!(lines.any(|line| line.contains("examples/mistakes.rs:")), "{output}");
        assert!(manual.contains(title), "{output}");
    }
}

#[test]
fn the_remote_table_is_never_torn_and_the_histogram_is_right_on_mapped_windows_and_on_mpi_s() {
    let hot = ["--keys", "1", "--value-kib", "256", "--put-percent", "50", "--requests", "40"];
    for (count, is_mapped) in [(1, "1"), (2, "0"), (3, "0"), (4, "1")] {
        let job = || ranks(count).set("MAP_WINDOWS", is_mapped).quiet();
        job().prints("MiB/s").prints("checked, 0 torn").program(example("remote_table"), hot);
        let counted =
            format!("20000 samples in 30 bins on {count} rank(s), as one rank counts them");
        job().prints(counted).program(example("histogram"), ["--samples", "20000", "--bins", "30"]);
    }
}
