//! Asks the kernel which pages of a copy-on-write mapping have been copied.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const FILE_BACKED: u64 = 1 << 61;
const ENTRY: usize = size_of::<u64>();

/// The runs of `pages`, as offsets from `base`, that no longer show the file.
pub(super) fn private_runs(base: usize, pages: Range<usize>) -> io::Result<Vec<Range<usize>>> {
    let page = region::page::size();
    // Copying this few is quicker than asking.
    if pages.len() <= 4 * page {
        return Ok(vec![pages]);
    }
    let mut entries = vec![0; pages.len() / page * ENTRY];
    let position = (base + pages.start) / page * ENTRY;
    File::open("/proc/self/pagemap")?.read_exact_at(&mut entries, position as u64)?;

    let mut runs: Vec<Range<usize>> = Vec::new();
    for (entry, start) in entries.chunks_exact(ENTRY).zip(pages.step_by(page)) {
        let entry: u64 = bytemuck::pod_read_unaligned(entry);
        if entry & (PRESENT | SWAPPED) != 0 && entry & FILE_BACKED == 0 {
            match runs.last_mut() {
                Some(run) if run.end == start => run.end += page,
                _ => runs.push(start..start + page),
            }
        }
    }
    Ok(runs)
}
