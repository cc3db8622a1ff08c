//! The program's own line, for an access that came through another crate's code.
//!
//! `#[track_caller]` stops at the first function that lacks it. For `{:?}`, `a < b`, an iterator's
//! `sum` or one of rsmpi's calls, that is a library's, and only the stack knows the program's line.

use std::backtrace::Backtrace;
use std::panic::Location;
use std::path::Path;

const LIBRARIES: [&str; 6] = ["guarded_mpi", "mpi", "std", "core", "alloc", "hashbrown"];

/// "at" a line, or without debug information, "in" a function. It must run within the access.
pub(super) fn describe(site: &Location<'_>) -> String {
    let own_sources = file!().trim_end_matches("progress/user_line.rs");
    let is_foreign = site.file().starts_with(own_sources) || is_library_file(site.file());
    let found = is_foreign.then(|| first_user_frame(&Backtrace::force_capture().to_string()));
    found.flatten().unwrap_or_else(|| format!("at {site}"))
}

/// A frame is a line with its number and its function, and then perhaps one with "at" and a place.
fn first_user_frame(backtrace: &str) -> Option<String> {
    let own_sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let is_ours = |place| std::path::absolute(place).is_ok_and(|it| it.starts_with(&own_sources));
    let mut lines = backtrace.lines().map(str::trim).peekable();
    loop {
        let (_, function) = lines.next()?.split_once(": ")?;
        match lines.next_if(|line| line.starts_with("at ")).map(|line| &line["at ".len()..]) {
            Some(place) if is_ours(place) || is_library_file(place) => {}
            Some(place) => return Some(format!("at {}", place.trim_start_matches("./"))),
            None if is_library_function(function) => {}
            None => return Some(format!("in {function}")),
        }
    }
}

fn is_library_file(path: &str) -> bool {
    let is_std = ["/rustc/", "/rust/deps/"].iter().any(|folder| path.starts_with(folder));
    is_std || path.contains("/lib/rustlib/src/") || path.contains("/mpi-0.")
}

/// A trait's method counts as its type's, and a blanket impl, as in `<&T as Debug>`, as a library's.
fn is_library_function(name: &str) -> bool {
    let owner = name.trim_start_matches(['<', '&']).trim_start_matches("mut ");
    let owner = owner.split([' ', '<']).next().unwrap_or_default();
    owner.split_once("::").is_none_or(|(package, _)| LIBRARIES.contains(&package))
}

#[cfg(test)]
mod tests {
    #[test]
    fn without_debug_information_the_program_s_function_is_named() {
        let backtrace = "   0: guarded_mpi::progress::admit::contend
   1: <guarded_mpi::vec::raw::GuardedVec<T> as core::fmt::Debug>::fmt
   2: <&T as core::fmt::Debug>::fmt
   3: core::fmt::write
             at /rustc/0123/library/core/src/fmt/mod.rs:1:1
   4: <solver::Grid as core::fmt::Display>::fmt
   5: main";
        let found = super::first_user_frame(backtrace);
        assert_eq!(found.unwrap(), "in <solver::Grid as core::fmt::Display>::fmt");
        assert_eq!(super::first_user_frame("   0: <unknown>\n   1: __libc_start_main"), None);
    }
}
