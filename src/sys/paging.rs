//! Which pages a buffer gets, and how it comes by huge ones.

use std::mem::MaybeUninit;
use std::sync::LazyLock;

use nix::sys::resource::{UsageWho, getrusage};

use super::limits;
use super::mapping::{collapse, pointer};
use super::memory_file::longest_memfd;
use super::page_size::{are_huge_pages_modest, huge_page_size, page_size};

/// What a buffer asks for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Request {
    pub(crate) bytes: usize,
    pub(crate) allow_huge: bool,
    pub(crate) allow_huge_tmpfs: bool,
    pub(crate) contents: Contents,
    /// With one view, a buffer needs no file and half the address space, and cannot be protected.
    pub(crate) has_two_views: bool,
}

/// What new memory holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    Any,
    /// Anything, for a buffer that has outgrown its memory and so may again.
    Grown,
    /// Zeroes, as from `calloc`: freed memory that is cleared, or else untouched pages.
    Zeroes,
    /// Zeroes, on pages that have not been touched.
    Untouched,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Paging {
    Small,
    /// Small pages, until enough of a huge page is in use to collapse it.
    HugeWhenFilled,
    /// The first touch takes a whole huge page, if the file allows it.
    HugeWhenTouched,
}

impl Paging {
    pub(super) const COUNT: usize = 3;

    #[inline]
    pub(super) fn of(request: Request) -> Self {
        if !request.allow_huge || !suits_huge_pages(request.bytes) {
            return Self::Small;
        }
        // We do not see the program fill zeroes, and so could not collapse them in time.
        let is_needed =
            matches!(request.contents, Contents::Zeroes | Contents::Untouched) || !can_collapse();
        // A touch is quicker than a collapse, and one huge page too many is little for so large a buffer.
        let is_better = request.bytes >= 32 * huge_page_size();
        // Under strict overcommit, a buffer has small pages before it is touched.
        let is_possible = || {
            request.has_two_views
                && are_huge_pages_modest()
                && !limits::is_overcommit_strict()
                && longest_memfd() >= huge_page_size()
        };
        // It may be used sparsely, and must then take no more memory than a `Vec`.
        let is_allowed = request.contents != Contents::Untouched || vecs_get_huge_pages();
        if (is_needed || is_better) && is_allowed && is_possible() {
            Self::HugeWhenTouched
        } else {
            Self::HugeWhenFilled
        }
    }

    /// What a buffer's length is a multiple of.
    #[inline]
    pub(super) fn unit(self) -> usize {
        if self == Self::Small { page_size() } else { huge_page_size() }
    }
}

/// Whether a buffer of `bytes` can afford to be rounded up to huge pages.
#[inline]
fn suits_huge_pages(bytes: usize) -> bool {
    let huge = huge_page_size();
    let may_double = || are_huge_pages_modest() && !limits::is_memory_limited();
    bytes >= huge / 2 && (may_double() || bytes.next_multiple_of(huge) - bytes <= bytes / 8)
}

/// Whether the first touch of a large `Vec` takes a huge page.
fn vecs_get_huge_pages() -> bool {
    static DO_THEY: LazyLock<bool> = LazyLock::new(|| {
        let mode = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
        let is_asked =
            std::env::var("GLIBC_TUNABLES").is_ok_and(|it| it.contains("malloc.hugetlb=1"));
        mode.is_ok_and(|mode| mode.contains("[always]") || (is_asked && mode.contains("[madvise]")))
    });
    *DO_THEY
}

/// Whether the kernel knows `MADV_COLLAPSE`. One that does accepts it for an empty range.
pub(super) fn can_collapse() -> bool {
    static IS_KNOWN: LazyLock<bool> =
        LazyLock::new(|| collapse(huge_page_size()..huge_page_size()));
    *IS_KNOWN
}

/// Touches the huge page at `address`, and says whether it is mapped as one: if it is, one fault
/// serves both of its ends.
///
/// # Safety
/// The page must be readable.
pub(super) unsafe fn touch_huge_page(address: usize) -> bool {
    let faults = || getrusage(UsageWho::RUSAGE_THREAD).map(|usage| usage.minor_page_faults());
    let faults_after_touching = |address: usize| {
        // SAFETY: the caller's promise. The value is not used.
        unsafe { pointer(address).cast::<MaybeUninit<u8>>().read_volatile() };
        faults()
    };
    faults_after_touching(address) == faults_after_touching(address + huge_page_size() - 1)
}
