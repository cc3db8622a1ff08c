//! The sizes of a page and of a huge page. Both are powers of two, which the compiler can see, so
//! that rounding needs no division.

use std::sync::LazyLock;

/// In a release build for x86-64 the sizes are constants.
const ARE_FIXED: bool = cfg!(all(target_arch = "x86_64", not(debug_assertions)));

/// The logarithms of the two sizes.
static SHIFTS: LazyLock<[u32; 2]> = LazyLock::new(|| {
    let sizes = simulated().unwrap_or_else(|| [region::page::size(), kernels_huge_page_size()]);
    sizes.map(usize::ilog2)
});

#[inline]
pub(crate) fn page_size() -> usize {
    if ARE_FIXED { 4 << 10 } else { 1 << SHIFTS[0] }
}

/// The size of a transparent huge page.
#[inline]
pub(crate) fn huge_page_size() -> usize {
    if ARE_FIXED { 2 << 20 } else { 1 << SHIFTS[1] }
}

/// Whether a huge page is small enough to commit for less data than it holds. With 64 KiB pages,
/// arm64's is 512 MiB.
#[inline]
pub(super) fn are_huge_pages_modest() -> bool {
    huge_page_size() <= 2 << 20
}

fn kernels_huge_page_size() -> usize {
    let page = region::page::size();
    let mapped_by_a_page_table = page * (page / size_of::<u64>());
    std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size")
        .ok()
        .and_then(|text| text.trim().parse().ok())
        .filter(|size| *size > page)
        .unwrap_or(mapped_by_a_page_table)
}

/// A debug build takes larger sizes, as `page,huge` in bytes, so that tests can try other machines'.
fn simulated() -> Option<[usize; 2]> {
    let text = std::env::var("GUARDED_TEST_PAGE_SIZES").ok().filter(|_| cfg!(debug_assertions))?;
    let (page, huge) = text.split_once(',')?;
    let (page, huge) = (page.parse().ok()?, huge.parse().ok()?);
    (region::page::size() <= page && page < huge).then_some([page, huge])
}
