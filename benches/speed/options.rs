//! The command line.

use std::error::Error;

use crate::SECTIONS;
use crate::measure::{KIB, MIB};
use crate::patterns::{self, Pattern, Side};
use crate::work::WORD;

pub(crate) struct Options {
    /// Sections and patterns. None at all means every one.
    names: Vec<String>,
    pub(crate) size: Option<usize>,
    pub(crate) only: Option<(&'static Pattern, usize, Side)>,
    pub(crate) is_check_steps: bool,
    pub(crate) is_old_kernel: bool,
    pub(crate) is_tcp: bool,
    pub(crate) is_smoke_test: bool,
    pub(crate) plot: Option<String>,
}

fn pattern_names() -> Vec<&'static str> {
    patterns::ALL.iter().map(|pattern| pattern.name).collect()
}

fn section_names() -> Vec<&'static str> {
    let others = SECTIONS.iter().map(|(name, _)| *name);
    std::iter::once("patterns").chain(others).collect()
}

pub(crate) fn usage() -> String {
    format!(
        "usage: make bench ARGS='[SECTION or PATTERN]... [FLAG]...'

sections: {}
patterns: {}

  --check               only the cost of GUARDED_MPI_CHECK, from jobs with it on and off
  --huge-vec            have malloc put every Vec on huge pages
  --old-kernel          imitate a kernel without MADV_COLLAPSE
  --size BYTES          one size for the patterns and overlap, such as 8, 16K or 4M
  --only guarded|plain  loop one side of one pattern at one size, for a profiler
  --smoke               run everything briefly, only to check the data
  --tcp                 use loopback TCP instead of shared memory",
        section_names().join(" "),
        pattern_names().join(" ")
    )
}

impl Options {
    /// `None` if the user asked for help.
    pub(crate) fn parse() -> Result<Option<Self>, Box<dyn Error>> {
        let mut flags = pico_args::Arguments::from_env();
        if flags.contains("--help") {
            return Ok(None);
        }
        flags.contains("--bench"); // Cargo adds it.
        flags.contains("--huge-vec"); // `.ci/bench` acts on it, since malloc starts before us.
        let side = flags.opt_value_from_fn("--only", parse_side)?;
        let mut options = Self {
            size: flags.opt_value_from_fn("--size", parse_size)?,
            only: None,
            is_check_steps: flags.contains("--check"),
            is_old_kernel: flags.contains("--old-kernel"),
            is_tcp: flags.contains("--tcp"),
            is_smoke_test: flags.contains("--smoke"),
            plot: flags.opt_value_from_str("--plot")?,
            names: flags.finish().iter().map(|word| word.to_string_lossy().into()).collect(),
        };
        let known = [section_names(), pattern_names()].concat();
        if let Some(unknown) = options.names.iter().find(|name| !known.contains(&name.as_str())) {
            return Err(format!("unknown argument {unknown:?}\n{}", usage()).into());
        }
        options.only = match (side, &options.patterns()[..], options.size) {
            (None, ..) => None,
            (Some(side), &[pattern], Some(bytes)) => Some((pattern, bytes, side)),
            _ => return Err("--only needs one pattern and --size".into()),
        };
        Ok(Some(options))
    }

    pub(crate) fn is_chosen(&self, name: &str) -> bool {
        self.names.is_empty() || self.names.iter().any(|chosen| chosen == name)
    }

    pub(crate) fn patterns(&self) -> Vec<&'static Pattern> {
        let wants_all = self.is_chosen("patterns");
        patterns::ALL.iter().filter(|pattern| wants_all || self.is_chosen(pattern.name)).collect()
    }
}

fn parse_side(text: &str) -> Result<Side, &'static str> {
    match text {
        "guarded" => Ok(Side::Guarded),
        "plain" => Ok(Side::Plain),
        _ => Err("--only takes guarded or plain"),
    }
}

fn parse_size(text: &str) -> Result<usize, &'static str> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kib" => KIB,
        "m" | "mib" => MIB,
        _ => return Err("the unit of --size is K or M"),
    };
    let bytes = digits.parse::<usize>().ok().and_then(|count| count.checked_mul(unit));
    bytes
        .filter(|bytes| (WORD..=64 * MIB).contains(bytes) && bytes.is_multiple_of(WORD))
        .ok_or("--size takes a multiple of 8 bytes, up to 64M")
}
