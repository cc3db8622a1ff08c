//! The lines that say what a run's figures depend on.

use std::error::Error;
use std::fs::read_to_string;

use guarded_mpi::mpi::environment::{library_version, threading_support};

use crate::measure::{Comparison, say};

pub(crate) fn library() -> Result<String, Box<dyn Error>> {
    let version = library_version()?;
    let name = version.split([',', '\n']).next().unwrap_or_default().replace("Version:", "");
    Ok(name.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// A virtual machine often hides the name, so only the numbers tell the generation.
fn processor() -> String {
    let info = read_to_string("/proc/cpuinfo").unwrap_or_default();
    let [name, family, model] = ["model name", "cpu family", "model"].map(|wanted| {
        let mut fields = info.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(key, _)| key.trim() == wanted).map_or("unknown", |(_, value)| value.trim())
    });
    format!("{name}, family {family}, model {model}")
}

fn huge_page_mode() -> String {
    let modes = read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").unwrap_or_default();
    modes.split(['[', ']']).nth(1).unwrap_or("unknown").to_owned()
}

pub(crate) fn print(library: &str, is_tcp: bool) {
    let transport = if is_tcp { "loopback TCP" } else { "shared memory" };
    say(format_args!("\n== {library}, {transport}, threading level {:?} ==", threading_support()));
    say(format_args!("{}; transparent huge pages: {}", processor(), huge_page_mode()));
    if crate::placement::has_huge_malloc() {
        say("malloc asks for huge pages.");
    }
    if crate::old_kernel::is_imitated() {
        say("A kernel without MADV_COLLAPSE is imitated.");
    }
    say(format_args!(
        "A line with \"against\" gives the rival's time, and counts only the rounds in which that is within {} times its fastest.",
        Comparison::NEAR
    ));
}
