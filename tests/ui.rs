//! Misuse must not compile.
//!
//! The `.stderr` files hold one compiler's wording. Any other compiler is held only to rejecting
//! each case with the same error codes, so that new wording fails no one's test run.

use std::path::Path;
use std::process::Command;

/// The compiler that wrote the `.stderr` files. Rewrite them with `TRYBUILD=overwrite`.
const RECORDED_WITH: &str = "rustc 1.95.";
const WORDING_ONLY: &str = "UI_TESTS_EXPECT_OTHER_WORDING";

fn error_codes(diagnostics: &str) -> std::collections::BTreeSet<&str> {
    diagnostics
        .lines()
        .filter_map(|line| Some(line.strip_prefix("error")?.split_once(':')?.0))
        .collect()
}

#[test]
fn misuse_does_not_compile() {
    let version = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()))
        .arg("--version")
        .output()
        .unwrap();
    // An error lists the impls that there are, and this feature adds some.
    if (version.stdout.starts_with(RECORDED_WITH.as_bytes()) && cfg!(feature = "ndarray"))
        || std::env::var_os(WORDING_ONLY).is_some()
    {
        return trybuild::TestCases::new().compile_fail("ui-tests/*.rs");
    }
    // trybuild has no lenient mode, so it runs in a child, and its report is read here.
    let mut child = Command::new(std::env::current_exe().unwrap());
    let output =
        child.arg("--nocapture").env(WORDING_ONLY, "1").env("NO_COLOR", "1").output().unwrap();
    let report = format!("\n{}", String::from_utf8_lossy(&output.stderr));
    let cases: Vec<_> =
        report.split("\ntest ").skip(1).filter_map(|case| case.split_once(" ... ")).collect();
    assert_eq!(cases.len() * 2, Path::new("ui-tests").read_dir().unwrap().count(), "{report}");
    for (case, result) in cases.into_iter().filter(|(_, result)| !result.starts_with("ok")) {
        let (expected, actual) =
            result.split_once("ACTUAL OUTPUT").unwrap_or_else(|| panic!("{case}: {result}"));
        assert_eq!(error_codes(expected), error_codes(actual), "{case}: {result}");
    }
}
