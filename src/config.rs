//! The settings of the process, from the environment and from code.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use crate::error::{Error, ErrorKind, Result};
use crate::sys::lock;

/// What happens to a write, safe or raw, that meets bytes in flight.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnConflict {
    /// The writer waits for the send. After [`Config::patience`] it is diverted, with a warning.
    #[default]
    Wait,
    /// The writer is diverted at once: it gets its own copy of each page that it writes.
    Copy,
    /// The write is reported and the job ends. Messages of every size are protected, and an
    /// operation is in flight until the program has waited for it or tested it.
    Abort,
    /// Sends that return an [`InFlight<_, Sending>`](crate::InFlight) are neither protected nor
    /// staged, so a raw write corrupts them. Other operations behave as under `Wait`.
    TypesOnly,
    /// A send's pages are diverted as it starts, so no writer waits and no fault is taken. Writes
    /// by the kernel land, and debuggers and other `SIGSEGV` handlers see nothing. Each page that
    /// is written is held twice, and copied at each later send.
    Snapshot,
}

impl OnConflict {
    const NAMED: [(&str, Self); 5] = [
        ("wait", Self::Wait),
        ("copy", Self::Copy),
        ("abort", Self::Abort),
        ("types-only", Self::TypesOnly),
        ("snapshot", Self::Snapshot),
    ];

    /// A number for a policy, or for none.
    #[inline]
    pub(crate) const fn code(policy: Option<Self>) -> u8 {
        if let Some(policy) = policy { policy as u8 } else { u8::MAX }
    }

    /// The reverse of `code`.
    #[inline(always)]
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        // The compiler sees through a match, and not through a table.
        Some(match code {
            0 => Self::Wait,
            1 => Self::Copy,
            2 => Self::Abort,
            3 => Self::TypesOnly,
            4 => Self::Snapshot,
            _ => return None,
        })
    }
}

/// The settings of this process. Read them with [`config`] and change them with [`configure`].
///
/// Each field starts from the environment variable of the same name, in capitals, after
/// `GUARDED_MPI_`. Sizes take `K`, `M` or `G`; times take `ms` or `s`; switches take `0` or `1`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// A message of fewer bytes is staged instead of protected. Default: 1 MiB.
    pub copy_threshold: usize,
    /// The policy of buffers that have none of their own. Default: `wait`.
    pub on_conflict: OnConflict,
    /// How long the guard waits before it diverts a writer or warns. Default: 2 s.
    pub patience: Duration,
    /// The most bytes that pending operations may hold in staging memory. One that needs more than
    /// that alone comes on top of it. Default: 2 GiB.
    pub staging_limit: usize,
    /// How many mappings protection may add before messages are staged instead.
    /// Default: half of `vm.max_map_count`.
    pub mapping_budget: usize,
    /// Whether new buffers of 1 MiB and up ask for huge pages. Default: on.
    pub huge_pages: bool,
    /// Whether the crate may mount a private tmpfs, in a user namespace, whose pages are huge from
    /// the first touch. Zeroes need that, and so do kernels without `MADV_COLLAPSE`. Default: on.
    pub huge_tmpfs: bool,
    /// Whether a new window whose ranks are all on one host maps their memory, instead of using MPI's
    /// one-sided calls. It does only if every rank says so. Default: on.
    pub map_windows: bool,
    /// How long `MPI_Finalize` waits for pending operations before it ends the job.
    /// Default: for ever.
    pub finalize_timeout: Option<Duration>,
    /// Whether each rank prints a summary at finalize. Default: off.
    pub report: bool,
}

impl Default for Config {
    /// The defaults, whatever the environment says.
    fn default() -> Self {
        Self {
            copy_threshold: 1 << 20,
            on_conflict: OnConflict::Wait,
            patience: Duration::from_secs(2),
            staging_limit: 2 << 30,
            mapping_budget: crate::sys::max_map_count() / 2,
            huge_pages: true,
            huge_tmpfs: true,
            map_windows: true,
            finalize_timeout: None,
            report: false,
        }
    }
}

/// The current settings.
///
/// # Errors
/// If an environment variable has a bad value, until [`configure`] replaces the settings.
pub fn config() -> Result<Config> {
    lock(&SETTINGS.all).clone()
}

/// Replaces the settings, at any time. They apply to what happens from then on.
///
/// # Examples
/// ```
/// use guarded_mpi::OnConflict;
///
/// let mut config = guarded_mpi::config()?;
/// config.on_conflict = OnConflict::Copy;
/// guarded_mpi::configure(config);
/// assert_eq!(guarded_mpi::config()?.on_conflict, OnConflict::Copy);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn configure(config: Config) {
    SETTINGS.store(Ok(config));
}

pub(crate) static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let settings = Settings {
        all: Mutex::new(Ok(Config::default())),
        copy_threshold: AtomicUsize::new(0),
        staging_limit: AtomicUsize::new(0),
        mapping_budget: AtomicUsize::new(0),
        on_conflict: AtomicU8::new(0),
        huge_pages: AtomicBool::new(false),
        huge_tmpfs: AtomicBool::new(false),
    };
    settings.store(from_environment());
    settings
});

/// The config, with copies of what every operation reads. Each copy stands alone: `Relaxed`.
pub(crate) struct Settings {
    all: Mutex<Result<Config>>,
    copy_threshold: AtomicUsize,
    staging_limit: AtomicUsize,
    mapping_budget: AtomicUsize,
    on_conflict: AtomicU8,
    huge_pages: AtomicBool,
    huge_tmpfs: AtomicBool,
}

