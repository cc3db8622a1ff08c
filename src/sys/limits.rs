//! What a batch system, the kernel or a debugging tool allows this process.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::mapping::Mapping;
use super::page_size::page_size;
use super::process::machine_memory;

/// Each kind of idle memory may take one part in this many of a limit.
const SPARE_SHARE: usize = 256;
/// Strict overcommit limits all of a machine's processes together, so it names no share.
const SPARE_WHEN_STRICT: usize = 8 << 20;

/// [`Limits::spare`] at the last look. It only steers choices: `Relaxed`.
static SPARE: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Limits that the program shares with us, and must not find spent.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    /// `ulimit -v`, which counts every mapping.
    address_space: Option<usize>,
    /// `ulimit -d`, which counts private, writable mappings.
    data: Option<usize>,
}

impl Limits {
    /// A program can change its limits, so this is asked before each new mapping.
    pub(crate) fn now() -> Self {
        let limits = Self {
            address_space: limit_on(Resource::RLIMIT_AS),
            data: limit_on(Resource::RLIMIT_DATA),
        };
        SPARE.store(limits.spare().unwrap_or(usize::MAX), Ordering::Relaxed);
        limits
    }

    pub(super) fn counts_every_mapping(self) -> bool {
        self.address_space.is_some()
    }

    /// The most memory to take for speed alone, if there is any limit.
    pub(super) fn spare(self) -> Option<usize> {
        let shares = [self.address_space, self.data].map(|limit| Some(limit? / SPARE_SHARE));
        let strict = is_overcommit_strict().then_some(SPARE_WHEN_STRICT);
        shares.into_iter().chain([strict]).flatten().min()
    }
}

/// `usual` bytes of memory that is kept only for speed, or fewer under a limit.
#[inline]
pub(crate) fn affordable(usual: usize) -> usize {
    usual.min(SPARE.load(Ordering::Relaxed))
}

/// Whether `len` bytes that are mapped already may be mapped once more, only for speed.
#[inline]
pub(crate) fn can_afford_view(len: usize) -> bool {
    affordable(len) == len || !Limits::now().counts_every_mapping()
}

/// Whether there was a limit at the last look.
#[inline]
pub(super) fn is_memory_limited() -> bool {
    SPARE.load(Ordering::Relaxed) != usize::MAX
}

/// Whether a private, writable mapping can be refused for its length.
pub(super) fn is_private_memory_counted() -> bool {
    is_overcommit_strict() || limit_on(Resource::RLIMIT_DATA).is_some()
}

pub(super) fn limit_on(resource: Resource) -> Option<usize> {
    let (limit, _) = getrlimit(resource).ok()?;
    (limit != RLIM_INFINITY).then_some(limit as usize)
}

/// Whether `vm.overcommit_memory` is 2, so that the kernel promises no more memory than it has.
pub(super) fn is_overcommit_strict() -> bool {
    static IS_STRICT: LazyLock<bool> = LazyLock::new(|| {
        let setting = std::fs::read_to_string("/proc/sys/vm/overcommit_memory");
        setting.map_or_else(|_| refuses_to_overcommit(), |mode| mode.trim() == "2")
    });
    *IS_STRICT
}

/// Finds that out by trying. Under another limit it may err, to the careful side.
fn refuses_to_overcommit() -> bool {
    let too_much = machine_memory().next_power_of_two().saturating_mul(2);
    Mapping::reserve(too_much, page_size(), 0).and_then(|probe| probe.open(0..too_much)).is_err()
}

/// valgrind reads every writable page at exit, and cannot clone a process as we do.
pub(super) fn is_under_valgrind() -> bool {
    static IS_PRELOADED: LazyLock<bool> = LazyLock::new(|| {
        let libraries = std::env::var_os("LD_PRELOAD").unwrap_or_default();
        libraries.to_string_lossy().contains("vgpreload_core")
    });
    *IS_PRELOADED
}