impl Settings {
    fn store(&self, config: Result<Config>) {
        let mut all = lock(&self.all);
        *all = config;
        let config = all.clone().unwrap_or_default();
        self.copy_threshold.store(config.copy_threshold, Ordering::Relaxed);
        self.staging_limit.store(config.staging_limit, Ordering::Relaxed);
        self.mapping_budget.store(config.mapping_budget, Ordering::Relaxed);
        self.on_conflict.store(config.on_conflict as u8, Ordering::Relaxed);
        self.huge_pages.store(config.huge_pages, Ordering::Relaxed);
        self.huge_tmpfs.store(config.huge_tmpfs, Ordering::Relaxed);
    }

    /// No operation starts while the environment is bad, so the defaults only serve allocation.
    pub(crate) fn get(&self) -> Config {
        lock(&self.all).clone().unwrap_or_default()
    }

    #[inline]
    pub(crate) fn copy_threshold(&self) -> usize {
        self.copy_threshold.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn staging_limit(&self) -> usize {
        self.staging_limit.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn mapping_budget(&self) -> usize {
        self.mapping_budget.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub(crate) fn on_conflict(&self) -> OnConflict {
        OnConflict::from_code(self.on_conflict.load(Ordering::Relaxed)).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn huge_pages(&self) -> bool {
        self.huge_pages.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn huge_tmpfs(&self) -> bool {
        self.huge_tmpfs.load(Ordering::Relaxed)
    }
}

fn from_environment() -> Result<Config> {
    const SIZE: &str = "a size such as 4096, 256K or 2G";
    const TIME: &str = "a time such as 500ms or 2s";
    let policy = |text: &str| {
        OnConflict::NAMED.iter().find(|(name, _)| *name == text).map(|(_, policy)| *policy)
    };
    is_check_wanted()?;
    let default = Config::default();
    Ok(Config {
        copy_threshold: variable("COPY_THRESHOLD", SIZE, size)?.unwrap_or(default.copy_threshold),
        on_conflict: variable("ON_CONFLICT", "wait, copy, abort, types-only or snapshot", policy)?
            .unwrap_or(default.on_conflict),
        patience: variable("PATIENCE", TIME, time)?.unwrap_or(default.patience),
        staging_limit: variable("STAGING_LIMIT", SIZE, size)?.unwrap_or(default.staging_limit),
        mapping_budget: variable("MAPPING_BUDGET", "a whole number", |text| text.parse().ok())?
            .unwrap_or(default.mapping_budget),
        huge_pages: variable("HUGE_PAGES", "0 or 1", switch)?.unwrap_or(default.huge_pages),
        huge_tmpfs: variable("HUGE_TMPFS", "0 or 1", switch)?.unwrap_or(default.huge_tmpfs),
        map_windows: variable("MAP_WINDOWS", "0 or 1", switch)?.unwrap_or(default.map_windows),
        finalize_timeout: variable("FINALIZE_TIMEOUT", TIME, time)?,
        report: variable("REPORT", "0 or 1", switch)?.unwrap_or(default.report),
    })
}

/// It is no field of `Config`, because every rank must have it from the start of MPI on.
pub(crate) fn is_check_wanted() -> Result<bool> {
    variable("CHECK", "0 or 1", switch).map(Option::unwrap_or_default)
}

/// An empty variable counts as unset.
fn variable<V>(name: &str, expected: &str, parse: impl Fn(&str) -> Option<V>) -> Result<Option<V>> {
    let name = format!("GUARDED_MPI_{name}");
    let Some(value) = std::env::var_os(&name).filter(|value| !value.is_empty()) else {
        return Ok(None);
    };
    let parsed = value.to_str().and_then(|text| parse(&text.trim().to_ascii_lowercase()));
    parsed.map(Some).ok_or_else(|| {
        Error::new(
            ErrorKind::InvalidConfig,
            format_args!("{name} is {value:?}, which is not {expected}"),
        )
    })
}

fn size(text: &str) -> Option<usize> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.trim() {
        "" | "b" => 0,
        "k" | "kib" => 10,
        "m" | "mib" => 20,
        "g" | "gib" => 30,
        _ => return None,
    };
    digits.parse::<usize>().ok()?.checked_mul(1 << shift)
}

fn time(text: &str) -> Option<Duration> {
    let (number, seconds) = match text.strip_suffix("ms") {
        Some(number) => (number, 1e-3),
        None => (text.strip_suffix('s').or((text == "0").then_some(text))?, 1.0),
    };
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()
}

fn switch(text: &str) -> Option<bool> {
    match text {
        "1" | "true" | "on" | "yes" => Some(true),
        "0" | "false" | "off" | "no" => Some(false),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_take_units_and_refuse_the_rest() {
        assert_eq!(
            ["0", "12", "3k", "2 mib", "1g"].map(size),
            [0, 12, 3 << 10, 2 << 20, 1 << 30].map(Some)
        );
        assert_eq!(["-1", "1.5k", "k", "2t", "99999999999999g"].map(size), [None; 5]);
        assert_eq!(
            ["0", "250ms", "1.5s"].map(time),
            [0, 250, 1500].map(|ms| Some(Duration::from_millis(ms)))
        );
        assert_eq!(["2", "-1s", "nans", "s", "1h"].map(time), [None; 5]);
    }

    #[test]
    fn a_policy_comes_back_from_its_code() {
        for (_, policy) in OnConflict::NAMED {
            assert_eq!(OnConflict::from_code(policy as u8), Some(policy));
        }
    }
}
